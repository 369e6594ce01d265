"""A station that surrounds one EV with peers of its own, to read that EV's report."""

import os

from bitcharge.common.wire.masking import Masker, epoch_of
from bitcharge.common.wire.messages import Call, Report, Roster
from bitcharge.common.wire.signal import Signal
from bitcharge.common.wire.tally import unpack_sum

RUN = b"a liar's"


class Liar:
    def __init__(self, join, vouchers, number=1):
        """Each of `vouchers` makes one invented peer's credential from the run and its key."""
        self._peers = [Masker(os.urandom(32)) for _ in vouchers]
        credentials = {join.key: join.credential}
        for peer, vouch in zip(self._peers, vouchers, strict=True):
            credentials[peer.key] = vouch(RUN, peer.key)
        keys = sorted(credentials)
        self.roster = Roster(RUN, b"".join(keys), tuple(map(credentials.get, keys)))
        heading = (RUN, epoch_of(self.roster), number, 10_000, number, None, True, 0, 0, (1.0,))
        self.call = Call(*heading, 0, False, False, (Signal(0.0, False, 1),))

    def request_w(self, reply):
        """The EV's own request, or None if it sent no report."""
        if not isinstance(reply, Report):
            return None
        reports = [reply.masked]
        for peer in self._peers:
            peer.use(self.roster)
            reports.append(peer.mask(0, reply.round))
        return unpack_sum(sum(int.from_bytes(each, "little") for each in reports), 1).request[0]
