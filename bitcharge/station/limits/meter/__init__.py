"""Limits less what meters show beside the cars. Only reading a meter needs the extra."""

import struct
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

from bitcharge.common.process.background import keep_thread_going
from bitcharge.common.process.extras import needs_extra
from bitcharge.station.limits.meter.address import MqttAddress, addresses_of
from bitcharge.station.limits.meter.circuit import MeteredCircuit, metered_circuits
from bitcharge.station.limits.meter.listener import Listener
from bitcharge.station.limits.meter.settings import MeterSettings

__all__ = [
    "MeterSettings",
    "MeteredCircuit",
    "addresses_of",
    "metered_circuits",
    "reading",
]

RETRY_S = 1.0
# What the libraries raise on a reply that is cut short or in another protocol.
MALFORMED_REPLY = (struct.error, LookupError, ValueError)

Job = Callable[[threading.Event], None]
"""Reads meters over one connection, until that fails or the event is set."""


@contextmanager
def reading(meters: Sequence[Listener]) -> Iterator[None]:
    """Read the meters in the background while the context lasts. They may come up after us."""
    connections = _by_connection(meters)
    # All are made first, so that a bad address is refused before any thread runs.
    jobs = [_job(served) for served in connections]
    stop = threading.Event()
    for job, served in zip(jobs, connections, strict=True):
        name = f"The reader of {served[0].address.label}"
        read = partial(_read, job, served, stop)
        # Never joined, since an attempt to connect must not hold up our exit.
        threading.Thread(target=keep_thread_going, args=(name, read, stop), daemon=True).start()
    try:
        yield
    finally:
        stop.set()


def _by_connection(meters: Sequence[Listener]) -> list[list[Listener]]:
    """Modbus meters at one host and port share one, since many a gateway takes no second."""
    connections: dict[object, list[Listener]] = {}
    for meter in meters:
        address = meter.address
        key = meter if isinstance(address, MqttAddress) else (address.host, address.port)
        connections.setdefault(key, []).append(meter)
    return list(connections.values())


def _job(meters: list[Listener]) -> Job:
    address = meters[0].address
    with needs_extra("meter", "A meter or a grid limit"):
        if isinstance(address, MqttAddress):
            from bitcharge.station.limits.meter.mqtt import Subscriber

            return Subscriber(address, meters[0]).listen
        from bitcharge.station.limits.meter.modbus import poll

        return partial(poll, meters)


def _read(job: Job, meters: list[Listener], stop: threading.Event) -> None:
    """Connect again and again. Meanwhile each limit falls back, as for any silent meter."""
    while not stop.is_set():
        try:
            job(stop)
        except MALFORMED_REPLY as error:
            for meter in meters:
                meter.complain(f"an answer from {meter.address.label} makes no sense: {error!r}")
        except Exception as error:
            for meter in meters:
                meter.complain(f"its reader has failed with {error!r}")
            raise
        stop.wait(RETRY_S)
