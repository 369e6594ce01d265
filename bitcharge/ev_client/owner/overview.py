"""Takes the snapshots that the owner's page shows, and gives each bay its rules."""

import math
import time
from typing import TYPE_CHECKING, NamedTuple

from bitcharge.ev_client.owner.history import History
from bitcharge.ev_client.owner.troubles import Trouble, bay_troubles, process_troubles
from bitcharge.ev_client.owner.view import BayView, Remark, Socket, lines_of, need_of
from bitcharge.ev_client.protocol.ev import Ev
from bitcharge.ev_client.protocol.reason import reason_of
from bitcharge.ev_client.runtime.site_edits import SiteEdits
from bitcharge.ev_client.state.rulebook import Rulebook
from bitcharge.ev_client.state.store import Store

if TYPE_CHECKING:
    from bitcharge.ev_client.wallbox.server.listener import WallboxServer
    from bitcharge.ev_client.wallbox.server.served import BayCharger

SNAPSHOT_EVERY_S = 0.5
# With no new snapshot for this long, the loop is stuck.
STALE_AFTER_S = 5.0
# A box that is turned away dials again within this time, unless it has been set right.
REDIALS_WITHIN_S = 600.0


class Snapshot(NamedTuple):
    at_s: float = -math.inf
    bays: tuple[BayView, ...] = ()
    troubles: tuple[Trouble, ...] = ()
    has_tariff: bool = False

    def is_stale(self, now_s: float) -> bool:
        return now_s - self.at_s > STALE_AFTER_S

    def bay(self, name: str) -> BayView | None:
        return next((view for view in self.bays if view.name == name), None)


class _Bay(NamedTuple):
    ev: Ev
    box: "BayCharger | None"
    history: History


class Overview:
    """A watcher."""

    def __init__(
        self, rulebook: Rulebook, server: "WallboxServer | None", store: Store | None
    ) -> None:
        self.snapshot = Snapshot()
        """Any thread may read it."""
        self._rulebook = rulebook
        self._server = server
        self._store = store
        self._site_edits: SiteEdits | None = None
        self._bays: list[_Bay] = []

    def add(self, ev: Ev, box: "BayCharger | None") -> None:
        self._bays.append(_Bay(ev, box, History()))

    def watch_site_file(self, edits: SiteEdits) -> None:
        self._site_edits = edits

    def see(self, now_s: float) -> None:
        pass

    def tick(self, now_s: float) -> None:
        if now_s < self.snapshot.at_s + SNAPSHOT_EVERY_S:
            return
        unix_s = time.time()
        for bay in self._bays:
            self._apply_rules(bay, unix_s)
            bay.history.follow(bay.ev, reason_of(bay.ev, now_s), unix_s, now_s)
        views = tuple(_view(bay, unix_s, now_s) for bay in self._bays)
        troubles = (*self._own_troubles(now_s), *bay_troubles(views))
        has_tariff = any(bay.ev.prices.outlook for bay in self._bays)
        self.snapshot = Snapshot(now_s, views, troubles, has_tariff)

    def _apply_rules(self, bay: _Bay, unix_s: float) -> None:
        demand = bay.ev.demand
        rules = self._rulebook.rules_for(bay.ev.footprint.bay_name)
        if rules != demand.rules:
            bay.history.note_rules(demand.rules, rules, unix_s)
            demand.set_rules(rules)

    def _own_troubles(self, now_s: float) -> list[Trouble]:
        refusals = self._server.turned_away if self._server else []
        return process_troubles(
            is_store_failing=self._store is not None and self._store.is_failing,
            rules_problem=self._rulebook.problem,
            site_problem=self._site_edits.problem if self._site_edits else None,
            turned_away=[
                (each.objection, each.box_id)
                for each in refusals
                if now_s < each.at_s + REDIALS_WITHIN_S
            ],
        )


def _view(bay: _Bay, unix_s: float, now_s: float) -> BayView:
    ev, box, history = bay
    wired = ev.footprint.bay
    news = box.news if box else None
    card = news.refused_card if news else None
    warning = news.warning if news and news.warning.text else None
    epoch_s = unix_s - now_s
    return BayView(
        name=ev.footprint.bay_name,
        socket=Socket(
            box=(wired.box if wired else None) or (news.box_id if news else None),
            connector=box.number if box else None,
        ),
        hears_station=ev.hears_station(now_s),
        plugged=ev.plugged,
        kw=ev.state.draw_w / 1000,
        is_measured=box is not None and not ev.state.guessed,
        lines=lines_of(ev),
        delivered_kwh=round(ev.demand.charge.delivered_kwh, 4) if ev.plugged else 0.0,
        need=need_of(ev, unix_s, now_s),
        reason=reason_of(ev, now_s),
        reason_for_s=now_s - history.reason_since_s,
        waiting_s=max(0.0, now_s - history.waiting_since_s),
        rules=ev.demand.rules,
        events=tuple(history.events),
        refused_card=Remark(epoch_s + card.at_s, card.card) if card else None,
        warning=Remark(epoch_s + warning.at_s, warning.text) if warning else None,
    )
