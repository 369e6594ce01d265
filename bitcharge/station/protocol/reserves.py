"""What of a limit is kept for cars that the station cannot steer or see. From sums alone."""

from enum import StrEnum

from bitcharge.common.site.wiring import Limit, Site
from bitcharge.station.protocol.ledger import Ledger


class ReservedFor(StrEnum):
    LOST_BAYS = "lost_bays"
    UNHEARD_BAYS = "unheard_bays"
    WALLBOXES = "wallboxes"

    @property
    def words(self) -> str:
        return _WORDS[self]


_WORDS = {
    ReservedFor.LOST_BAYS: "bays that stopped answering, until their leases end",
    ReservedFor.UNHEARD_BAYS: "bays that are on their fallback or on a slow link",
    ReservedFor.WALLBOXES: "wallboxes that are offline, give no readings or have yet to turn down",
}


class Reserves:
    """As the books stand when it is made."""

    def __init__(self, site: Site, ledger: Ledger) -> None:
        accounts = ledger.accounts.items()
        tallies = {name: each.basis.total for name, each in accounts if each.basis.total}
        self._lost = site.totals({name: each.for_the_lost for name, each in accounts})
        self._absent = ledger.books.reserved
        self._granted = site.totals({name: tally.grant for name, tally in tallies.items()})
        self._held = site.totals({name: tally.held for name, tally in tallies.items()})
        self._unmetered = site.totals({name: tally.unmetered for name, tally in tallies.items()})

    def on(self, limit: Limit) -> dict[ReservedFor, int]:
        """The watts for each cause that has any."""
        circuit = limit.circuit
        lost_w = limit.used_w(self._lost[circuit])
        absent_w = limit.used_w(self._absent[circuit])
        beyond_grants_w = limit.used_w(self._held[circuit]) - limit.used_w(self._granted[circuit])
        unmetered_w = limit.used_w(self._unmetered[circuit])
        reserves_w = {
            ReservedFor.LOST_BAYS: round(lost_w),
            ReservedFor.UNHEARD_BAYS: round(absent_w - lost_w),
            # A box that is offline is in both sums, so they must not be added.
            ReservedFor.WALLBOXES: round(max(beyond_grants_w, unmetered_w)),
        }
        return {cause: power_w for cause, power_w in reserves_w.items() if power_w > 0}
