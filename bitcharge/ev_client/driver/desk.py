"""Answers phones from within the protocol's loop, which alone may touch an EV."""

import hashlib
import hmac
import time
from collections import deque
from collections.abc import Callable
from datetime import UTC, datetime
from enum import StrEnum, auto
from typing import NamedTuple

from bitcharge.ev_client.bidding.charge import Source
from bitcharge.ev_client.protocol.ev import Ev
from bitcharge.ev_client.protocol.reason import Reason, has_no_power, reason_of
from bitcharge.ev_client.web.allowance import Allowance

# Each change makes the whole site search again.
CHANGES_AT_ONCE = 20
CHANGE_EVERY_S = 5.0


class Refusal(StrEnum):
    """Like a `Reason`, each is a key in the table of words."""

    UNKNOWN_LINK = auto()
    OTHER_SITE = auto()
    NO_CAR = auto()
    CLAIMED = auto()
    TOO_OFTEN = auto()
    TOO_LARGE = auto()
    NOT_JSON = auto()
    BAD_ENERGY = auto()
    BAD_DEPARTURE = auto()
    BAD_WHEN = auto()


class Need(NamedTuple):
    energy_kwh: float
    depart_unix_s: float
    when: str | None = None
    """None leaves the choice as it is."""


class Choice(NamedTuple):
    """Of `when` alone. It leaves the need as it is, even one that the driver did not state."""

    when: str


class Visit(NamedTuple):
    bay: str
    sign: str
    """The secret of the link that the phone came by."""
    phone: str
    """The secret in its cookie."""
    need: Need | Choice | None
    """None if it only asks."""


class View(NamedTuple):
    """Until a phone has claimed the car, it says only why the car has no power, if it has none.

    With any figure in it, a photo of the sign would show what silent drivers charge.
    """

    energy_kwh: float | None = None
    depart: str | None = None
    delivered_kwh: float | None = None
    kw: float | None = None
    measured: bool | None = None
    reason: Reason | None = None
    when: str | None = None
    has_tariff: bool | None = None
    """Whether `when` makes any difference at present."""
    waits_until: str | None = None
    reachable: bool | None = None


class NoCar(NamedTuple):
    """The bay seems empty. A driver may be there all the same, as when its box is offline."""

    reason: Reason


Answer = View | NoCar | Refusal
Deliver = Callable[[Answer], object]


class Desk:
    """A watcher. It must come before the one that saves, so that no answer is ahead of the disk."""

    def __init__(self, has_wallboxes: bool) -> None:
        self.bays: dict[str, Ev] = {}
        self._has_wallboxes = has_wallboxes
        self._visits: deque[tuple[Visit, Deliver]] = deque()
        self._answers: list[tuple[Answer, Deliver]] = []
        self._changes = Allowance(CHANGES_AT_ONCE, CHANGE_EVERY_S)

    def add(self, ev: Ev) -> None:
        self.bays[ev.footprint.bay_name] = ev

    def ask(self, visit: Visit, deliver: Deliver) -> None:
        """From any thread. `deliver` is called in the loop's, and must not block."""
        self._visits.append((visit, deliver))

    def see(self, now_s: float) -> None:
        for _ in range(len(self._visits)):
            visit, deliver = self._visits.popleft()
            self._answers.append((self._answer(visit, now_s), deliver))

    def tick(self, now_s: float) -> None:
        while self._answers:
            answer, deliver = self._answers.pop()
            deliver(answer)

    def _answer(self, visit: Visit, now_s: float) -> Answer:
        ev = self.bays[visit.bay]
        demand = ev.demand
        if not ev.state.plugged:
            return NoCar(reason_of(ev, now_s))
        # A claim names its sign, so that a new sign also ends the claim of whoever abused the old.
        sign = _digest(visit.sign)
        claim = sign + _digest(visit.phone)
        is_claimed = demand.claim.startswith(sign)
        if is_claimed and not hmac.compare_digest(demand.claim, claim):
            return Refusal.CLAIMED
        # The system's clock may have been set since the car came, and the car's own never is.
        ahead_s = 60 * round((demand.clock_s(now_s) - time.time()) / 60)
        if isinstance(visit.need, Choice) and demand.charge.source == Source.UTILITY:
            return Refusal.BAD_ENERGY
        if visit.need:
            if is_claimed and self._changes.is_spent(visit.bay, now_s):
                return Refusal.TOO_OFTEN
            self._changes.spend(visit.bay, now_s)
            demand.set_claim(claim)
            _tell(ev, visit.need, ahead_s, now_s)
        elif not is_claimed:
            why_not = reason_of(ev, now_s) if has_no_power(ev) else None
            if ev.prices.has_tariff:
                return View(reason=why_not, when=demand.bidder.when, has_tariff=True)
            return View(reason=why_not)
        charge = demand.charge
        reason = reason_of(ev, now_s)
        until_s = demand.bidder.waits_until_s if reason is Reason.CHEAPER_LATER else None
        return View(
            energy_kwh=charge.energy_kwh,
            depart=_iso(charge.depart_s - ahead_s),
            delivered_kwh=round(charge.delivered_kwh, 4),
            kw=ev.state.draw_w / 1000,
            measured=self._has_wallboxes and not ev.state.guessed,
            reason=reason,
            when=demand.bidder.when,
            has_tariff=ev.prices.has_tariff,
            waits_until=None if until_s is None else _iso(60 * round((until_s - ahead_s) / 60)),
            reachable=demand.bidder.is_reachable,
        )


def _tell(ev: Ev, word: Need | Choice, ahead_s: float, now_s: float) -> None:
    demand = ev.demand
    if isinstance(word, Need):
        demand.state_need(word.energy_kwh, word.depart_unix_s + ahead_s)
    if word.when:
        demand.bidder.choose_when(word.when)
    if ev.prices.has_tariff:
        # So that the answer says whether the car now waits.
        demand.observe(ev.lease.grant_w, ev.state, now_s)


def _iso(unix_s: float) -> str:
    return datetime.fromtimestamp(unix_s, UTC).isoformat()


def _digest(secret: str) -> str:
    return hashlib.sha256(secret.encode()).hexdigest()
