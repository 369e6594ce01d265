"""Why a bay has the power that it has. The log and the pages all word this one reason.

The first that applies wins: the box, then the station, then the car, and last the limits. A cause
is named only where the bay knows it. Where it does not, the reason says just that power is short.
"""

from bisect import bisect_right
from enum import StrEnum, auto

from bitcharge.common.wire.binding import Binding, Cause
from bitcharge.common.wire.messages import Call
from bitcharge.common.wire.outlook import is_scarce
from bitcharge.ev_client.bidding.charge import Source
from bitcharge.ev_client.protocol.charger import Hindrance
from bitcharge.ev_client.protocol.ev import Ev
from bitcharge.ev_client.protocol.stages import EvStage

# Without a wallbox's steps, a rate this close to a bound counts as being at it.
NEARLY = 0.97
IDLE_W = 200


class Reason(StrEnum):
    """Programs read these keywords, so none may change."""

    BOX_OFFLINE = auto()
    OUT_OF_SERVICE = auto()
    """The bay's owner has switched it off."""
    BOX_FAULT = auto()
    NO_CAR = auto()
    CARD_REFUSED = auto()
    ENDED = auto()
    NOT_STARTED = auto()
    FULL = auto()
    """The car takes nothing. It may also have paused by itself."""
    FALLBACK = auto()
    NO_STATION = auto()
    STARTING = auto()
    """The station raises nobody until leases that it cannot account for have ended."""
    OFFERED = auto()
    FASTEST = auto()
    TAKES_LESS = auto()
    """The car has left power unused, so it is offered little more than it took."""
    EQUAL_SHARE = auto()
    CHEAPER_LATER = auto()
    """The car waits for a cheaper hour, and takes at most the solar surplus until then."""
    RESTING = auto()
    MEASURING = auto()
    """The car has no more, or nothing, because it is not yet known which lines it uses."""
    NO_ROOM = auto()
    """Even alone, the car would find too little to charge."""
    GRID_OPERATOR = auto()
    BUILDING = auto()
    IMBALANCE = auto()
    RESERVED = auto()
    WAITING = auto()
    """Other cars hold the power. The masks hide whether one is at a box that is offline."""
    SHARING = auto()
    """The car charges, but a limit keeps it below its top rate."""
    MET = auto()
    OVERDUE = auto()
    ADJUSTING = auto()
    """Power is changing hands, or the station is looking for a new allocation."""


_OF_THE_BOX = {
    Hindrance.BOX_OFFLINE: Reason.BOX_OFFLINE,
    Hindrance.BOX_FAULT: Reason.BOX_FAULT,
    Hindrance.CARD_REFUSED: Reason.CARD_REFUSED,
    Hindrance.ENDED: Reason.ENDED,
    Hindrance.NOT_STARTED: Reason.NOT_STARTED,
}
_OF_A_CAUSE = {
    Cause.BUILDING: Reason.BUILDING,
    Cause.IMBALANCE: Reason.IMBALANCE,
    Cause.RESERVE: Reason.RESERVED,
    Cause.GRID_OPERATOR: Reason.GRID_OPERATOR,
}


def reason_of(ev: Ev, now_s: float) -> Reason:
    if reason := _at_the_bay(ev):
        return reason
    if ev.stage is EvStage.FALLING_BACK:
        return Reason.FALLBACK
    if ev.call is None or not ev.hears_station(now_s):
        return Reason.NO_STATION
    return _whatever_the_limits(ev, ev.call) or _of_the_limits(ev, ev.call, now_s)


def has_no_power(ev: Ev) -> bool:
    """Whether the bay's car, if it has one, draws nothing as far as we know."""
    return ev.state.draw_w < IDLE_W or ev.state.hindrance is Hindrance.BOX_OFFLINE


def _at_the_bay(ev: Ev) -> Reason | None:
    if not ev.demand.rules.enabled and ev.state.hindrance is not Hindrance.BOX_OFFLINE:
        return Reason.OUT_OF_SERVICE
    if ev.state.hindrance:
        return _OF_THE_BOX[ev.state.hindrance]
    if not ev.plugged:
        return Reason.NO_CAR
    if ev.demand.wants_nothing:
        return Reason.MET
    if ev.state.usable_w == 0:
        return Reason.FULL
    return None


def _whatever_the_limits(ev: Ev, call: Call) -> Reason | None:
    grant_w = ev.lease.grant_w
    if grant_w > IDLE_W > ev.state.draw_w:
        return Reason.OFFERED
    next_w = _next_rate_w(ev)
    if grant_w and next_w > ev.demand.within_w(ev.demand.max_rate_w, ev.state):
        could_be_offered = next_w in ev.state.steps_w and next_w <= ev.demand.max_rate_w
        return Reason.TAKES_LESS if could_be_offered else Reason.FASTEST
    if call.waiting:
        return Reason.STARTING
    if ev.stage is EvStage.SLOW or call.share_w is not None:
        return Reason.EQUAL_SHARE
    return Reason.CHEAPER_LATER if ev.demand.bidder.waits else None


def _of_the_limits(ev: Ev, call: Call, now_s: float) -> Reason:
    grant_w = ev.lease.grant_w
    binding = _binding(ev, call)
    if binding.alone_w < _next_rate_w(ev):
        plainly = _sharing(ev, now_s) if grant_w else Reason.NO_ROOM
        return _OF_A_CAUSE.get(binding.alone_by, plainly)
    if ev.lease.target_w > grant_w:
        return Reason.ADJUSTING
    if not grant_w and ev.demand.is_resting(now_s):
        return Reason.RESTING
    if ev.trial.asks_for_minimum(now_s) if grant_w else ev.trial.has_chance:
        return Reason.MEASURING
    if binding.full is not Cause.NONE:
        return _OF_A_CAUSE.get(binding.full, _sharing(ev, now_s))
    # Nothing is short, so a car that has settled on a rate wants no more.
    return Reason.FASTEST if grant_w and call.settled else Reason.ADJUSTING


def _sharing(ev: Ev, now_s: float) -> Reason:
    """Power is short. A driver who has stated a need is told if that need has lost its weight."""
    charge = ev.demand.charge
    if charge.source in (Source.STATED, Source.EXACT):
        if charge.delivered_kwh >= charge.energy_kwh:
            return Reason.MET
        if ev.demand.clock_s(now_s) >= charge.depart_s:
            return Reason.OVERDUE
    return Reason.SHARING if ev.lease.grant_w else Reason.WAITING


def _next_rate_w(ev: Ev) -> int:
    """The least grant that would give the car noticeably more than it has."""
    grant_w = ev.lease.grant_w
    steps_w = ev.state.steps_w
    if not grant_w:
        return max(ev.demand.min_rate_w, 1)
    place = bisect_right(steps_w, grant_w)
    return steps_w[place] if place < len(steps_w) else int(grant_w / NEARLY) + 1


def _binding(ev: Ev, call: Call) -> Binding:
    if call.bindings and (binding := call.bindings[ev.footprint.place]):
        return binding
    # In mid-search a price is only a guess. The AIMD rules never leave the search.
    is_price_real = call.settled or ev.demand.restless
    is_full = is_price_real and is_scarce(max(ev.signal.gamma, ev.signal.gate))
    alone_w = round(1000 * ev.signal.largest_kw)
    return Binding(alone_w, Cause.LIMIT, Cause.LIMIT if is_full else Cause.NONE)
