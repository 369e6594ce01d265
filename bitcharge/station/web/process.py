"""The web process: reads statuses from standard input, and ends when that closes.

Its one argument is the descriptor of a listening socket, which it inherits.
"""

import os
import socket
import sys
import threading
from functools import partial

from bitcharge.common.process.background import keep_thread_going
from bitcharge.station.web.board import Board
from bitcharge.station.web.server import WebServer
from bitcharge.station.web.snapshot import Snapshot

# Answering before the first status has been read would report a healthy station as down.
FIRST_STATUS_WAIT_S = 2.0
NICENESS = 10


def _serve(server: WebServer, has_status: threading.Event) -> None:
    has_status.wait(FIRST_STATUS_WAIT_S)
    server.serve_forever()


def main() -> None:
    listener = socket.socket(fileno=int(sys.argv[1]))
    # On a device with one core, the rounds come first.
    os.nice(NICENESS)
    board = Board()
    has_status = threading.Event()
    server = WebServer(listener, board)
    serve = partial(_serve, server, has_status)
    never = threading.Event()
    threading.Thread(
        target=keep_thread_going, args=("The status page's server", serve, never), daemon=True
    ).start()
    for line in sys.stdin.buffer:
        if line.endswith(b"\n"):  # Otherwise the station died half-way through it.
            board.record(Snapshot.decode(line))
            has_status.set()
    # At once, with no wait for clients: a restarted station needs the port.
    os._exit(0)


if __name__ == "__main__":
    main()
