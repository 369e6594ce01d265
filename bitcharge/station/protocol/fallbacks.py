"""The fallback currents of the bays that the station cannot hear, or has never heard."""

from collections.abc import Iterable, Iterator

from bitcharge.common.site.loads import Load
from bitcharge.common.site.wiring import Bay, Site
from bitcharge.common.wire.messages import UNHEARD_AFTER_LEASES
from bitcharge.station.protocol.membership import Member
from bitcharge.station.protocol.settings import ProtocolSettings


def _with_fallback(site: Site) -> dict[str, Bay]:
    return {name: bay for name, bay in site.bays.items() if bay.fallback_amps}


class Fallbacks:
    def __init__(self, settings: ProtocolSettings, site: Site) -> None:
        self._settings = settings
        self._bays = _with_fallback(site)
        self._heard: dict[str, Member] = {}
        """By bay. The books cover what each of these holds, a fallback too."""

    def __bool__(self) -> bool:
        return bool(self._bays)

    @property
    def loads(self) -> Iterator[tuple[str, Load]]:
        for name, bay in self._bays.items():
            if name not in self._heard:
                yield bay.circuit, bay.fallback_load

    def take_up(self, site: Site) -> None:
        self._bays = _with_fallback(site)

    def note_basis(self, members: Iterable[Member], now_s: float) -> None:
        """A complete round, which covers these members, is becoming the basis.

        A lost bay's fallback is reserved just as its lease no longer is, so the two never add up.
        """
        heard = self._heard | {m.join.bay: m for m in members if m.join.bay in self._bays}
        end_s = self._settings.lease_end_s
        self._heard = {b: m for b, m in heard.items() if now_s < end_s(m.heard_s, m.join.tail_ms)}

    def review(self, now_s: float) -> None:
        """Call before each round, so that no lease that it renews can meet an unbooked fallback.

        An answer may have been long on its way, so this counts from the call that it answered.
        """
        since_s = now_s - UNHEARD_AFTER_LEASES * self._settings.lease_s
        self._heard = {
            bay: member
            for bay, member in self._heard.items()
            if member.called_s + member.join.tail_ms / 1000 > since_s
        }
