"""Finds a station's addresses in the background. ZeroMQ would stall all its traffic to do it."""

import ipaddress
import socket
import threading

from bitcharge.common.hosts import is_ipv6


class Lookup:
    def __init__(self, host: str) -> None:
        self.addresses: list[str] = []
        """The last that were found, IPv4 first, since a station listens on that by default."""
        self.failure: str | None = None
        self._host = host
        self._thread: threading.Thread | None = None
        try:
            ipaddress.ip_address(host)
            self.addresses, self._is_name = [host], False
        except ValueError:
            self._is_name = True

    def refresh(self) -> None:
        if self._is_name and not (self._thread and self._thread.is_alive()):
            # A daemon, so that a resolver which hangs cannot hold up the exit.
            self._thread = threading.Thread(target=self._resolve, daemon=True)
            self._thread.start()

    def _resolve(self) -> None:
        try:
            found = socket.getaddrinfo(self._host, None, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError) as error:
            self.failure = getattr(error, "strerror", None) or "it is not a host name"
            return
        hosts = {str(each[4][0]) for each in found}
        self.addresses = sorted(hosts, key=lambda host: (is_ipv6(host), host))
        self.failure = None
