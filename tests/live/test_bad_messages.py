"""Nothing that arrives on a socket may crash either side, raise a grant or fill a log."""

import random

import msgpack
import zmq

from bitcharge.common.wire.codec import MAX_BROADCAST_BYTES
from tests.live.tap import Tap
from tests.support import wait_for


def spoiled(recorded, count):
    """Garbage, and real messages cut short, replayed, in parts, or of another run or version."""
    draw = random.Random(0)
    for _ in range(count):
        real = draw.choice(recorded)
        version, kind, *fields = msgpack.unpackb(real)
        yield draw.choice(
            [
                [draw.randbytes(draw.randrange(200))],
                [real[: draw.randrange(len(real))]],
                [real],
                [real, real, b""],
                [msgpack.packb([version, kind, b"elsewher", *fields[1:]])],
                [msgpack.packb([99, kind, *fields])],
            ]
        )


def test_a_flood_of_bad_messages_harms_neither_side(site):
    limit = site.folder / "limit.txt"
    limit.write_text("15")
    station = site.station("--capacity-file", limit)
    with Tap(site.port) as tap, zmq.Context() as context, context.socket(zmq.PUSH) as push:
        evs = [site.ev("--station", f"127.0.0.1:{tap.port}") for _ in range(3)]
        wait_for(lambda: min(ev.kw for ev in evs) > 4.9, "three shares")
        push.linger, push.sndtimeo = 0, 30_000
        push.connect(f"tcp://127.0.0.1:{site.port + 1}")
        for frames in spoiled(tap.replies[:], 10_000):
            push.send_multipart(frames)
        push.send(bytes(1 << 20))
        for frames in spoiled(tap.broadcasts[:], 1_000):
            tap.broadcast(*frames)
        tap.broadcast(bytes(MAX_BROADCAST_BYTES + 1))
        wait_for(lambda: tap.idle, "the flood to end")

        limit.write_text("9")
        wait_for(lambda: all(2.9 < ev.kw <= 3 for ev in evs), "the fleet to follow a new limit", 60)

    assert site.peak_kw() <= 15
    assert "late, replayed" in station.log
    for process in (station, *evs):
        assert process.poll() is None
        assert "speaks protocol version 99" in process.log
        assert len(process.log.splitlines()) < 100
