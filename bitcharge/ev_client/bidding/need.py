"""From "20 kWh by 17:30" to what a kW is worth to this driver right now.

Only the order of the cars' values matters, since the station finds the price. The values are
explained, and measured against central schedulers, in docs/replay.md.
"""

from bitcharge.ev_client.bidding.ops import SCALAR, Ops, Values

SERVED_SHARE = 0.95
"""A driver who gets this much of the need counts as fully served."""

SHORT_SLACK_H = 0.25
"""Added to the slack, so that a car with none left has a finite value."""
SHORT_NEED_H = 0.1
SHORT_NEED_POWER = 1.3
"""How strongly `drivers` prefers a car that little energy would finish."""
OUT_OF_REACH_FACTOR = 0.3
"""Not 0, since many drivers stay longer than they said and can be served after all."""
TOP_UP_FACTOR = 0.05
"""The last few percent wait for the drivers who are not served yet."""
OVERSTAY_SLACK_H = 1.0
LOWEST_VALUE = 1e-4
"""Above the lowest price, so that every car takes power that is left over."""

REVALUE_S = 300
CLOCK_JUMP_S = 60
"""A step this long is a device that woke from sleep, or a replay's next slot."""
NOTHING_KWH = 1e-6


def need_value(
    ops: Ops, left_kwh: Values, left_h: Values, energy_kwh: Values, max_rate_kw: Values, goal: str
) -> Values:
    """The price per kW up to which a car wants to charge. `left_h` is negative once it is late."""
    need_h = left_kwh / max_rate_kw
    slack_h = ops.maximum(left_h - need_h, 0.0)
    if goal == "energy":
        return ops.maximum(1 / (slack_h + SHORT_SLACK_H), LOWEST_VALUE)
    # A car that outstays its time may go at any moment or stay for hours. It keeps bidding, but
    # below a like car that must charge now to make a departure that is still ahead.
    urgency = 1 / (ops.where(left_h > 0, slack_h, OVERSTAY_SLACK_H) + SHORT_SLACK_H)
    value = urgency / (need_h + SHORT_NEED_H) ** SHORT_NEED_POWER
    to_served_h = need_h - (1 - SERVED_SHARE) * energy_kwh / max_rate_kw
    value = ops.where((to_served_h > left_h) & (left_h > 0), value * OUT_OF_REACH_FACTOR, value)
    return ops.maximum(ops.where(to_served_h < 0, urgency * TOP_UP_FACTOR, value), LOWEST_VALUE)


class Need:
    """One car's account of what it has drawn, and its value, held steady for minutes at a time."""

    def __init__(
        self, energy_kwh: float, depart_s: float, max_rate_kw: float, goal: str, clock_s: float
    ) -> None:
        self.left_kwh = energy_kwh
        self._energy_kwh, self._depart_s = energy_kwh, depart_s
        self.max_rate_kw, self._goal = max_rate_kw, goal
        self._clock_s, self._draw_kw = clock_s, 0.0
        self._due = False
        self.value = self._value_now()
        self.finished = self.left_kwh < NOTHING_KWH

    def advance(self, clock_s: float, draw_kw: float) -> None:
        """Count the earlier draw up to `clock_s`. The car draws `draw_kw` from then on."""
        passed_s = max(clock_s - self._clock_s, 0.0)
        self.left_kwh = max(self.left_kwh - self._draw_kw * passed_s / 3600, 0.0)
        # At marks of the clock, so that a whole fleet revalues together and is still in between.
        crossed = clock_s // REVALUE_S != self._clock_s // REVALUE_S
        self._due = self._due or crossed or passed_s >= CLOCK_JUMP_S
        self._clock_s, self._draw_kw = clock_s, draw_kw

    def revalue(self) -> bool:
        """Bring `value` and `finished` up to date, and say whether either changed."""
        if self.finished:
            return False
        self.finished = self.left_kwh < NOTHING_KWH
        before = self.value
        if self._due:
            self._due = False
            self.value = self._value_now()
        return self.finished or self.value != before

    def _value_now(self) -> float:
        left_h = (self._depart_s - self._clock_s) / 3600
        energy_kwh, rate_kw = self._energy_kwh, self.max_rate_kw
        return float(need_value(SCALAR, self.left_kwh, left_h, energy_kwh, rate_kw, self._goal))
