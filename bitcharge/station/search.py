"""One search for the best allocation, among EVs that answer the same signal in the same way.

1. Find the price at which the requests just fit. With concave payoffs that is the optimum.
2. It may end at a jump instead: an EV that cannot start small comes on, and the sum leaps over the
   capacity. The gap below the jump can be used in two ways, and both are tried.
   - Squeeze: the marginal EV stays on, and the price rises until the others have made room.
   - Fill: it steps aside, smaller EVs come on if they fit, and the price falls.
3. A rational EV values each kW that it takes or gives up at the price at which it did so. So the
   area under the sums shows which way is worth more, without any single EV's figures.
"""

import math
from collections.abc import Callable, Generator
from itertools import pairwise
from typing import NamedTuple, TypeAlias, TypeVar

from bitcharge.common.units import MAX_RATE_KW
from bitcharge.station.bisection import FREE, HIGHEST, LOWEST, Bisection, Probe

UNUSED_SHARE = 2e-4
"""A search may leave this much of the capacity unused."""
UNUSED_SHARE_AT_JUMP = 8e-4
SIZE_WIDTH = 2.0**-24


class Terms(NamedTuple):
    """The part of a signal that a search chooses."""

    gamma: float
    gate: float
    small_kw: float = 0.0
    small_gate: float = 0.0
    largest_kw: float = MAX_RATE_KW


class Answer(NamedTuple):
    terms: Terms
    request_w: int


Result = TypeVar("Result")
Rounds: TypeAlias = Generator[Terms, int, Result]
"""Yields the terms of each round, and is sent the sum of that round's requests."""


def _mean_price(first: float, second: float) -> float:
    """The mean price between two positions, if the sum moves evenly from one to the other."""
    low, high = sorted((max(first, LOWEST), max(second, LOWEST)))
    return math.exp(low) if low == high else (math.exp(high) - math.exp(low)) / (high - low)


def _worth(probes: list[Probe], low: float, high: float) -> float:
    """What the power that is asked for at position `low`, but not at `high`, is worth."""
    between = sorted(probe for probe in probes if low <= probe.position <= high)
    return sum(
        (cheap.request_w - dear.request_w) * _mean_price(cheap.position, dear.position)
        for cheap, dear in pairwise(between)
    )


