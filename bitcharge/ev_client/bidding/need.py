"""From "20 kWh by 17:30" to what a kW is worth to this driver right now.

Only the order of the cars' values matters, since the station finds the price. The values are
explained, and measured against central schedulers, in docs/needs.md.
"""

from bitcharge.ev_client.bidding.charge import Charge
from bitcharge.ev_client.bidding.ops import Ops, Values
from bitcharge.ev_client.bidding.preferences import Chosen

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


def need_value(ops: Ops, charge: Charge, clock_s: float, max_kw: Values, chosen: Chosen) -> Values:
    """The price per kW up to which a car wants to charge."""
    energy_kwh, max_rate_kw, goal = charge.energy_kwh, max_kw, chosen.goal
    left_kwh = ops.maximum(energy_kwh - charge.delivered_kwh, 0.0)
    left_h = (charge.depart_s - clock_s) / 3600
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
