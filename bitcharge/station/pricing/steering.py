"""Steers Gamma, and says which rounds become grants. It sees only sums."""

import math
from collections.abc import Mapping

from bitcharge.common.site.loads import Shape
from bitcharge.common.site.wiring import ONE_TOTAL, Limit, Limits, Loads, Site
from bitcharge.common.units import MAX_RATE_KW
from bitcharge.common.wire.signal import Signal
from bitcharge.station.pricing.bisection import HIGHEST, LOWEST
from bitcharge.station.pricing.search import UNUSED_SHARE, Answer, Rounds, Search, Terms

SHARP_DROP = 0.98
"""A search outlasts smaller drops of capacity, or a wavering meter would never let it finish."""
LONGEST_STEP, SHORTEST_STEP = 1.0, 0.015
RUN_OF_BITS = 5
"""Shorter runs of equal bits are part of AIMD's sawtooth, and no sign of a wrong price."""


class Tracker:
    """Keeps Gamma where the bit is set in half of the rounds, for EVs that never hold still."""

    def __init__(self, gamma: float) -> None:
        self._position = math.log(gamma) if gamma else 0.0
        self._step = LONGEST_STEP
        self._last, self._repeats = False, 0
        self._last_w, self._saw_giant = 0, False

    def next_terms(self, request_w: int, capacity_w: int) -> Terms:
        gamma = self._next_gamma(request_w > capacity_w)
        # As in a search, a leap of more than the capacity may be an EV that can never fit.
        self._saw_giant |= request_w - self._last_w > capacity_w
        self._last_w = request_w
        largest_kw = min(capacity_w / 1000, MAX_RATE_KW) if self._saw_giant else MAX_RATE_KW
        return Terms(gamma, gamma, largest_kw=largest_kw)

    def _next_gamma(self, exceeded: bool) -> float:
        self._repeats = self._repeats + 1 if exceeded == self._last else 1
        self._last = exceeded
        if self._repeats == 1:
            self._step = max(self._step / 2, SHORTEST_STEP)
        elif self._repeats >= RUN_OF_BITS:
            self._step = min(self._step * 2, LONGEST_STEP)
        moved = self._position + (self._step if exceeded else -self._step)
        self._position = min(max(moved, LOWEST), HIGHEST)
        return math.exp(self._position) if self._position > LOWEST else 0.0


class Steering:
    """Broadcast `signal`, pass that round's sum to `observe`, and repeat."""

    def __init__(self, site: Site = ONE_TOTAL, to_the_watt: bool = False) -> None:
        """`to_the_watt` spends about ten more rounds, on a small site, to leave nothing unused."""
        self._site = site
        self._limits: Limits = {}
        self._search = Search(to_the_watt)
        self._tracker: Tracker | None = None
        self._rounds: Rounds[Answer] | None = None
        self._answer: Answer | None = None
        self._capacity_w = 0
        self.settled = False
        """Whether the grants are final for this fleet and capacity, so rounds can slow down."""
        self.signal = Signal(0.0, exceeded=False, search=0)
        self._ask(self._search.opening(), exceeded=False)

    def signals(self, circuit: str) -> Mapping[Shape, Signal]:
        """This round's signal for each shape of car in the circuit's own bays."""
        return dict.fromkeys(self._site.shapes[circuit], self.signal)

    @property
    def prices(self) -> Mapping[Limit, float]:
        """What a kW of each limit costs. It is 0 for a limit that holds nobody back."""
        return dict.fromkeys(self._limits, self.signal.gamma)

    def restart(self) -> None:
        """The fleet or its needs have changed. A change of capacity is noticed without this."""
        self.settled, self._rounds, self._answer = False, None, None
        self.signal = self.signal._replace(search=self.signal.search + 1)
        if self._tracker is None:
            self._ask(self._search.opening(), self.signal.exceeded)

    def observe(self, requests: Loads, limits: Limits, restless: bool) -> bool:
        """Take in a complete round, and say whether its requests become the grants.

        Without restless EVs that is only so for the answer of a search, since the prices on the way
        would switch cars off and on. That answer exceeds the capacity only if every price does.
        """
        self._limits, totals, capacity_w = limits, self._site.totals(requests), max(limits.values())
        # Every limit is scaled to the largest, and the fullest stands for them all.
        request_w = max(
            math.ceil(limit.used_w(totals[limit.circuit]) * (capacity_w + 1) / (most_w + 1))
            for limit, most_w in limits.items()
        )
        exceeded = request_w > capacity_w
        if restless:
            self._tracker = self._tracker or Tracker(self.signal.gamma)
            self.settled = False
            self._ask(self._tracker.next_terms(request_w, capacity_w), exceeded)
            return not exceeded
        if exceeded != self.signal.exceeded:
            self.signal = self.signal._replace(exceeded=exceeded)
        if self._tracker is not None or self._outdated(request_w, capacity_w):
            self._tracker = None
            self.restart()
            return False
        if self.settled:
            return False
        if self._answer is None and not self._advance(request_w, capacity_w):
            return False
        return self._conclude(request_w, capacity_w)

    def _outdated(self, request_w: int, capacity_w: int) -> bool:
        if self.settled and self._answer:
            if request_w != self._answer.probe.request_w:
                return True
            if capacity_w == self._capacity_w:
                return False
            # A rise matters only if somebody is being held back.
            wanted = self._answer.terms != Terms(gamma=0.0, gate=0.0)
            risen = capacity_w > self._capacity_w * (1 + UNUSED_SHARE)
            return request_w > capacity_w or (wanted and risen)
        return self._rounds is not None and capacity_w < SHARP_DROP * self._capacity_w

    def _advance(self, request_w: int, capacity_w: int) -> bool:
        """Take the search one round on. True if the round just closed was its answer."""
        asked = self.signal
        try:
            if self._rounds is None:
                self._capacity_w = capacity_w
                self._rounds = self._search.run(capacity_w, request_w)
                terms = next(self._rounds)
            else:
                terms = self._rounds.send(request_w)
        except StopIteration as end:
            self._answer = end.value
            terms = end.value.terms
        self._ask(terms, asked.exceeded)
        return self._answer is not None and self.signal == asked

    def _conclude(self, request_w: int, capacity_w: int) -> bool:
        if request_w > capacity_w and self.signal.gamma < math.exp(HIGHEST):
            self.restart()
            return False
        self.settled = True
        return True

    def _ask(self, terms: Terms, exceeded: bool) -> None:
        self.signal = Signal(terms.gamma, exceeded, self.signal.search, *terms[1:])
