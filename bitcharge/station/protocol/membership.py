"""Who is in the roster, and who waits to be."""

from dataclasses import dataclass

from bitcharge.common.wire.masking import is_usable_key
from bitcharge.common.wire.messages import Join

# An EV repeats its join at least once a second, so an older one is from a process that has gone.
JOIN_LIFE_S = 2.5


@dataclass(slots=True)
class Member:
    join: Join
    sender: str | None
    """Its CURVE key, where the station has keys."""
    heard_s: float
    admitted_s: float = 0.0


class Refused(Exception):
    """Holds a key of `messages.REFUSALS`, or "invalid" for a join that no real EV sends."""


class Membership:
    """Members and newcomers, each by token."""

    def __init__(self, max_evs: int) -> None:
        self.members: dict[bytes, Member] = {}
        self.newcomers: dict[bytes, Member] = {}
        self._max_evs = max_evs
        self._keys: set[bytes] = set()
        self._senders: set[str | None] = set()

    def find(self, token: bytes, sender: str | None) -> Member | None:
        member = self.members.get(token) or self.newcomers.get(token)
        return member if member and member.sender == sender else None

    def enqueue(self, join: Join, sender: str | None, now_s: float) -> None:
        if (known := self.find(join.token, sender)) is not None:
            if join.token in self.newcomers:
                known.heard_s = now_s
            return
        if sender is not None and sender in self._senders:
            raise Refused("key_in_use")
        if len(self._keys) >= self._max_evs:
            raise Refused("full")
        taken = join.token in self.members or join.token in self.newcomers
        if taken or join.key in self._keys or not is_usable_key(join.key):
            raise Refused("invalid")
        self.newcomers[join.token] = Member(join, sender, now_s)
        self._keys.add(join.key)
        self._senders.add(sender)

    def forget_silent_newcomers(self, now_s: float) -> None:
        for token, newcomer in list(self.newcomers.items()):
            if now_s - newcomer.heard_s > JOIN_LIFE_S:
                self.remove(token)

    def admit(self, tokens: list[bytes], now_s: float) -> None:
        for token in tokens:
            self.members[token] = self.newcomers.pop(token)
            self.members[token].admitted_s = now_s

    def remove(self, token: bytes) -> Member:
        member = self.members.pop(token, None) or self.newcomers.pop(token)
        self._keys.remove(member.join.key)
        self._senders.discard(member.sender)
        return member
