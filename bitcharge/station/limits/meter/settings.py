"""What the operator says about the site's meter."""

from dataclasses import dataclass, field
from typing import Annotated

from bitcharge.common.process.flags import Flag, Group, Number, Text, Use
from bitcharge.common.units import MAX_CAPACITY_KW, watts_down
from bitcharge.errors import InputError

METER = Group("The site meter", Use.OCCASIONAL)

DEFAULT_TIMEOUT_S = 30.0
TIMEOUT_RANGE_S = (0.5, 3600.0)


@dataclass(frozen=True)
class MeterSettings:
    url: Annotated[
        Text,
        Flag(
            METER,
            "--meter URL",
            "mqtt://HOST/TOPIC or modbus://HOST. "
            "The capacity is then that of the whole connection.",
        ),
    ] = field(default=None, repr=False)
    timeout_s: Annotated[
        Number, Flag(METER, "--meter-timeout S", "How long a reading is used. Default 30.")
    ] = None
    fallback_kw: Annotated[
        Number, Flag(METER, "--fallback-capacity KW", "For the cars if a meter fails. Default 0.")
    ] = None
    surplus_only: Annotated[
        bool, Flag(METER, "--surplus-only", "Charge only from what the site would export.")
    ] = False

    def __post_init__(self) -> None:
        low, high = TIMEOUT_RANGE_S
        if not low <= self.stale_after_s <= high:
            raise InputError(
                f"--meter-timeout must be from {low:g} to {high:g} s, not {self.stale_after_s:g}"
            )
        if self.fallback_kw is not None and not 0 <= self.fallback_kw <= MAX_CAPACITY_KW:
            raise InputError(
                f"--fallback-capacity must be 0 kW or more, and finite, not {self.fallback_kw:g}"
            )

    @property
    def stale_after_s(self) -> float:
        return DEFAULT_TIMEOUT_S if self.timeout_s is None else self.timeout_s

    @property
    def fallback_w(self) -> int:
        # The default is 0, since no other figure is safe on every site.
        return watts_down(self.fallback_kw or 0.0)
