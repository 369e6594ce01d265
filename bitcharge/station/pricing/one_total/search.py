"""One search for the best allocation, among EVs that answer the same signal in the same way.

1. Find the price at which the requests just fit. With concave payoffs that is the optimum.
2. It may end at a jump instead: an EV that cannot start small comes on, and the sum leaps over the
   capacity. The gap below the jump can be used in two ways, and both are tried.
   - Squeeze: the marginal EV stays on, and the price rises until the others have made room.
   - Fill: it steps aside, smaller EVs come on if they fit, and the price falls.
3. A rational EV values each kW that it takes or gives up at the price at which it did so. Adding up
   price times change of the sum thus gives each way's worth, without any single EV's figures.
"""

import math
from collections.abc import Callable, Generator
from itertools import pairwise
from typing import NamedTuple, TypeAlias

from bitcharge.common.units import MAX_RATE_KW
from bitcharge.station.pricing.one_total.bisection import FREE, Bisection, Probe
from bitcharge.station.pricing.terms import (
    HIGHEST_PRICE,
    LARGEST_EXACT_SITE_W,
    LOWEST_POSITION,
    ROUNDING_WIDTH,
    Result,
    Terms,
)

UNUSED_SHARE = 2e-4
"""A search may leave this much of the capacity unused."""
UNUSED_SHARE_AT_JUMP = 8e-4
"""Looser, since a search that meets a jump has spent many rounds already."""
JUMP_WIDTH = 2.0**-13
"""Of ln Gamma. EVs whose entry prices are closer than this are told apart later, by size."""
FILL_WIDTH = 2.0**-8
"""Coarser, since a tie between the small EVs that fill a gap is not worth many rounds."""
SIZE_WIDTH = 2.0**-24
"""Of the logarithm of an entry rate. EVs that are closer than this are not told apart."""
LAST_WATTS_STEP = 2.0**-8
"""Of ln Gamma. The hunt for the last watts begins this far below the price found."""
FRUITLESS_ROUNDS = 3
"""It ends after so many rounds in a row that show no new sum."""


class Answer(NamedTuple):
    terms: Terms
    probe: Probe


TotalRounds: TypeAlias = Generator[Terms, int, Result]
"""Yields the terms of each round, and is sent the sum of that round's requests."""


def _mean_price(first: float, second: float) -> float:
    """The mean price between two positions, if the sum moves evenly from one to the other."""
    low, high = sorted((max(first, LOWEST_POSITION), max(second, LOWEST_POSITION)))
    return math.exp(low) if low == high else (math.exp(high) - math.exp(low)) / (high - low)


def _worth(probes: list[Probe], low: Probe, high: Probe) -> float:
    """What the power that is asked for at `low`, but not at `high`, is worth."""
    between = sorted(probe for probe in probes if low.position <= probe.position <= high.position)
    return sum(
        (cheap.request_w - dear.request_w) * _mean_price(cheap.position, dear.position)
        for cheap, dear in pairwise(between)
    )


