"""A station's settings, and the times that follow from its lease."""

from dataclasses import dataclass

from bitcharge.common.messages import MAX_EVS, idle_interval_s

# Lets an EV whose lease has just ended pass that on before its share goes to another.
LEASE_MARGIN_S = 0.1
# Of two EVs, either one's load and the sum give the other's.
PRIVATE_FROM_EVS = 3


@dataclass(frozen=True)
class StationConfig:
    lease_s: float = 10.0
    min_peers: int = 1
    max_evs: int = MAX_EVS
    first_run: bool = False
    """No earlier run can have leases out, so there is nothing to wait for."""
    expected_evs: int = 0
    """For experiments: hold the first round until this many EVs have asked to join."""
    last_step: int | None = None
    """For experiments: steer for this many rounds at full speed, then keep the allocation."""
    idle_s: float | None = None
    """For experiments: a shorter time between the rounds of a settled site."""

    @property
    def idle_interval_s(self) -> float:
        return min(idle_interval_s(self.lease_s), self.idle_s or self.lease_s)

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
