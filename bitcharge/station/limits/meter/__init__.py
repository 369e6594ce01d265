"""Limits less what meters show beside the cars. Only reading a meter needs the extra.

A car that starts or stops does not move what is left for the cars. The building does:

- The building's load rises, or the sun goes: The grants make room within 2 s of the reading. The
  cars then need their `--follow` time.
- The load falls: The cars get more once every reading for 10 s has shown room for it. A small fall
  may be only noise, and waits longer: 40 s for the smallest that counts. That is 300 W, or 0.6 A on
  a line, or 1% of the limit if that is larger.
- Power goes from one car to another: The second gets it only if it fits beside the last reading.
- The spare power wavers around a car's minimum: Each stop makes the car rest longer. After the
  first few, it starts at most once in its dwell of 300 s.
- The station starts: Cars keep what they hold, unless the meter shows an overload. Nothing new is
  granted before the first reading or the timeout.
- A bay or its box is lost: Its reserve is taken to be part of the reading, so the others keep what
  they have. If the building's load falls meanwhile, or the station or its meter starts anew, as
  much as that reserve may stay unused.

The site is over its limit from a rise in load until the cars have followed, so leave a margin that
the fuse can bear. Three things make this slower or less exact:

- For 90 s after a car gets more, the station assumes that the car uses it, even if its wallbox has
  not yet said so. If the building's load rises then, the first cut may fall short, and the rest
  follows within 15 s. A total cannot show that one line is over, so for the lines that it guards,
  that may take 30 s.
- A car that is lost, or whose wallbox sends no meter values, is taken to draw all that it holds. If
  it draws less, a rise in the building's load may be noticed only once a reading shows the site
  over a limit, on a line or on imbalance. After 15 s of that, its draw is counted as the building's
  as well.
- With fewer bays than `--min-peers`, the station does not know what the cars draw. The cars still
  make room when the site is over its limit, in more than one step, but may use as little as half of
  the spare power. A restart of the station may then pause them.

When a meter fails, the cars drop to `--fallback-capacity`, or stay where they are if that is less.
The log and the page say why, and what to check. If one of three line meters fails, only that line
and the circuit's `kw` fall back. If the station's own reader of a meter fails, the log has the
error, and the reader starts again after a second.

- If it is silent, or sends only text, NaN, a marker such as -32768 or figures beyond `range`, the
  cars drop after the timeout. They get more with the next good reading.
- If it falls silent again within an hour, readings must first keep coming for one timeout. Each
  relapse about doubles that, up to 31 timeouts, so that cars do not start and stop all day.
- If it mixes absurd readings with the others, the cars get no more, and drop the third time. They
  get more after four timeouts with no absurd reading.
- If it stands exactly still while the cars draw 1 kW more, they get no more, and drop after the
  timeout or 30 s, whichever is longer. That ends when it moves.
- The same holds if it rises by under a third of what the cars add, when they add 3 kW. That ends
  when it follows the cars down, or else after 30 minutes, once no car behind it draws.

The last comes from a wrong sign, scale or wiring, or a meter that does not see the cars. Rarely it
is chance: the sun came out just as a car started. That costs one short stop.

With a meter on each line, the load of all three also comes off the circuit's `kw`. Where the
building loads the lines unevenly, that counts towards `imbalance_amps`, to within 0.8 A. It never
gives the cars room for more imbalance of their own. While every car is measured, amps that one
leaves unused go to another only if they fit beside the difference that the readings have shown for
the last 10 s.

A car between two lines draws at an angle to the building, so the two add to less than their sum.
The station allows for that when it works out the building's load. It then takes that load off the
limit in full, so up to 14% of it stays unused.
"""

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
