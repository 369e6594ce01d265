"""What needs the owner's hand. The table of words has a heading and a cure for each kind."""

from collections.abc import Iterable, Iterator, Sequence
from enum import StrEnum, auto
from typing import NamedTuple

from bitcharge.ev_client.owner.view import BayView
from bitcharge.ev_client.protocol.reason import Reason

LONG_WAIT_S = 3600.0
# A driver may take this long to find the card.
CARD_WITHIN_S = 300.0


class Kind(StrEnum):
    """In the order in which they are shown."""

    NOT_SAVED = auto()
    RULES_UNREAD = auto()
    SITE_FILE = auto()
    NO_STATION = auto()
    BOX_OFFLINE = auto()
    BOX_FAULT = auto()
    CARD_REFUSED = auto()
    NOT_STARTED = auto()
    LONG_WAIT = auto()


class Trouble(NamedTuple):
    kind: str
    """A `Kind`, or the `Objection` to some boxes."""
    names: tuple[str, ...] = ()
    """Of the bays, or of those boxes."""
    detail: str = ""
    """In the log's own words."""


_OF_A_REASON = {
    Reason.NO_STATION: Kind.NO_STATION,
    Reason.FALLBACK: Kind.NO_STATION,
    Reason.BOX_OFFLINE: Kind.BOX_OFFLINE,
    Reason.BOX_FAULT: Kind.BOX_FAULT,
    Reason.CARD_REFUSED: Kind.CARD_REFUSED,
}


def kind_at(bay: BayView) -> Kind | None:
    """A bay that is out of service has none, since its owner knows."""
    if not bay.rules.enabled:
        return None
    if bay.reason in _OF_A_REASON:
        return _OF_A_REASON[bay.reason]
    if bay.reason is Reason.NOT_STARTED:
        return Kind.NOT_STARTED if bay.reason_for_s > CARD_WITHIN_S else None
    if bay.reason is Reason.NO_CAR and not bay.hears_station:
        return Kind.NO_STATION
    return Kind.LONG_WAIT if bay.waiting_s > LONG_WAIT_S else None


def bay_troubles(bays: Sequence[BayView]) -> Iterator[Trouble]:
    kinds = [kind_at(bay) for bay in bays]
    for kind in Kind:
        names = [bay.name for bay, its_kind in zip(bays, kinds, strict=True) if its_kind is kind]
        if names:
            yield Trouble(kind, tuple(names))


def process_troubles(
    is_store_failing: bool,
    rules_problem: str | None,
    site_problem: str | None,
    turned_away: Iterable[tuple[str, str]],
) -> list[Trouble]:
    """`turned_away` has the objection to each box, and its id."""
    troubles = [Trouble(Kind.NOT_SAVED)] if is_store_failing else []
    if rules_problem:
        troubles.append(Trouble(Kind.RULES_UNREAD, detail=rules_problem))
    if site_problem:
        troubles.append(Trouble(Kind.SITE_FILE, detail=site_problem))
    boxes: dict[str, list[str]] = {}
    for objection, box_id in sorted(turned_away):
        boxes.setdefault(objection, []).append(box_id)
    return troubles + [Trouble(objection, tuple(ids)) for objection, ids in boxes.items()]
