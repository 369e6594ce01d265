"""What the operator says about the limit."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

from bitcharge.common.process.flags import LAB, Flag, Group, Number, Text
from bitcharge.common.units import MAX_CAPACITY_KW
from bitcharge.errors import InputError
from bitcharge.station.limits.meter import MeterSettings

LIMIT = Group("The limit")
PRICES = Group("Cheap hours and the sun")
MOST_FEED_IN = 10_000


@dataclass(frozen=True)
class LimitSettings:
    capacity_kw: Annotated[
        Number, Flag(LIMIT, "--capacity KW", "Of all bays together.", (0, MAX_CAPACITY_KW, "kW"))
    ] = None
    capacity_files: Annotated[
        tuple[Path, ...],
        Flag(
            LIMIT,
            "--capacity-file FILE",
            "A number, or a table of time and kW, read again when it changes. "
            "It may be repeated. Of all these and --capacity, the lowest applies.",
        ),
    ] = ()
    site_file: Annotated[
        Path | None,
        Flag(
            LIMIT,
            "--site FILE",
            "The circuits, their limits and meters, and the bays. "
            "A changed amps or kw, and a new bay, apply without a restart.",
        ),
    ] = None
    grid_limit: Annotated[
        Text,
        Flag(
            LIMIT,
            "--grid-limit URL",
            "The grid operator's limit on what the cars import, at an address as for --meter. "
            "It gives watts. With dim=KW it is a relay, and that limit holds while it is on.",
        ),
    ] = field(default=None, repr=False)
    tariff: Annotated[
        Text,
        Flag(
            PRICES,
            "--tariff FILE|URL",
            "Prices, so that cars with a known departure wait for cheap hours. "
            "A file is read again when it changes, and a URL every 15 minutes.",
        ),
    ] = field(default=None, repr=False)
    feed_in: Annotated[
        Number,
        Flag(
            PRICES,
            "--feed-in PRICE",
            "What an exported kWh earns. Default 0. With a meter, waiting cars take the surplus "
            "if they expect to pay more than this later.",
            (-MOST_FEED_IN, MOST_FEED_IN, "for a kWh"),
        ),
    ] = None
    piped: Annotated[bool, Flag(LAB, "--piped-capacity")] = False
    meter: MeterSettings = field(default_factory=MeterSettings)

    def __post_init__(self) -> None:
        if self.meter.url is not None and not self.stated:
            raise InputError("--meter needs the limit of the site's connection: give --capacity")
        if self.feed_in is not None and self.tariff is None:
            raise InputError("--feed-in needs prices to compare it with: give --tariff")

    @property
    def stated(self) -> bool:
        return self.capacity_kw is not None or bool(self.capacity_files or self.site_file)
