"""The OCPP 1.6J central system for one wallbox. Importing this needs no extra; opening it does."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace

from bitcharge.common.process.extras import needs_extra
from bitcharge.common.site.wiring import Bay
from bitcharge.errors import InputError
from bitcharge.ev_client.protocol.charger import Charger
from bitcharge.ev_client.wallbox.settings import WallboxSettings

__all__ = ["WallboxSettings", "open_wallbox", "open_wallboxes"]


def open_wallbox(settings: WallboxSettings) -> AbstractContextManager[Charger]:
    """Listen for the wallbox while the context lasts, and tell it to stop at the end."""
    with needs_extra("ocpp", "--ocpp-port"):
        from bitcharge.ev_client.wallbox.server import WallboxServer
    return WallboxServer(settings)


@contextmanager
def open_wallboxes(
    settings: WallboxSettings, bays: Sequence[Bay] | None
) -> Iterator[list[Charger]]:
    """One charger for each bay, in order. Without bays, one for a single box of any id."""
    if bays is not None:
        if len(bays) != 1:
            raise InputError("one process serves one wallbox: give one --bay")
        bay = bays[0]
        max_rate_kw = bay.power_w(bay.max_amps) / 1000
        settings = replace(
            settings,
            box_id=bay.box,
            phases=bay.phases,
            voltage_v=bay.voltage_v,
            max_rate_kw=max_rate_kw,
        )
    with open_wallbox(settings) as charger:
        yield [charger]
