"""Invariant 4: nothing about one car goes to the station unmasked.

It reads the bytes on the wire by `docs/protocol.md`.
"""

import hashlib
from typing import NamedTuple

import msgpack

from tests.whole_site.oracle.verdict import Check
from tests.whole_site.plan import OF_A_BOX

ROSTER, CALL, JOIN, REPORT, ACK = 1, 2, 5, 6, 7
KEY_BYTES = 32
EPOCH_BYTES = 8
MASK_LABEL = b"bitcharge mask 1"
BARE_SHARE_OF_ZEROS = 0.25
"""A figure of five bytes has two of zero at least. Of random bytes, one in 256 is zero."""
REJOIN_S = 10.0
"""How long after an outage a bay may still be joining because of it."""


class Join(NamedTuple):
    run: bytes
    token: bytes
    key: bytes
    min_peers: int
    tail_ms: int
    old_lease_ms: int
    bay: str
    wiring: str
    knows_slow_lane: bool
    credential: bytes


def check(history, verdict):
    tap = Tap(history, verdict)
    for at_s, data in history.record.wire:
        items = msgpack.unpackb(data)
        topic, (kind, *fields) = ("", items[1:]) if items[0] == 1 else items[1:3]
        tap.hear(at_s, topic, kind, fields)


class Tap:
    def __init__(self, history, verdict):
        self._history = history
        self._verdict = verdict
        self._bays = {bay.name: bay for bay in history.plan.bays}
        self._sizes = {}
        """Of each roster, by its epoch."""
        self._called = {}
        """The size of the roster in each run, circuit and round."""
        self._joins = {}
        """The first under each token, and when it came."""

    def hear(self, at_s, topic, kind, fields):
        if kind == ROSTER:
            run, keys = fields[:2]
            epoch = hashlib.sha256(MASK_LABEL + run + keys).digest()[:EPOCH_BYTES]
            self._sizes[epoch] = len(keys) // KEY_BYTES
        elif kind == CALL:
            run, epoch, number = fields[:3]
            self._called[run, topic, number] = self._sizes[epoch]
        elif kind == JOIN:
            self._hear_join(at_s, Join(*fields[: len(Join._fields)]))
        elif kind in (REPORT, ACK) and self._history.plan.min_peers > 1:
            self._hear_answer(at_s, kind, *fields[:4])

    def _hear_answer(self, at_s, kind, run, token, number, content):
        verdict = self._verdict
        _, join = self._joins[token]
        circuit = self._bays[join.bay].circuit if join.bay else ""
        size = self._called[run, circuit, number]
        is_thin = size < self._history.plan.min_peers
        verdict.tried(Check.PEERS, is_thin)
        if kind == ACK:
            return
        if is_thin:
            verdict.breach(Check.PEERS, at_s, f"a report went into a sum of {size}")
        verdict.tried(Check.MASKS)
        if content.count(0) > BARE_SHARE_OF_ZEROS * len(content):
            verdict.breach(Check.MASKS, at_s, "a report is mostly zeros, and so has no mask")

    def _hear_join(self, at_s, join):
        if join.token in self._joins:
            return
        earlier = list(self._joins.values())
        self._joins[join.token] = (at_s, join)
        if len(earlier) < len(self._bays):
            return
        self._verdict.tried(Check.JOINS)
        if complaint := self._tells_of_a_car(at_s, join, earlier):
            self._verdict.breach(Check.JOINS, at_s, f"{join.bay or 'a bay'} {complaint}")

    def _tells_of_a_car(self, at_s, join, earlier):
        history = self._history
        bays = [self._bays[join.bay]] if join.bay else history.plan.bays
        outages = [each for bay in bays for each in history.outages(bay, at_s - REJOIN_S, at_s)]
        if all(each.kind in OF_A_BOX for each in outages):
            return "joins anew, though its ev-client and the station have been in touch"
        for other_s, other in earlier:
            if other.bay == join.bay and _lasting(other) != _lasting(join):
                return f"joins with {_lasting(join)}, and earlier with {_lasting(other)}"
            is_twin = at_s - other_s < REJOIN_S and self._has_the_same_past(join, other)
            if is_twin and other.old_lease_ms != join.old_lease_ms:
                return f"names another old lease than {other.bay}, which differs only in its car"
        return None

    def _has_the_same_past(self, join, other):
        """Whether they are two like bays of one ev-client, which join the same run."""
        if join.bay == other.bay or join.run != other.run:
            return False
        one, two = self._bays[join.bay], self._bays[other.bay]
        is_lossy = any(each.size for each in self._history.mishaps if each.cuts_off(one))
        return _station_side(one) == _station_side(two) and not is_lossy


def _station_side(bay):
    return bay.box.owner, bay.circuit, bay.fallback_amps


def _lasting(join):
    """All that a join says besides its random parts and the old lease."""
    return join.min_peers, join.tail_ms, join.wiring, join.knows_slow_lane, len(join.credential)
