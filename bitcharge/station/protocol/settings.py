"""A station's settings, and the times that follow from its lease."""

from dataclasses import dataclass
from typing import Annotated

from bitcharge.common.process.flags import Flag, Group
from bitcharge.common.wire.messages import (
    MAX_EVS,
    MAX_LEASE_S,
    MAX_MIN_PEERS,
    MIN_LEASE_S,
    idle_interval_s,
)

CARS = Group("The cars")

# Lets an EV whose lease has just ended pass that on before its share goes to another.
LEASE_MARGIN_S = 0.1
# Of two EVs, either one's load and the sum give the other's.
PRIVATE_FROM_EVS = 3


@dataclass(frozen=True)
class ProtocolSettings:
    lease_s: Annotated[
        float,
        Flag(
            CARS,
            "--lease S",
            "How long a grant lasts without renewal. Default 10.",
            (MIN_LEASE_S, MAX_LEASE_S, "seconds"),
        ),
    ] = 10.0
    min_peers: Annotated[
        int,
        Flag(
            CARS,
            "--min-peers N",
            "Collect no reports from fewer EVs. Default 1.",
            (1, MAX_MIN_PEERS, ""),
        ),
    ] = 1
    max_evs: Annotated[
        int,
        Flag(
            CARS,
            "--max-evs N",
            f"Turn away any more EVs. At most and by default {MAX_EVS}.",
            (1, MAX_EVS, ""),
        ),
    ] = MAX_EVS
    first_run: Annotated[
        bool,
        Flag(
            CARS, "--first-run", "Skip the wait for earlier leases. Unsafe if any car is charging."
        ),
    ] = False

    @property
    def idle_interval_s(self) -> float:
        return idle_interval_s(self.lease_s)

    @property
    def patience_s(self) -> float:
        """How long a round may go without an answer before the silent EVs are dropped."""
        return min(self.lease_s / 5, max(1.0, self.lease_s / 10), 3.0)

    @property
    def longest_round_s(self) -> float:
        """A lease runs from one round's answer to the next round's end, so two must fit in it."""
        return 0.4 * self.lease_s

    def lease_end_s(self, heard_s: float, tail_ms: int = 0) -> float:
        """When an EV that was last heard at this time has certainly stopped drawing."""
        return heard_s + self.lease_s + tail_ms / 1000 + LEASE_MARGIN_S
