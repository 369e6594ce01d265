"""What could be seen of a run from outside the product. The oracle judges this and nothing else."""

from dataclasses import dataclass, field
from typing import NamedTuple

from tests.whole_site.plan import Circuit, Mishap, Plan


class Socket(NamedTuple):
    """One bay, as a clamp and a probe on its pilot wire would show it."""

    car: int | None = None
    """The number of the visit."""
    pins: int = 0
    """How many of the bay's first pins the car uses."""
    wants_power: bool = False
    offered_amps: float = 0.0
    drawn_amps: float = 0.0
    most_amps: float = 0.0
    """What the car would draw if it could."""


class Moment(NamedTuple):
    """It lasts until the next."""

    at_s: float
    sockets: tuple[Socket, ...]
    """In the order of the plan's bays."""
    circuits: tuple[Circuit, ...]
    """With their limits as they stand."""
    building_amps: tuple[float, ...]
    reasons: tuple[str | None, ...]
    """The keyword on each bay's page. None while its ev-client is dead or frozen."""
    unanswered: tuple[str, ...] = ()
    """The boxes with a back end whose start or stop has had no answer yet."""
    dimmed_kw: float | None = None
    """The grid operator's limit on what the cars import."""


class Session(NamedTuple):
    """A transaction as its box wrote it down: the payloads of its start and stop, with no id."""

    start: dict
    stop: dict | None = None


class Kept(NamedTuple):
    """A session in the owner's list."""

    energy_wh: float
    is_estimate: bool


class Entry(NamedTuple):
    """A start or a stop that the back end has taken."""

    at_s: float
    box: str
    action: str
    payload: dict
    session_id: int
    """That which the back end gave a start, or which a stop named."""
    is_answered: bool


@dataclass
class Record:
    plan: Plan
    moments: list[Moment] = field(default_factory=list)
    mishaps: list[Mishap] = field(default_factory=list)
    """With the times at which they really began and ended."""
    statements: list[tuple[float, int]] = field(default_factory=list)
    """When a driver stated a need, and the place of that bay."""
    wire: list[tuple[float, bytes]] = field(default_factory=list)
    """Every message that the station sent or received."""
    sessions: dict[str, list[Session]] = field(default_factory=dict)
    """Of each box, by its name."""
    kept: dict[str, list[Kept]] = field(default_factory=dict)
    """By bay, where its owner keeps sessions and its box has had every answer."""
    books: list[Entry] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    """The lines of the product's log that warn, or tell of an error."""
