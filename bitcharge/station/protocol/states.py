"""What the last round left the station doing, and so how soon the next one follows."""

import math
from collections.abc import Iterable
from enum import Enum, auto

from bitcharge.common.site.loads import Load, larger, plus
from bitcharge.common.site.wiring import Loads
from bitcharge.station.pricing.allocator import Allocator, Sums
from bitcharge.station.protocol.account import Account


class State(Enum):
    EMPTY = auto()
    """No EV is in any roster. A hello takes the place of a round."""
    REGROUPING = auto()
    """A roster has changed, or a round went unanswered."""
    FAULTY = auto()
    """The reports do not add up."""
    WAITING = auto()
    """Leases of unknown size may still run, so nobody is raised."""
    MOVING = auto()
    """A search, or the lowerings and raises that follow it."""
    WANDERING = auto()
    """AIMD rules have come near their balance, where they never rest."""
    FOLLOWING = auto()
    """The allocation stands, and raises wait for chargers to follow its lowerings."""
    SETTLED = auto()


BUSY_INTERVAL_S = 0.05
# Under a cut, quick rounds let the cars stop one at a time.
CUTTING_INTERVAL_S = 0.01

INTERVAL_S = {
    State.EMPTY: 0.25,
    State.REGROUPING: 0.0,
    State.FAULTY: BUSY_INTERVAL_S,
    State.WAITING: math.inf,
    State.MOVING: 0.0,
    State.WANDERING: BUSY_INTERVAL_S,
    State.FOLLOWING: 4 * BUSY_INTERVAL_S,
    State.SETTLED: math.inf,
}
"""From one round's start to the next. It is never longer than the idle interval."""


def more_urgent(first: State, second: State) -> State:
    """The one after which the next round follows sooner."""
    return min(first, second, key=INTERVAL_S.__getitem__)


def sums_of(accounts: dict[str, Account], fixed: Loads, in_excess: bool, disturbed: bool) -> Sums:
    """What pricing needs to know of the circuits that have reported, with `fixed` requests."""
    totals = {name: each.basis.total for name, each in accounts.items() if each.basis.total}
    lingering = any(total.held != total.grant for total in totals.values())
    blocked = any(_is_blocked(accounts[name], total.claim) for name, total in totals.items())
    requests = {name: total.request for name, total in totals.items()}
    for name, load in fixed.items():
        requests[name] = plus(requests[name], load) if name in requests else load
    return Sums(
        requests=requests,
        restless=any(total.restless[0] for total in totals.values()),
        stale=any(total.stale[0] for total in totals.values()),
        chargers_lag=lingering and blocked and not in_excess,
        disturbed=disturbed,
    )


def after_reports(accounts: Iterable[Account], allocator: Allocator, is_adopted: bool) -> State:
    """The state in which a round leaves the circuits that report."""
    totals = [(each, each.basis.total) for each in accounts if each.basis.total]
    rising = any(larger(each.granted, total.held) != total.held for each, total in totals)
    # A car rises only if all its parts may. Such a wait can be long, so it does not hurry rounds.
    blocked = any(_is_blocked(each, total.claim) for each, total in totals)
    if (rising and not blocked) or allocator.hurried:
        return State.MOVING
    if not allocator.settled:
        return State.WANDERING
    if is_adopted or allocator.is_asked_to_search:
        return State.MOVING
    in_force = all(total.claim == total.grant for _, total in totals)
    return State.SETTLED if in_force and not blocked else State.FOLLOWING


def after_shares(accounts: Iterable[Account]) -> State:
    """The state in which a round leaves the circuits whose equal shares have not changed."""
    blocked = any(_is_blocked(each, each.basis.claim) or not each.raised for each in accounts)
    return State.FOLLOWING if blocked else State.SETTLED


def _is_blocked(account: Account, claim: Load) -> bool:
    """Whether the claim has a part on which the account allows no raise."""
    return any(part_w and not account.raised >> part & 1 for part, part_w in enumerate(claim))
