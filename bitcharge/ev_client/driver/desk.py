"""Answers phones from within the protocol's loop, which alone may touch an EV."""

import hashlib
import hmac
import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from enum import StrEnum, auto
from typing import NamedTuple, Protocol

from bitcharge.ev_client.protocol.ev import Ev

# Each change makes the whole site search again.
CHANGES_AT_ONCE = 20
CHANGE_EVERY_S = 5.0
# A box offers whole amps, so a car can be at its top rate with a little of its grant unused.
NEARLY = 0.97
IDLE_W = 200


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


class Reason(StrEnum):
    """Why a car gets what it gets, as far as its bay can know."""

    BOX_OFFLINE = auto()
    NOT_STARTED = auto()
    FULL = auto()
    FALLBACK = auto()
    NO_STATION = auto()
    STARTING = auto()
    OFFERED = auto()
    FASTEST = auto()
    EQUAL_SHARE = auto()
    NO_ROOM = auto()
    MET = auto()
    OVERDUE = auto()
    SHARING = auto()
    WAITING = auto()


class Need(NamedTuple):
    energy_kwh: float
    depart_unix_s: float


class Visit(NamedTuple):
    bay: str
    sign: str
    """The secret of the link that the phone came by."""
    phone: str
    """The secret in its cookie."""
    need: Need | None
    """None if it only asks."""


class View(NamedTuple):
    """Empty until a phone has claimed the car, or a photo of the sign would show silent drivers."""

    energy_kwh: float | None = None
    depart: str | None = None
    delivered_kwh: float | None = None
    kw: float | None = None
    measured: bool | None = None
    reason: Reason | None = None


Deliver = Callable[[View | Refusal], object]


class Box(Protocol):
    @property
    def is_online(self) -> bool: ...

    @property
    def has_started(self) -> bool:
        """Whether it has begun a charge for this car."""


class Bay(NamedTuple):
    ev: Ev
    box: Box | None


class Desk:
    """A watcher. It must come before the one that saves, so that no answer is ahead of the disk."""

    def __init__(self, evs: Sequence[Ev], boxes: Sequence[Box] | None) -> None:
        self.bays = {
            ev.footprint.bay.name if ev.footprint.bay else "": Bay(ev, boxes[at] if boxes else None)
            for at, ev in enumerate(evs)
        }
        self._visits: deque[tuple[Visit, Deliver]] = deque()
        self._answers: list[tuple[View | Refusal, Deliver]] = []
        self._calm_s: dict[str, float] = {}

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

    def _answer(self, visit: Visit, now_s: float) -> View | Refusal:
        bay = self.bays[visit.bay]
        demand = bay.ev.demand
        if not bay.ev.state.plugged:
            return Refusal.NO_CAR
        # A claim names its sign, so that a new sign also ends the claim of whoever abused the old.
        sign = _digest(visit.sign)
        claim, is_claimed = sign + _digest(visit.phone), demand.claim.startswith(sign)
        if is_claimed and not hmac.compare_digest(demand.claim, claim):
            return Refusal.CLAIMED
        # The system's clock may have been set since the car came, and the car's own never is.
        ahead_s = 60 * round((demand.clock_s(now_s) - time.time()) / 60)
        if visit.need:
            calm_s = max(self._calm_s.get(visit.bay, -math.inf), now_s) + CHANGE_EVERY_S
            if is_claimed and calm_s > now_s + CHANGES_AT_ONCE * CHANGE_EVERY_S:
                return Refusal.TOO_OFTEN
            self._calm_s[visit.bay] = calm_s
            demand.set_claim(claim)
            demand.state_need(visit.need.energy_kwh, visit.need.depart_unix_s + ahead_s)
        elif not is_claimed:
            return View()
        charge, state = demand.charge, bay.ev.state
        return View(
            charge.energy_kwh,
            datetime.fromtimestamp(charge.depart_s - ahead_s, UTC).isoformat(),
            round(charge.delivered_kwh, 4),
            state.draw_w / 1000,
            bay.box is not None and not state.guessed,
            _hindrance(bay, now_s) or _standing(bay.ev, now_s),
        )


def _digest(secret: str) -> str:
    return hashlib.sha256(secret.encode()).hexdigest()


def _hindrance(bay: Bay, now_s: float) -> Reason | None:
    """What keeps the car from its share, whatever its need."""
    ev, box = bay
    if box and not box.is_online:
        return Reason.BOX_OFFLINE
    if box and not box.has_started:
        return Reason.NOT_STARTED
    if ev.state.usable_w == 0:
        return Reason.FULL
    if ev.falls_back:
        return Reason.FALLBACK
    if ev.call is None or now_s - (ev.answered_s or 0.0) > ev.call.lease_ms / 2000:
        return Reason.NO_STATION
    return Reason.STARTING if ev.call.waiting and not ev.lease.grant_w else None


def _standing(ev: Ev, now_s: float) -> Reason:
    demand, charge, grant_w = ev.demand, ev.demand.charge, ev.lease.grant_w
    if grant_w > IDLE_W > ev.state.draw_w:
        return Reason.OFFERED
    if grant_w >= NEARLY * min(demand.max_rate_w, ev.state.usable_w or math.inf):
        return Reason.FASTEST
    if ev.is_slow or (ev.call and ev.call.share_w is not None):
        return Reason.EQUAL_SHARE
    if not grant_w and 1000 * ev.signal.largest_kw < max(demand.min_rate_w, 1):
        return Reason.NO_ROOM
    if charge.delivered_kwh >= charge.energy_kwh:
        return Reason.MET
    if demand.clock_s(now_s) >= charge.depart_s:
        return Reason.OVERDUE
    return Reason.SHARING if grant_w else Reason.WAITING
