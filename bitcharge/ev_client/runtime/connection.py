"""Keeps a pair of sockets connected to the station. ZeroMQ reconnects only where TCP tells it to.

    LOOKING_UP --> CONNECTING --> CONNECTED --> RETRYING <--> REFUSED

A station's name is looked up first. Any message that comes makes the connection CONNECTED. After a
silence it is RETRYING: it opens new sockets ever less often, with each of the station's addresses
in turn. A failed handshake makes it REFUSED, and it then tries again after a short and steady wait.

A silence is logged once, on the way into RETRYING. A refusal and an unknown name need a person, so
they are logged for as long as they last, as often as the throttled log allows.
"""

import math
import random
from collections.abc import Sequence
from enum import Enum, auto

import zmq

from bitcharge.common.process.notices import Notify
from bitcharge.common.wire.keys import ChargerKey
from bitcharge.common.wire.lookup import Lookup
from bitcharge.common.wire.transport import Address, EvSockets, Socket

# A subscriber that was refused, or was sent an oversized frame, never tries again by itself.
RECONNECT_AFTER_S = 3.0
# Each try waits twice as long, up to this. A whole fleet's handshakes can take many seconds.
LONGEST_RECONNECT_S = 12.0
MOST_DOUBLINGS = 8
# A circuit without members gets no calls, which must not be mistaken for a dead link.
KNOCK_AFTER_S = 1.5
# How long new sockets wait for a message. The first knocks are lost while they connect.
EAGER_WAIT_S = 0.02


class LinkStage(Enum):
    LOOKING_UP = auto()
    CONNECTING = auto()
    CONNECTED = auto()
    RETRYING = auto()
    REFUSED = auto()


class LinkEvent(Enum):
    SOCKETS_OPENED = auto()
    HEARD = auto()
    SILENCE = auto()
    HANDSHAKE_FAILED = auto()


_WITH_AN_ADDRESS = {
    LinkEvent.HEARD: LinkStage.CONNECTED,
    LinkEvent.HANDSHAKE_FAILED: LinkStage.REFUSED,
}
TRANSITIONS: dict[LinkStage, dict[LinkEvent, LinkStage]] = {
    LinkStage.LOOKING_UP: {LinkEvent.SOCKETS_OPENED: LinkStage.CONNECTING},
    LinkStage.CONNECTING: {**_WITH_AN_ADDRESS, LinkEvent.SILENCE: LinkStage.RETRYING},
    LinkStage.CONNECTED: {
        LinkEvent.SILENCE: LinkStage.RETRYING,
        LinkEvent.SOCKETS_OPENED: LinkStage.CONNECTING,
    },
    LinkStage.RETRYING: _WITH_AN_ADDRESS,
    LinkStage.REFUSED: {**_WITH_AN_ADDRESS, LinkEvent.SOCKETS_OPENED: LinkStage.RETRYING},
}
"""An event that is not listed for a stage leaves the connection in it."""


class StationHosts:
    """The addresses that the station's name has, and which of them is being tried."""

    def __init__(self, name: str, now_s: float) -> None:
        self.current = ""
        """Empty until the name has been found."""
        self.failed_tries = 0
        self._lookup = Lookup(name)
        self._lookup.refresh()
        self._looked_up_s = now_s
        self._choose(now_s)

    @property
    def failure(self) -> str | None:
        return self._lookup.failure

    @property
    def has_moved(self) -> bool:
        """Whether the name has addresses, and the one in use is not among them."""
        addresses = self._lookup.addresses
        return bool(addresses) and self.current not in addresses

    def look_up_again(self, now_s: float) -> None:
        if now_s - self._looked_up_s > KNOCK_AFTER_S:
            self._looked_up_s = now_s
            self._lookup.refresh()

    def note_success(self) -> None:
        self.failed_tries = 0

    def try_next(self, now_s: float) -> None:
        self.failed_tries = 0 if self.has_moved else self.failed_tries + 1
        self._choose(now_s)

    def _choose(self, now_s: float) -> None:
        addresses = self._lookup.addresses
        self.current = addresses[self.failed_tries % len(addresses)] if addresses else ""
        self._looked_up_s = now_s


