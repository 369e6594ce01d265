"""Find room for a station on this machine."""

import secrets
import socket

from bitcharge.errors import RunError

# Below the range that systems hand to outgoing connections, of which every EV opens two.
PORTS = range(12_000, 32_000, 2)


def free_port() -> int:
    """Return a loopback port that is free, as is the one after it."""
    for _ in range(200):
        port = secrets.choice(PORTS)
        with socket.socket() as first, socket.socket() as second:
            try:
                first.bind(("127.0.0.1", port))
                second.bind(("127.0.0.1", port + 1))
            except OSError:
                continue
        return port
    raise RunError(f"found no free pair of ports from {PORTS.start} to {PORTS.stop}")
