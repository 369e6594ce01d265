"""Users speak kW. The wire carries whole watts, so that sums are exact and never NaN."""

from math import ceil, floor

MAX_RATE_KW = 100_000.0
MAX_CAPACITY_KW = 100_000_000.0

# 4.2 * 1000 is not exactly 4200 in binary; this keeps such values from gaining or losing a watt.
ROUNDING_SLACK_W = 1e-6


def watts_up(power_kw: float) -> int:
    """Round a request up, so that the grant reaches a threshold that the EV asked for."""
    return ceil(power_kw * 1000 - ROUNDING_SLACK_W)


def watts_down(power_kw: float) -> int:
    """Round a limit down, so that rounding never exceeds it."""
    return floor(power_kw * 1000 + ROUNDING_SLACK_W)
