"""The OCPP central system for wallboxes. Importing this needs no extra; opening it does."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from bitcharge.common.process.extras import needs_extra
from bitcharge.common.site.wiring import Bay
from bitcharge.ev_client.wallbox.settings import WallboxSettings

if TYPE_CHECKING:
    from bitcharge.ev_client.wallbox.server.listener import WallboxServer

__all__ = ["WallboxSettings", "open_wallboxes"]


def open_wallboxes(settings: WallboxSettings, bays: Sequence[Bay] | None) -> "WallboxServer":
    """Listen while the context lasts, and tell the boxes to stop at the end.

    Its `chargers` are one for each bay, in order. Without bays, one for a single box of any id.
    """
    with needs_extra("ocpp", "--ocpp-port"):
        from bitcharge.ev_client.wallbox.server.listener import WallboxServer
    return WallboxServer(settings, bays)
