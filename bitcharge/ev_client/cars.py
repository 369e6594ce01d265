"""What a bay, its wallbox and the flags together say of any car that comes."""

import math
import time
from dataclasses import replace
from typing import NamedTuple

from bitcharge.common.site.wiring import DEFAULT_MAX_AMPS, MIN_AMPS, Bay
from bitcharge.errors import InputError
from bitcharge.ev_client.bidding.preferences import Preferences
from bitcharge.ev_client.protocol.footprint import Footprint
from bitcharge.ev_client.settings import Settings
from bitcharge.ev_client.wallbox import WallboxSettings


class Car(NamedTuple):
    preferences: Preferences
    """With the rates that follow from its bay and its wallbox."""
    footprint: Footprint


def car_in(settings: Settings, bay: Bay | None) -> Car:
    """`bay` is None on a site of one total."""
    wishes = settings.preferences.plugged_in(time.time())
    has_wallbox = settings.has_wallboxes
    if has_wallbox:
        wishes = wishes.with_default_need()
    if bay is None:
        return Car(_within_box(wishes, settings.wallbox) if has_wallbox else wishes, Footprint())
    phases = min(settings.bays.car_phases or bay.phases, bay.phases)
    # A wallbox measures the phases of each car that comes.
    footprint = Footprint(bay, None if has_wallbox else phases)
    return Car(_within_bay(wishes, bay, phases, has_wallbox), footprint)


def _within_box(wishes: Preferences, wallbox: WallboxSettings) -> Preferences:
    """With the rates of a wallbox that only its flags describe."""
    default_kw = DEFAULT_MAX_AMPS * wallbox.phases * wallbox.voltage_v / 1000
    wallbox = replace(wallbox, max_rate_kw=wishes.max_rate_kw or default_kw)
    min_rate_kw = max(wishes.min_rate_kw, wallbox.min_rate_kw)
    return replace(wishes, max_rate_kw=wallbox.max_rate_kw, min_rate_kw=min_rate_kw)


def _within_bay(wishes: Preferences, bay: Bay, phases: int, has_wallbox: bool) -> Preferences:
    """With the rates that a bay of a site file allows a car on this many phases."""
    max_rate_kw = min(wishes.max_rate_kw or math.inf, bay.power_w(bay.max_amps, phases) / 1000)
    min_rate_kw = wishes.min_rate_kw
    if has_wallbox:
        # Rounded as the box's own steps are, or a car that can use just 6 A would get nothing.
        least_kw = bay.shape(phases).power_w(int(MIN_AMPS * bay.voltage_v)) / 1000
        min_rate_kw = max(min_rate_kw, least_kw if bay.max_amps > MIN_AMPS else max_rate_kw)
    if min_rate_kw > max_rate_kw:
        raise InputError(
            f"in bay {bay.name}, the least rate ({min_rate_kw:g} kW) is above the most "
            f"({max_rate_kw:g} kW). Check --min-rate, --max-rate and the bay's max_amps."
        )
    return replace(wishes, max_rate_kw=max_rate_kw, min_rate_kw=min_rate_kw)
