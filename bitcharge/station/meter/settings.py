"""What the operator says about the site's meter."""

from dataclasses import dataclass, field

from bitcharge.common.errors import InputError
from bitcharge.common.units import MAX_CAPACITY_KW, watts_down
from bitcharge.station.meter.address import ModbusAddress, MqttAddress, parse_address

DEFAULT_TIMEOUT_S = 30.0
TIMEOUT_RANGE_S = (0.5, 3600.0)


@dataclass(frozen=True)
class MeterSettings:
    url: str = field(repr=False)
    timeout_s: float | None = None
    fallback_kw: float | None = None
    surplus_only: bool = False

    def __post_init__(self) -> None:
        address = self.address
        low, high = TIMEOUT_RANGE_S
        if not low <= self.stale_after_s <= high:
            raise InputError(
                f"--meter-timeout must be from {low:g} to {high:g} s, not {self.stale_after_s:g}"
            )
        if isinstance(address, ModbusAddress) and address.interval_s >= self.stale_after_s:
            raise InputError(
                f"--meter-timeout must be longer than the {address.interval_s:g} s between readings"
            )
        if self.fallback_kw is not None and not 0 <= self.fallback_kw <= MAX_CAPACITY_KW:
            raise InputError(
                f"--fallback-capacity must be 0 kW or more, and finite, not {self.fallback_kw:g}"
            )

    @property
    def address(self) -> MqttAddress | ModbusAddress:
        return parse_address(self.url)

    @property
    def stale_after_s(self) -> float:
        return DEFAULT_TIMEOUT_S if self.timeout_s is None else self.timeout_s

    @property
    def fallback_w(self) -> int:
        # Nothing else is safe on a site that we know nothing about.
        return watts_down(self.fallback_kw or 0.0)
