"""The station's end: hold the port, keep a web process running, and feed it statuses."""

import contextlib
import logging
import os
import socket
import subprocess
import sys
import threading
from typing import Self

from bitcharge.common.hosts import with_port
from bitcharge.common.process.background import keep_thread_going
from bitcharge.common.process.clock import elapsed_s
from bitcharge.errors import InputError, RunError
from bitcharge.station.protocol.status import Status
from bitcharge.station.web.snapshot import Snapshot

log = logging.getLogger(__name__)

FIRST_RESTART_DELAY_S = 0.5
LONGEST_RESTART_DELAY_S = 60.0


class StatusServer:
    """Serves the latest published status for as long as it is entered."""

    def __init__(self, host: str, port: int) -> None:
        self._host = host.strip("[]")
        self._port = port
        self._latest: Snapshot | None = None
        self._wake = threading.Event()
        self._closed = threading.Event()
        self._child_lock = threading.Lock()
        self._feeder = threading.Thread(
            target=keep_thread_going,
            args=("The status page's feeder", self._keep_fed, self._closed),
            name="status",
            daemon=True,
        )

    @property
    def url(self) -> str:
        return f"http://{with_port(self._host, self._port)}/"

    def __enter__(self) -> Self:
        self._listener = _listen(self._host, self._port)
        self._port = self._listener.getsockname()[1]
        self._child = self._spawn()
        self._feeder.start()
        return self

    def __exit__(self, *_: object) -> None:
        with self._child_lock:
            self._closed.set()
            # It has nothing to save, and this also frees a feeder that is blocked on the pipe.
            self._child.kill()
        self._wake.set()
        self._feeder.join()
        self._listener.close()

    def publish(self, status: Status) -> None:
        """Never blocks: a status that the web process is too slow for is replaced by the next."""
        self._latest = Snapshot(status, elapsed_s())
        self._wake.set()

    def _spawn(self) -> subprocess.Popen[bytes]:
        descriptor = self._listener.fileno()
        return subprocess.Popen(
            # -P: never import from whatever folder the station was started in.
            [sys.executable, "-P", "-m", "bitcharge.station.web.process", str(descriptor)],
            # The pipe closes however the station ends, even by SIGKILL, and the child ends with it.
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            pass_fds=(descriptor,),
            # Ctrl-C is for the station, which then ends the child.
            start_new_session=True,
        )

    def _keep_fed(self) -> None:
        delay_s = FIRST_RESTART_DELAY_S
        while True:
            with contextlib.suppress(OSError):
                self._feed()
            exit_status = self._child.wait()
            if self._closed.wait(delay_s):
                return
            log.warning("the status page's process ended (%s); starting it again", exit_status)
            delay_s = min(2 * delay_s, LONGEST_RESTART_DELAY_S)
            # If the system has no process to spare, the loop comes round and tries again.
            with self._child_lock, contextlib.suppress(OSError):
                if not self._closed.is_set():
                    self._child = self._spawn()

    def _feed(self) -> None:
        """Write statuses to the child until it dies or the server closes."""
        assert self._child.stdin is not None
        if self._child.stdin.closed:
            return
        with self._child.stdin as pipe:
            while not self._closed.is_set():
                if self._latest is not None:
                    pipe.write(self._latest.encode())
                pipe.flush()
                self._wake.wait()
                self._wake.clear()


def _listen(host: str, port: int) -> socket.socket:
    if not 0 <= port <= 65535:
        raise InputError(f"--http-port {port} is not a port: give a number from 1 to 65535")
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except (socket.gaierror, UnicodeError):
        raise InputError(
            f"--http-host {host!r} is not known: give an address of this machine, such as 127.0.0.1"
        ) from None
    # A name such as localhost has both kinds of address, and more clients can reach IPv4.
    family, _, _, _, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    try:
        return socket.create_server(address, family=family, backlog=256)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise RunError(
            f"cannot serve the status page on {host} port {port}: {reason}. "
            "Choose another --http-port or --http-host"
        ) from None