class Search:
    """Remembers where each stage ended, so that the next search starts there."""

    def __init__(self) -> None:
        self._guesses: dict[str, list[float]] = {}
        self._last_price: list[float] = []
        self._last_choice: tuple[tuple[Answer, Answer], Answer] | None = None
        self._capacity_w = 0

    def opening(self) -> Terms:
        """The terms of a search's first round, which do not depend on the capacity."""
        gamma = math.exp(self._last_price[0]) if self._last_price else 0.0
        return Terms(gamma, gamma)

    def run(self, capacity_w: int, opening_w: int) -> Rounds[Answer]:
        """Go on from the opening round. The answer exceeds the capacity only if every price does."""
        self._capacity_w = capacity_w
        opening = Probe(self._last_price[0] if self._last_price else FREE, opening_w)
        answer = yield from self._run(opening)
        gamma = answer.terms.gamma
        self._last_price = [self._positions[gamma]] if gamma else []
        return answer

    def _run(self, opening: Probe) -> Rounds[Answer]:
        largest_kw = MAX_RATE_KW

        def terms(price: float) -> Terms:
            return Terms(price, price, largest_kw=largest_kw)

        self._positions: dict[float, float] = {math.exp(opening.position): opening.position}
        found = yield from self._bisect("price", terms, [opening])
        jump = self._jump(found)
        if jump and jump[0].request_w - jump[1].request_w > self._capacity_w:
            # That may be an EV that could not fit even alone. It must not hide those behind it.
            largest_kw = min(self._capacity_w / 1000, MAX_RATE_KW)
            found = yield from self._bisect("price without giants", terms, [], found.ends)
            jump = self._jump(found)
        if jump is None:
            end = found.clear or found.probes[-1]
            return Answer(terms(math.exp(end.position)), end.request_w)
        over, clear = jump
        filled, fill_worth = yield from self._fill(clear, terms(math.exp(clear.position)))
        at_jump = terms(math.exp(over.position))
        jump_worth = (over.request_w - clear.request_w) * at_jump.gamma
        # Even a poor share of a sigmoid's rise is better than an idle site.
        budget = jump_worth - fill_worth if filled.request_w else math.inf
        squeezed, cost = yield from self._squeeze(over, at_jump, budget)
        if squeezed is None:
            return filled
        # The estimates depend on where the rounds fell, so a close call is not made twice.
        if self._last_choice is None or self._last_choice[0] != (filled, squeezed):
            self._last_choice = (filled, squeezed), squeezed if cost < budget else filled
        return self._last_choice[1]

    def _squeeze(
        self, over: Probe, base: Terms, budget: float
    ) -> Rounds[tuple[Answer | None, float]]:
        """Raise the price with the marginal EV held on. Gives the answer, and what it costs."""
        if (yield base._replace(gamma=math.exp(HIGHEST))) > self._capacity_w:
            return None, math.inf

        def hopeless(found: Bisection) -> bool:
            still = found.over or over
            return (still.request_w - self._capacity_w) * math.exp(still.position) > budget

        found = yield from self._bisect(
            "squeeze", lambda price: base._replace(gamma=price), [over], stop=hopeless
        )
        if found.clear is None or hopeless(found):
            return None, math.inf
        position, request_w = found.clear
        cost = _worth(found.probes, over.position, position)
        return Answer(base._replace(gamma=math.exp(position)), request_w), cost

    def _fill(self, clear: Probe, base: Terms) -> Rounds[tuple[Answer, float]]:
        """Lower the price with the marginal EV kept off. Gives the answer, and what it gains."""
        base = base._replace(small_kw=(yield from self._small_enough(clear, base)))

        def open_terms(price: float) -> Terms:
            return base._replace(gamma=price, small_gate=price)

        found = yield from self._bisect("fill", open_terms, [clear])
        end = found.clear or clear
        terms, worth = open_terms(math.exp(end.position)), _worth(found.probes, end[0], clear[0])
        if base.small_kw and self._jump(found):
            # A small EV no longer fits, now that the others have grown. They can have the rest.
            closed = terms
            found = yield from self._bisect("rest", lambda p: closed._replace(gamma=p), [end])
            start, end = end, found.clear or end
            terms = closed._replace(gamma=math.exp(end.position))
            worth += _worth(found.probes, end.position, start.position)
        return Answer(terms, end.request_w), worth

    def _small_enough(self, clear: Probe, base: Terms) -> Rounds[float]:
        """The entry rate below which all the EVs that are off fit into the gap together."""

        def nothing_more_fits(found: Bisection) -> bool:
            if found.clear is None:
                return False
            gap_w = self._capacity_w - found.clear.request_w
            too_close = found.over and found.clear.position - found.over.position < SIZE_WIDTH
            return bool(too_close) or 1000 * math.exp(-found.clear.position) >= gap_w

        # The marginal EV is off and does not fit, so a limit that admits everyone is exceeded.
        everyone = Probe(FREE, self._capacity_w + 1)
        found = Bisection(self._capacity_w, self._guesses.get("size", []), [everyone])
        while not nothing_more_fits(found) and (position := found.next_position()) is not None:
            request_w = yield base._replace(small_kw=math.exp(-position))
            found.record(Probe(position, request_w))
        self._guesses["size"] = found.ends
        if found.clear is None or found.clear.request_w == clear.request_w:
            return 0.0
        return math.exp(-found.clear.position)

    def _bisect(
        self,
        stage: str,
        terms: Callable[[float], Terms],
        known: list[Probe],
        first_guesses: list[float] | None = None,
        stop: Callable[[Bisection], bool] | None = None,
    ) -> Rounds[Bisection]:
        guesses = self._guesses.get(stage) or first_guesses or []
        found = Bisection(self._capacity_w, guesses, known)
        while not (self._full(found, UNUSED_SHARE) or found.at_jump or (stop and stop(found))):
            position = found.next_position()
            if position is None:
                break
            self._positions[math.exp(position)] = position
            found.record(Probe(position, (yield terms(math.exp(position)))))
        # When everything fits, the last price that was needed is still the best guess.
        if found.over or stage != "price":
            self._guesses[stage] = found.ends
        return found

    def _full(self, found: Bisection, unused_share: float) -> bool:
        enough_w = self._capacity_w * (1 - unused_share)
        return found.clear is not None and found.clear.request_w >= enough_w

    def _jump(self, found: Bisection) -> tuple[Probe, Probe] | None:
        """The two sides of the jump at which a stage ended, if it left a gap worth filling."""
        if found.over and found.clear and found.at_jump:
            return None if self._full(found, UNUSED_SHARE_AT_JUMP) else (found.over, found.clear)
        return None
