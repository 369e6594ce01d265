"""A line's reading, where cars between two lines draw at an angle to the building.

Their currents then add to less than the sum, so the reading less the cars would be less than the
building. The rest of the meter's logic subtracts, and is given readings for which that is right.
"""

import math

from bitcharge.station.limits.meter.address import MeterAddress
from bitcharge.station.protocol.status import Use


def added_in_full_w(reading_w: float, address: MeterAddress, cars: Use) -> float:
    """What the meter would show if the cars were in phase with its line, as the building is."""
    if not cars.across_w or not cars.draw_w:
        return reading_w
    in_phase_w = reading_w
    if address.unit == "a":
        # A reading of power holds only what is in phase. One of current holds the rest too.
        in_phase_w = math.copysign(_other_side(reading_w, cars.across_w), reading_w)
    building_w = in_phase_w - _other_side(cars.draw_w, cars.across_w)
    # The cars' report may be out of date, and is no reason to believe less than the meter says.
    return max(reading_w, building_w + cars.draw_w)


def _other_side(hypotenuse: float, side: float) -> float:
    return math.sqrt(max(0.0, hypotenuse**2 - side**2))
