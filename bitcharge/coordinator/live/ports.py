"""Find room for a station on this machine."""

import secrets
import socket

from bitcharge.common.process.flags import check_range
from bitcharge.errors import RunError

# Below the range that systems hand to outgoing connections, of which every EV opens two.
PORTS = range(12_000, 32_000, 2)
HIGHEST_PORT = 65_535


def free_port(count: int = 2) -> int:
    """Return the first of this many loopback ports in a row that are free."""
    for _ in range(200):
        port = secrets.choice(PORTS)
        if all(_is_free(each) for each in range(port, port + count)):
            return port
    raise RunError(f"found no {count} free ports in a row from {PORTS.start} to {PORTS.stop}")


def first_port(wanted: int | None, count: int = 2) -> int:
    """That of `--port` if it was given, or else a free one."""
    if wanted is None:
        return free_port(count)
    check_range("--port", wanted, 1, HIGHEST_PORT + 1 - count)
    for port in range(wanted, wanted + count):
        if not _is_free(port):
            raise RunError(
                f"--port {wanted} needs the ports {wanted} to {wanted + count - 1}, and {port} is "
                "taken or not allowed. Give another --port, or leave it out."
            )
    return wanted


def _is_free(port: int) -> bool:
    try:
        # Like the programs' own, this server may follow at once on one that has just closed.
        socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        return False
    return True
