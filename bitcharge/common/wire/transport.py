"""The ZeroMQ sockets of both sides. Bytes pass through here; their meaning is the codec's.

ZeroMQ's own heartbeats stay off: they can abort a subscriber that has fallen behind, and they
say nothing of whether the program behind the socket is alive.

The protocol has no multipart messages. Each part of one is judged alone, so it can do nothing that
separate messages could not.
"""

import errno
import re
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from types import SimpleNamespace
from typing import NamedTuple

import zmq
import zmq.backend

from bitcharge.common.hosts import is_ipv6, is_loopback, with_port
from bitcharge.common.site.wiring import WHOLE
from bitcharge.common.wire.codec import MAX_BROADCAST_BYTES, MAX_REPLY_BYTES, subscriptions
from bitcharge.common.wire.keys import ChargerKey
from bitcharge.errors import InputError, RunError

DEFAULT_PORT = 5555
# Short, since an old call is of no use, and a flooding peer should wait in its own.
QUEUE = 64
KEEPALIVE_IDLE_S = 30

# Plain integers, because pyzmq's enums cost more per message than the calls they are passed to.
_NOBLOCK = int(zmq.NOBLOCK)
# The compiled methods, without the Python wrappers for socket types that we do not use.
_send = zmq.backend.Socket.send
_receive = zmq.backend.Socket.recv

Socket = zmq.Socket[bytes]


class Address(NamedTuple):
    host: str
    port: int
    """Of the broadcasts. Replies go to the next one."""

    @classmethod
    def parse(cls, text: str) -> "Address":
        host, colon, port = text.strip().removeprefix("tcp://").rpartition(":")
        if not colon or port.endswith("]"):
            host, port = host + colon + port, str(DEFAULT_PORT)
        if not (host and port.isascii() and port.isdigit() and 0 < int(port) < 65535):
            raise InputError(f"--station: {text!r} is not HOST:PORT with a port from 1 to 65534")
        if not re.fullmatch(r"[\w.:%-]+", host := host.strip("[]")):
            raise InputError(f"--station: {host!r} is not a host name")
        return cls(host, int(port))

    def __str__(self) -> str:
        return with_port(self.host, self.port)

    def endpoint(self, offset: int) -> str:
        return f"tcp://{Address(self.host, self.port + offset)}"

    @property
    def is_loopback(self) -> bool:
        return is_loopback(self.host)


def _new_socket(context: zmq.Context[Socket], kind: int, address: Address, limit: int) -> Socket:
    socket = context.socket(kind)
    socket.linger = 0
    socket.maxmsgsize = limit
    socket.ipv6 = is_ipv6(address.host)
    # A peer that loses power says no goodbye, and would keep its descriptor for ever.
    socket.tcp_keepalive, socket.tcp_keepalive_idle = 1, KEEPALIVE_IDLE_S
    socket.tcp_keepalive_intvl, socket.tcp_keepalive_cnt = KEEPALIVE_IDLE_S // 3, 3
    return socket


class StationSockets:
    """PUB and PULL. With a secret, only the keys that `admits` accepts can connect to either."""

    def __init__(
        self,
        address: Address,
        wait_s: float,
        secret: str | None,
        admits: Callable[[str], bool] | None,
        circuits: int = 0,
    ) -> None:
        self._context: zmq.Context[Socket] = zmq.Context()
        self._stop_authenticator = self._authenticate(admits) if admits else None
        self._pub = _new_socket(self._context, zmq.PUB, address, MAX_REPLY_BYTES)
        self._pull = _new_socket(self._context, zmq.PULL, address, MAX_REPLY_BYTES)
        self.wait_for(wait_s)
        self._pub.sndhwm, self._pull.rcvhwm = QUEUE + 2 * circuits, QUEUE
        if address.host == "localhost":
            address = Address("127.0.0.1", address.port)
        for offset, socket in enumerate((self._pub, self._pull)):
            socket.backlog = 1024
            if secret:
                socket.curve_server = True
                socket.curve_secretkey = secret.encode()
            try:
                socket.bind(address.endpoint(offset))
            except zmq.ZMQError as error:
                self.close()
                raise _bind_failure(address, offset, error) from None

    def _authenticate(self, admits: Callable[[str], bool]) -> Callable[[], None]:
        from zmq.auth.thread import ThreadAuthenticator  # Brings in asyncio.

        authenticator = ThreadAuthenticator(self._context)
        authenticator.start()
        provider = SimpleNamespace(callback=lambda _domain, key: admits(key.decode()))
        authenticator.configure_curve_callback(credentials_provider=provider)
        return authenticator.stop

    def wait_for(self, wait_s: float) -> None:
        self._pull.rcvtimeo = int(wait_s * 1000)

    def send(self, data: bytes) -> None:
        self._pub.send(data)

    def receive(self) -> tuple[bytes, str | None] | None:
        """The next message and the CURVE key it came under, or None after a short wait."""
        try:
            if not self._stop_authenticator:
                return _receive(self._pull), None
            frame = self._pull.recv(copy=False)
        except zmq.Again:
            return None
        return frame.bytes, str(frame.get("User-Id"))

    def close(self) -> None:
        self._pub.close()
        self._pull.close()
        if self._stop_authenticator:
            self._stop_authenticator()
        self._context.term()


