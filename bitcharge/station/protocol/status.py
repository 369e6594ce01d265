"""What the station can tell its operator: totals, and nothing about any one car."""

from dataclasses import dataclass
from enum import StrEnum


class Phase(StrEnum):
    EMPTY = "empty"
    """No car is connected."""
    WAITING = "waiting"
    """Nobody is raised until leases that the station cannot account for have ended."""
    SEARCHING = "searching"
    SETTLED = "settled"
    EQUAL_SHARES = "equal_shares"
    """Too few cars to hide one among the others, so no reports are collected."""


@dataclass(frozen=True)
class Status:
    phase: Phase
    capacity_w: int
    granted_w: int | None
    """The sum of the grants, with what is reserved for lost cars. None without reports."""
    draw_w: int | None
    """The sum of what the connected cars draw. None without reports."""
    gamma: float
    evs: int
    lost_evs: int
    """Cars that stopped answering and may still hold a lease."""
    rounds: int
    incomplete_rounds: int
    rejected_messages: int
    faults: tuple[str, ...] = ()
    """What is wrong at present, in words for the operator."""
