"""Limits less what meters show beside the cars. Only reading a meter needs the extra."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

from bitcharge.common.process.extras import needs_extra
from bitcharge.station.limits.meter.address import MqttAddress, addresses_of
from bitcharge.station.limits.meter.circuit import MeteredCircuit, metered_circuits
from bitcharge.station.limits.meter.settings import MeterSettings
from bitcharge.station.limits.meter.source import Meter

__all__ = [
    "MeterSettings",
    "MeteredCircuit",
    "addresses_of",
    "metered_circuits",
    "reading",
]

RETRY_S = 1.0

Job = Callable[[threading.Event], None]
"""Reads meters over one connection, until that fails or the event is set."""


@contextmanager
def reading(meters: Sequence[Meter]) -> Iterator[None]:
    """Read the meters in the background while the context lasts. They may come up after us."""
    # Many a gateway takes only one connection.
    connections: dict[object, list[Meter]] = {}
    for meter in meters:
        at = meter.address
        shared = meter if isinstance(at, MqttAddress) else (at.host, at.port)
        connections.setdefault(shared, []).append(meter)
    stop = threading.Event()
    for job, served in [(_job(served), served) for served in connections.values()]:
        # Never joined, since an attempt to connect must not hold up our exit.
        threading.Thread(target=_keep_going, args=(job, served, stop), daemon=True).start()
    try:
        yield
    finally:
        stop.set()


def _job(meters: list[Meter]) -> Job:
    with needs_extra("meter", "A meter"):
        if isinstance(address := meters[0].address, MqttAddress):
            from bitcharge.station.limits.meter.mqtt import Subscriber

            return Subscriber(address, meters[0]).listen
        from bitcharge.station.limits.meter.modbus import poll

        return partial(poll, meters)


def _keep_going(job: Job, meters: list[Meter], stop: threading.Event) -> None:
    while not stop.is_set():
        try:
            job(stop)
        except Exception as error:  # The libraries raise all sorts on a malformed reply.
            for meter in meters:
                meter.complain(f"an answer from {meter.address.label} makes no sense: {error!r}")
        stop.wait(RETRY_S)