class StationConnection:
    def __init__(
        self,
        context: zmq.Context[Socket],
        address: Address,
        key: ChargerKey | None,
        circuits: Sequence[str],
        notify: Notify,
        now_s: float,
    ) -> None:
        """`circuits` has that of each EV which shares the connection."""
        self.stage = LinkStage.LOOKING_UP
        self.address = address
        self._context = context
        self._key = key
        self._circuits = list(circuits)
        self._notify = notify
        self._hosts = StationHosts(address.host, now_s)
        self._heard_s = -math.inf
        self._wait_s = EAGER_WAIT_S
        self._patience = random.uniform(1.0, 1.25)  # So that a fleet does not reconnect as one.
        self._open(now_s)

    def silent_s(self, now_s: float) -> float:
        """How long these sockets have gone without a message."""
        return now_s - max(self._heard_s, self.opened_s)

    def add(self, circuit: str) -> None:
        """Another EV shares the connection from now on."""
        self._circuits.append(circuit)
        self.sockets.share_among(self._circuits)

    def hear(self, now_s: float) -> None:
        self._heard_s = now_s

    def wait_for(self, wait_s: float) -> None:
        """Set how long the sockets wait for a message."""
        if wait_s != self._wait_s:
            self._wait_s = wait_s
            self.sockets.wait_for(wait_s)

    def mend(self, lease_s: float, asking_since_s: float, now_s: float) -> None:
        """Open anew what has died. `asking_since_s` is since when a join has gone unanswered."""
        silent_s = self.silent_s(now_s)
        if silent_s > KNOCK_AFTER_S:
            self._hosts.look_up_again(now_s)
        if self.stage is LinkStage.LOOKING_UP:
            self._tell_of_lookup(silent_s)
        else:
            self._follow_sockets(silent_s)
        wait_s = self._reconnect_after_s(lease_s)
        is_dead = self.stage is not LinkStage.LOOKING_UP and silent_s > wait_s * self._patience
        if is_dead or self._hosts.has_moved:
            self._hosts.try_next(now_s)
            self.sockets.close()
            self._open(now_s)
        elif silent_s < KNOCK_AFTER_S:
            unanswered_s = now_s - max(self._push_opened_s, asking_since_s)
            if unanswered_s > (min(wait_s, lease_s / 2) if lease_s else wait_s):
                self._renew_push(now_s)

    def _move(self, event: LinkEvent) -> None:
        self.stage = TRANSITIONS[self.stage].get(event, self.stage)

    def _open(self, now_s: float) -> None:
        address = self.address._replace(host=self._hosts.current)
        self.sockets = EvSockets(self._context, address, self._key, EAGER_WAIT_S, self._circuits)
        self.opened_s = now_s
        self._push_opened_s = now_s
        self._wait_s = EAGER_WAIT_S
        if self._hosts.current:
            self._move(LinkEvent.SOCKETS_OPENED)

    def _tell_of_lookup(self, silent_s: float) -> None:
        if self._hosts.failure or silent_s > RECONNECT_AFTER_S:
            failure = self._hosts.failure or "the name server has not answered"
            self._notify("lookup", f"cannot look up {self.address.host}: {failure}; still trying")

    def _follow_sockets(self, silent_s: float) -> None:
        is_silent = silent_s > RECONNECT_AFTER_S
        if self._heard_s > self.opened_s:
            self._hosts.note_success()
            self.sockets.stop_watching()
            if not is_silent:
                self._move(LinkEvent.HEARD)
        elif failure := self.sockets.handshake_failure():
            self._move(LinkEvent.HANDSHAKE_FAILED)
            self._notify("connection", f"cannot join {self.address}: {failure}")
        if is_silent:
            stage_before = self.stage
            self._move(LinkEvent.SILENCE)
            if self.stage is not stage_before:
                text = f"no word from a station at {self.address}; still trying"
                self._notify("connection", text)

    def _reconnect_after_s(self, lease_s: float) -> float:
        if self.stage is LinkStage.REFUSED:
            return RECONNECT_AFTER_S
        backoff_s = RECONNECT_AFTER_S * 2.0 ** min(self._hosts.failed_tries, MOST_DOUBLINGS)
        # A link that merely stalls is given half a lease, since a new one would be no quicker.
        return min(max(backoff_s, lease_s / 2), LONGEST_RECONNECT_S)

    def _renew_push(self, now_s: float) -> None:
        """The station's calls arrive, so it is the socket for our replies that has died."""
        self._push_opened_s = now_s
        self.sockets.renew_push()
        unless = ", unless this key has been revoked" if self._key else ""
        self._notify(
            "unheard",
            f"the station at {self.address} is heard, but has not let us in; connecting "
            f"again to port {self.address.port + 1}, which a firewall may be blocking{unless}",
        )
