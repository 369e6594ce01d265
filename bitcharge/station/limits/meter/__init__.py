"""Capacity from the site's meter. Importing this needs no extra; opening a meter does."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from bitcharge.common.process.extras import needs_extra
from bitcharge.station.limits.capacity import CapacitySource
from bitcharge.station.limits.meter.address import MqttAddress
from bitcharge.station.limits.meter.settings import MeterSettings
from bitcharge.station.limits.meter.source import MeterCapacity

__all__ = ["MeterSettings", "open_meter"]


@contextmanager
def open_meter(
    settings: MeterSettings,
    connection: CapacitySource,
    cars_draw_w: Callable[[], int | None],
    cars_granted_w: Callable[[], int | None],
) -> Iterator[CapacitySource]:
    """Read the meter in the background while the context lasts. It may come up after us."""
    source = MeterCapacity(settings, connection, cars_draw_w, cars_granted_w)
    with _reading(settings, source):
        yield source


def _reading(settings: MeterSettings, source: MeterCapacity) -> AbstractContextManager[None]:
    address = settings.address
    with needs_extra("meter", "--meter"):
        if isinstance(address, MqttAddress):
            from bitcharge.station.limits.meter.mqtt import subscribed

            return subscribed(address, source)
        from bitcharge.station.limits.meter.modbus import polled

        return polled(address, source)
