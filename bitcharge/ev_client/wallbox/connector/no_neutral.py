"""What a box's currents say of the car, on a grid with no neutral.

The last line is on the box's N terminal, which many boxes do not meter. At 10 A a box shows:

    car            N metered     N not metered    power
    one phase      10, 0, 10     10, 0, 0         2.3 kW
    two phases     10, 10, 17    10, 10, 0        4.6 kW
    three phases   10, 10, 10    10, 10, 0        4.0 kW

To take two phases for three would overload the last line, so any doubt leaves the question open.

A car that is not measured counts as 12.2, 12.2 and 17.3 A for each 10 A. Where N is not metered,
only the power tells three phases from two, so on mains over 3% above the stated voltage a
three-phase car stays unmeasured. A box that pools a limit in watts gives a two-phase car 13% less
than its order, and so nothing at 6 A.
"""

from collections.abc import Sequence
from typing import NamedTuple

from bitcharge.common.site.loads import LINES, ROOT_3
from bitcharge.ev_client.wallbox.settings import Rating

# Two currents are alike if the smaller is this share of the larger.
ALIKE = 0.85
# What each kind of car takes, as shares of its nominal power at the current shown. Two phases take
# 15% more than three, so they pass for three only where the mains is over a tenth too low. The gap
# between those two keeps a car on the border from being counted now as one and now as the other.
POWER_SHARES = {1: (0.0, 1.3), 2: (0.94, 1.15), 3: (0.85, 1.03)}


class CarCurrents(NamedTuple):
    phases: int | None
    """None where the values fit several kinds of car, or none."""
    pins_a: tuple[float, ...]
    """The current of each of the car's phases, without what only returns through a pin.

    Where its pins cannot be told, each has the largest current.
    """


def car_currents(
    lines_a: Sequence[float], power_w: float | None, live_from_a: float, rating: Rating
) -> CarCurrents:
    """`lines_a` has all three lines, as the box names them. Less than `live_from_a` is no draw."""
    first_a, second_a, last_a = lines_a
    least_a, middle_a, largest_a = sorted(lines_a)
    if rating.phases == 1:
        return CarCurrents(1, (largest_a,))
    if second_a < live_from_a and _is_on_first_pin(first_a, last_a, power_w, live_from_a, rating):
        return CarCurrents(1, (largest_a, second_a, 0.0))
    if least_a >= live_from_a and _are_alike(least_a, middle_a, largest_a / ROOT_3):
        return CarCurrents(2, (middle_a, middle_a, 0.0))
    live_a = [amps for amps in lines_a if amps >= live_from_a]
    phases = _count_phases(live_a, power_w, rating)
    if phases == 2:
        return CarCurrents(2, (largest_a, largest_a, 0.0))
    return CarCurrents(phases, (largest_a,) * len(LINES))


def _is_on_first_pin(
    first_a: float, last_a: float, power_w: float | None, live_from_a: float, rating: Rating
) -> bool:
    """For a box whose second line carries nothing."""
    if last_a < live_from_a:
        return True
    # If it names the lines as the grid does, its second may be the one that it does not meter.
    return _count_phases([first_a, last_a], power_w, rating) == 1


def _count_phases(live_a: Sequence[float], power_w: float | None, rating: Rating) -> int | None:
    """From the lines that carry current, whichever they are."""
    if not live_a or not _are_alike(*live_a):
        return None
    if len(live_a) != 2:
        return len(live_a)
    if power_w is None:
        return None
    mean_a = sum(live_a) / len(live_a)
    for phases, (least, most) in POWER_SHARES.items():
        if least <= power_w / rating.watts(mean_a, phases) <= most:
            return phases
    return None


def _are_alike(*currents_a: float) -> bool:
    return min(currents_a) >= ALIKE * max(currents_a)