def _bind_failure(address: Address, offset: int, error: zmq.ZMQError) -> Exception:
    if error.errno == zmq.EADDRINUSE:
        return RunError(
            f"port {address.port + offset} is already in use. The station needs --port and the "
            "one after it: stop the program that has it, or choose another --port"
        )
    if error.errno == errno.EACCES:
        return RunError(f"not allowed to listen on port {address.port}; choose a --port above 1023")
    return InputError(
        f"--host: cannot listen on {address.host!r} ({zmq.strerror(error.errno or 0)}); "
        "give an IP address of this machine, or 0.0.0.0 for all of them"
    )


class EvSockets:
    """SUB and PUSH. Sending never blocks: what cannot go now would be stale later."""

    def __init__(
        self,
        context: zmq.Context[Socket],
        address: Address,
        key: ChargerKey | None,
        wait_s: float,
        circuits: Sequence[str] = (WHOLE,),
    ) -> None:
        """`circuits` has that of each EV which shares these sockets.

        The host is an IP address, or empty for sockets that only wait until one is known.
        """
        self.sub = _new_socket(context, zmq.SUB, address, MAX_BROADCAST_BYTES)
        self._context, self._address, self._key = context, address, key
        self._subscribe(circuits)
        self.wait_for(wait_s)
        self._events: Socket | None = self.sub.get_monitor_socket(_HANDSHAKE_EVENTS)
        self._connect(self.sub, 0)
        self._push = self._new_push()

    def share_among(self, circuits: Sequence[str]) -> None:
        """More EVs have come. `circuits` has that of each, old and new."""
        self._subscribe(circuits)
        self._push.sndhwm = self.sub.rcvhwm

    def _subscribe(self, circuits: Sequence[str]) -> None:
        for start in subscriptions(set(circuits)):
            self.sub.subscribe(start)
        self.sub.rcvhwm = QUEUE + 2 * len(circuits)

    def _new_push(self) -> Socket:
        push = _new_socket(self._context, zmq.PUSH, self._address, MAX_REPLY_BYTES)
        push.sndhwm, push.immediate = self.sub.rcvhwm, True
        self._connect(push, 1)
        return push

    def _connect(self, socket: Socket, offset: int) -> None:
        if key := self._key:
            socket.curve_serverkey = key.station.encode()
            socket.curve_publickey = key.public.encode()
            socket.curve_secretkey = key.secret.encode()
        if self._address.host:
            socket.connect(self._address.endpoint(offset))

    def renew_push(self) -> None:
        self._push.close()
        self._push = self._new_push()

    def wait_for(self, wait_s: float) -> None:
        if not self.sub.closed:
            self.sub.rcvtimeo = int(wait_s * 1000)

    def send(self, data: bytes) -> None:
        try:
            _send(self._push, data, _NOBLOCK)
        except zmq.Again:
            return

    def receive(self) -> bytes | None:
        """The next message, or None after a short wait."""
        try:
            return _receive(self.sub)
        except zmq.Again:
            return None

    def handshake_failure(self) -> str | None:
        """Why the station would not talk to us, if that is the reason for its silence."""
        failure = None
        with suppress(zmq.Again):
            while self._events is not None:
                # pyzmq's own parser for these two bytes would bring in asyncio.
                event = int.from_bytes(self._events.recv_multipart(_NOBLOCK)[0][:2], sys.byteorder)
                failure = None if event == zmq.EVENT_HANDSHAKE_SUCCEEDED else self._explain(event)
        return failure

    def _explain(self, event: int) -> str:
        if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            return (
                "the station does not know this charger's key: it was never enrolled there or "
                "has been revoked. Enrol it with `station enrol`"
            )
        if self._key:
            return (
                "the handshake failed: the key file holds a wrong station key (it was made for "
                "another station), or the station runs without --keys"
            )
        return "the handshake failed: if the station runs with --keys, give this charger its --key"

    def stop_watching(self) -> None:
        """Call once the station has been heard, so that unread events cannot pile up."""
        if self._events is not None:
            self.sub.disable_monitor()
            self._events.close(linger=0)
            self._events = None

    def close(self, linger_s: float = 0.0) -> None:
        self.stop_watching()
        self.sub.close()
        self._push.close(linger=int(linger_s * 1000))


_HANDSHAKE_EVENTS = (
    zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)