class OneTotalSearch:
    """Remembers where each stage ended, so that the next search starts there."""

    def __init__(self, to_the_watt: bool) -> None:
        self._to_the_watt = to_the_watt
        self._guesses: dict[str, list[float]] = {}
        self._last = Probe(FREE, 0)
        self._last_capacity_w = 0
        self._squeezed_at: dict[tuple[Probe, Answer], bool] = {}
        """The last jump with its filled answer, and whether the squeeze won there."""
        self._capacity_w = 0

    def opening(self) -> Terms:
        """The terms of a search's first round, which do not depend on the capacity."""
        gamma = self._last.price
        return Terms(gamma, gamma)

    def run(self, capacity_w: int, opening_w: int) -> TotalRounds[Answer]:
        """Go on from the opening round. The answer is exceeded only if every price is."""
        self._capacity_w = capacity_w
        opening = Probe(self._last.position, opening_w)
        unchanged = (opening, capacity_w) == (self._last, self._last_capacity_w)
        if unchanged and self._nearly_full(opening):
            return Answer(self.opening(), opening)
        answer = yield from self._find(opening)
        if self._to_the_watt and capacity_w <= LARGEST_EXACT_SITE_W:
            answer = yield from self._last_watts(answer)
        self._last = answer.probe
        self._last_capacity_w = capacity_w
        return answer

    def _find(self, opening: Probe) -> TotalRounds[Answer]:
        largest_kw = MAX_RATE_KW

        def terms(price: float) -> Terms:
            return Terms(price, price, largest_kw=largest_kw)

        found = yield from self._bisect("price", terms, [opening], JUMP_WIDTH)
        jump = self._jump(found)
        if jump and found.jump_w > self._capacity_w:
            # That may be an EV that could not fit even alone. It must not hide those behind it.
            largest_kw = min(self._capacity_w / 1000, MAX_RATE_KW)
            self._guesses.setdefault("without giants", found.ends)
            found = yield from self._bisect("without giants", terms, [], JUMP_WIDTH)
            jump = self._jump(found)
        if jump:
            return (yield from self._use_gap(*jump, terms))
        end = found.clear or found.probes[-1]
        return Answer(terms(end.price), end)

    def _last_watts(self, answer: Answer) -> TotalRounds[Answer]:
        """A wallbox rounds down to its step of current, so one watt short can cost an ampere."""
        if not self._nearly_full(answer.probe):
            return answer
        guess = answer.probe.position - LAST_WATTS_STEP
        found = Bisection(self._capacity_w, [guess], [answer.probe])
        sums_w = {answer.probe.request_w}
        fruitless = 0
        while not self._full(found, 0.0) and fruitless < FRUITLESS_ROUNDS:
            position = found.advance()
            if position is None:
                break
            request_w = yield answer.terms._replace(gamma=math.exp(position))
            found.record(Probe(position, request_w))
            fruitless = fruitless + 1 if request_w in sums_w else 0
            sums_w.add(request_w)
        end = found.clear or answer.probe
        return Answer(answer.terms._replace(gamma=end.price), end)

    def _use_gap(
        self, over: Probe, clear: Probe, terms: Callable[[float], Terms]
    ) -> TotalRounds[Answer]:
        """Fill, and then squeeze unless that costs more than it gains over filling."""
        filled, fill_worth = yield from self._fill(clear, terms(clear.price))
        budget = (over.request_w - clear.request_w) * over.price - fill_worth
        # The worths are estimates, so the same jump keeps its decision, or grants would flap.
        before = self._squeezed_at.get((over, filled))
        if before is False:
            return filled
        # If filling leaves the site idle, any squeeze is better.
        if before or filled.probe.request_w == 0:
            budget = math.inf
        squeezed = yield from self._squeeze(over, terms(over.price), budget)
        self._squeezed_at = {(over, filled): squeezed is not None}
        return squeezed or filled

    def _squeeze(self, over: Probe, base: Terms, budget: float) -> TotalRounds[Answer | None]:
        """Raise the price with the marginal EV held on, unless that costs more than `budget`."""

        def terms(price: float) -> Terms:
            return base._replace(gamma=price)

        def hopeless(found: Bisection) -> bool:
            dearest = found.over or over
            still_to_pay = (dearest.request_w - self._capacity_w) * dearest.price
            return _worth(found.probes, over, dearest) + still_to_pay > budget

        minimums_w = yield terms(HIGHEST_PRICE)
        if minimums_w > self._capacity_w:
            return None
        found = yield from self._bisect("squeeze", terms, [over], ROUNDING_WIDTH, hopeless)
        if found.clear is None or _worth(found.probes, over, found.clear) > budget:
            return None
        return Answer(terms(found.clear.price), found.clear)

    def _fill(self, clear: Probe, base: Terms) -> TotalRounds[tuple[Answer, float]]:
        """Lower the price with the marginal EV kept off. Gives the answer, and what it gains."""
        small_kw = yield from self._small_enough(clear, base)
        base = base._replace(small_kw=small_kw)

        def terms(price: float) -> Terms:
            return base._replace(gamma=price, small_gate=price)

        width = FILL_WIDTH if base.small_kw else ROUNDING_WIDTH
        found = yield from self._bisect("fill", terms, [clear], width)
        end = found.clear or clear
        worth = _worth(found.probes, end, clear)
        if not (base.small_kw and self._jump(found, width)):
            return Answer(terms(end.price), end), worth

        # A small EV no longer fits, now that the others have grown. They can have the rest.
        def closed(price: float) -> Terms:
            return terms(end.price)._replace(gamma=price)

        found = yield from self._bisect("rest", closed, [end], ROUNDING_WIDTH)
        last = found.clear or end
        return Answer(closed(last.price), last), worth + _worth(found.probes, last, end)

    def _small_enough(self, clear: Probe, base: Terms) -> TotalRounds[float]:
        """The entry rate below which all the EVs that are off fit into the gap together.

        Here a position is minus the logarithm of that rate.
        """

        def nothing_more_fits(found: Bisection) -> bool:
            if found.clear is None:
                return False
            limit_w = 1000 / found.clear.price
            # Every EV still off is larger than the limit, so a smaller leap is a single EV.
            single = found.width < math.inf and found.jump_w < 2 * limit_w
            gap_w = self._capacity_w - found.clear.request_w
            return single or limit_w >= gap_w or found.width < SIZE_WIDTH

        # The marginal EV is off and does not fit, so a limit that admits everyone is exceeded.
        everyone = Probe(FREE, self._capacity_w + 1)
        found = Bisection(self._capacity_w, self._guesses.get("size", []), [everyone])
        while not nothing_more_fits(found):
            position = found.advance()
            if position is None:
                break
            request_w = yield base._replace(small_kw=1 / math.exp(position))
            found.record(Probe(position, request_w))
        self._guesses["size"] = found.ends
        if found.clear is None or found.clear.request_w == clear.request_w:
            return 0.0
        return 1 / found.clear.price

    def _bisect(
        self,
        stage: str,
        terms: Callable[[float], Terms],
        known: list[Probe],
        width: float,
        give_up: Callable[[Bisection], bool] = lambda _: False,
    ) -> TotalRounds[Bisection]:
        unused_share = UNUSED_SHARE if stage == "price" else UNUSED_SHARE_AT_JUMP
        aim_w = self._capacity_w * (1 - unused_share / 2) if stage == "price" else None
        found = Bisection(self._capacity_w, self._guesses.get(stage, []), known, aim_w)
        while not (self._full(found, unused_share) or found.at_jump(width) or give_up(found)):
            position = found.advance()
            if position is None:
                break
            request_w = yield terms(math.exp(position))
            found.record(Probe(position, request_w))
        # When everything fits, the last price that was needed is still the best guess.
        if found.over or stage != "price":
            self._guesses[stage] = found.ends
        return found

    def _nearly_full(self, probe: Probe) -> bool:
        return 0 <= self._capacity_w - probe.request_w <= self._capacity_w * UNUSED_SHARE_AT_JUMP

    def _full(self, found: Bisection, unused_share: float) -> bool:
        enough_w = self._capacity_w * (1 - unused_share)
        return found.clear is not None and found.clear.request_w >= enough_w

    def _jump(self, found: Bisection, width: float = JUMP_WIDTH) -> tuple[Probe, Probe] | None:
        """The two sides of the jump at which a stage ended, if it left a gap worth filling."""
        if found.over and found.clear and found.at_jump(width):
            return None if self._nearly_full(found.clear) else (found.over, found.clear)
        return None
