"""What the operator says about the limit."""

import logging
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

from bitcharge.common.process.flags import LAB, Flag, Group, Number
from bitcharge.common.units import MAX_CAPACITY_KW, watts_down
from bitcharge.errors import InputError
from bitcharge.station.limits.capacity import CapacitySource, FixedCapacity
from bitcharge.station.limits.meter import MeterSettings
from bitcharge.station.limits.piped import PipedCapacity

LIMIT = Group("The limit")
DEMO_CAPACITY_KW = 22.0

logger = logging.getLogger("bitcharge")


@dataclass(frozen=True)
class LimitSettings:
    capacity_kw: Annotated[
        Number, Flag(LIMIT, "--capacity KW", "The limit.", (0, MAX_CAPACITY_KW, "kW"))
    ] = None
    capacity_file: Annotated[
        Path | None,
        Flag(
            LIMIT,
            "--capacity-file FILE",
            "A number, or a table of time and kW, read again when it changes. "
            "With --capacity too, the lower applies.",
        ),
    ] = None
    site_file: Annotated[
        Path | None,
        Flag(LIMIT, "--site FILE", "The circuits, their limits in amps and kW, and the bays."),
    ] = None
    piped: Annotated[bool, Flag(LAB, "--piped-capacity")] = False
    meter: MeterSettings = field(default_factory=MeterSettings)

    def __post_init__(self) -> None:
        if self.meter.url is not None and (self.capacity_kw, self.capacity_file) == (None, None):
            raise InputError("--meter needs the limit of the site's connection: give --capacity")

    @property
    def stated(self) -> bool:
        return (self.capacity_kw, self.capacity_file, self.site_file) != (None, None, None)


def stated_capacity(settings: LimitSettings) -> CapacitySource | None:
    """The limit on all bays together, which a site file makes optional."""
    if settings.piped:
        return PipedCapacity()
    capacity_w = None if settings.capacity_kw is None else watts_down(settings.capacity_kw)
    if settings.capacity_file is not None:
        from bitcharge.station.limits.capacity_file import CapacityFile

        return CapacityFile(settings.capacity_file, capacity_w)
    if capacity_w is None and settings.site_file:
        return None
    if capacity_w is None:
        logger.info("no --capacity given: using a demo capacity of %g kW", DEMO_CAPACITY_KW)
        capacity_w = watts_down(DEMO_CAPACITY_KW)
    return FixedCapacity(capacity_w)
