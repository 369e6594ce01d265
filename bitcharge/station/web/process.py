"""The web process: reads statuses from standard input, and ends when that closes."""

import os
import socket
import sys
import threading

from bitcharge.station.web.board import Board
from bitcharge.station.web.server import WebServer
from bitcharge.station.web.snapshot import Snapshot

# Answering before the first status has been read would report a healthy station as down.
FIRST_STATUS_WAIT_S = 2.0
NICENESS = 10


def _take_listener(handle: bytes) -> socket.socket:
    if sys.platform == "win32":
        return socket.fromshare(bytes.fromhex(handle.decode()))
    return socket.socket(fileno=int(handle))


def _serve(server: WebServer, has_status: threading.Event) -> None:
    has_status.wait(FIRST_STATUS_WAIT_S)
    server.serve_forever()


def main() -> None:
    handle = sys.stdin.buffer.readline()
    if not handle:
        return
    if sys.platform != "win32":
        # On a device with one core, the rounds come first.
        os.nice(NICENESS)
    board, has_status = Board(), threading.Event()
    server = WebServer(_take_listener(handle), board)
    threading.Thread(target=_serve, args=(server, has_status), daemon=True).start()
    for line in sys.stdin.buffer:
        if line.endswith(b"\n"):  # Otherwise the station died half-way through it.
            board.record(Snapshot.decode(line))
            has_status.set()
    # At once, with no wait for clients: a restarted station needs the port.
    os._exit(0)


if __name__ == "__main__":
    main()
