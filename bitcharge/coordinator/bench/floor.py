"""The bare transport: one process broadcasts, the others answer, and nothing is computed.

Run as a module, once as the caller and once for each answerer.
"""

import argparse
import os
import struct
import sys
from pathlib import Path

import msgpack
import zmq

from bitcharge.common.process.clock import elapsed_s

WAIT_MS = 250


def _call(port: int, answerers: int, times: Path, parent: int) -> None:
    context = zmq.Context()
    pub, pull = context.socket(zmq.PUB), context.socket(zmq.PULL)
    pub.bind(f"tcp://127.0.0.1:{port}")
    pull.bind(f"tcp://127.0.0.1:{port + 1}")
    pull.rcvtimeo = WAIT_MS
    print("listening", file=sys.stderr, flush=True)
    number = 0
    with times.open("wb", buffering=0) as record:
        while os.getppid() == parent:
            number += 1
            pub.send(msgpack.packb({"round": number, "exceeded": False}))
            awaited = answerers
            try:
                while awaited:
                    awaited -= msgpack.unpackb(pull.recv())["round"] == number
            except zmq.Again:
                continue  # Not everybody has connected yet.
            record.write(struct.pack("<d", elapsed_s()))
    context.destroy(linger=0)


def _answer(port: int, parent: int) -> None:
    context = zmq.Context()
    sub, push = context.socket(zmq.SUB), context.socket(zmq.PUSH)
    sub.subscribe(b"")
    sub.rcvtimeo = 4 * WAIT_MS
    sub.connect(f"tcp://127.0.0.1:{port}")
    push.connect(f"tcp://127.0.0.1:{port + 1}")
    print("connecting", file=sys.stderr, flush=True)
    while os.getppid() == parent:
        try:
            while True:
                push.send(msgpack.packb({"round": msgpack.unpackb(sub.recv())["round"], "kw": 7.0}))
        except zmq.Again:
            continue
    context.destroy(linger=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("port", type=int)
    parser.add_argument("--answerers", type=int)
    parser.add_argument("--times", type=Path)
    parser.add_argument("--parent", type=int)
    options = parser.parse_args()
    if options.answerers:
        _call(options.port, options.answerers, options.times, options.parent)
    else:
        _answer(options.port, options.parent)


if __name__ == "__main__":
    main()
