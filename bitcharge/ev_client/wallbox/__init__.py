"""The OCPP 1.6J central system for one wallbox. Importing this needs no extra; opening it does."""

from contextlib import AbstractContextManager

from bitcharge.common.process.extras import needs_extra
from bitcharge.ev_client.protocol.charger import Charger
from bitcharge.ev_client.wallbox.settings import WallboxSettings

__all__ = ["WallboxSettings", "open_wallbox"]


def open_wallbox(settings: WallboxSettings) -> AbstractContextManager[Charger]:
    """Listen for the wallbox while the context lasts, and tell it to stop at the end."""
    with needs_extra("ocpp", "--ocpp-port"):
        from bitcharge.ev_client.wallbox.server import WallboxServer
    return WallboxServer(settings)
