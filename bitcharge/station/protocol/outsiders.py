"""Sets power aside for the bays that may draw without being in a roster."""

from collections.abc import Collection

from bitcharge.common.site.wiring import Site
from bitcharge.station.protocol.fallbacks import Fallbacks
from bitcharge.station.protocol.ledger import Ledger
from bitcharge.station.protocol.membership import Membership
from bitcharge.station.protocol.settings import ProtocolSettings
from bitcharge.station.protocol.slow_lane import SlowLane


class Outsiders:
    def __init__(
        self, settings: ProtocolSettings, site: Site, fleet: Membership, ledger: Ledger
    ) -> None:
        self.lane, self.fallbacks = SlowLane(settings, site, fleet), Fallbacks(settings, site)
        self._fleet, self._ledger = fleet, ledger
        self._is_experiment = settings.last_step is not None

    def before_calls(self, number: int, slow: Collection[bytes], now_s: float) -> bool:
        """Invite these members to the slow lane. Return whether the books have changed."""
        invited = [
            token
            for token in slow
            if (member := self._fleet.members.get(token))
            and member.join.knows_slow_lane
            # Until then, a reserve may still stand for what it holds.
            and member.join.key in self._ledger.accounts[member.circuit].basis.members
            and not self._is_experiment
        ]
        self.fallbacks.review(now_s)
        return self._set_aside(invited, number, rise=False)

    def before_booking(self, number: int, answered: Collection[bytes], now_s: float) -> None:
        fleet = self._fleet
        if self.fallbacks:
            members = [fleet.members[token] for token in answered if token in fleet.members]
            self.fallbacks.booking([*members, *fleet.slow.values()], now_s)
        self.lane.booking(answered)
        self._set_aside((), number + 1, rise=True)

    def _set_aside(self, invited: Collection[bytes], number: int, rise: bool) -> bool:
        fallbacks = list(self.fallbacks.loads)
        if invited or self.lane:
            self.lane.plan(self._ledger.room_beside(fallbacks), invited, number, rise)
        return self._ledger.set_aside([*fallbacks, *self.lane.loads])
