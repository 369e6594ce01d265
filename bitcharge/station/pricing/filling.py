"""From prices that are nearly right to requests that fit every limit, and leave no room unused.

Each group has a *level*, which is added to the logarithm of its price. The higher it is, the less
the group asks for, and more load never means less current. So a group that goes back to a level at
which everything fitted cannot make any limit worse, and all limits can be filled side by side.

A car whose minimum does not fit leaves a gap, which the others may be unable to use. If that costs
much, it is squeezed in instead, and the better of the two ways is kept.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

from bitcharge.station.pricing.appraisal import gain
from bitcharge.station.pricing.bisection import HIGHEST, LOWEST
from bitcharge.station.pricing.demands import LEAST_PRICE
from bitcharge.station.pricing.network import Network, Rounds
from bitcharge.station.pricing.prices import SOFTNESS, Found
from bitcharge.station.pricing.search import LARGEST_EXACT_SITE_W, Terms

SPAN = HIGHEST - LOWEST
BOTTOM = -SPAN
"""The level of price 0."""
FIRST_STEP, GROWTH = 0.1, 6
RISE_MARGIN = 1.3
LONGEST_STRIDE = 6.0
"""After a longer step than this has changed nothing, price 0 is tried."""
MOST_ROUNDS, LAST_WATTS_ROUNDS = 30, 6
UNUSED_SHARE = 1e-3
"""Of each limit."""
FAR_LEVEL = 0.15
"""A rise beyond this may have passed over cars that are worth far more than the price."""
SQUEEZE = 2.0
"""The others' level may rise by this much to make room for a marginal car's minimum."""
LEAST_SHARE_ON = 0.15
"""A car that was on by less than this at the prices found starts off."""
NOTABLE_LOSS = 0.03
"""Of what the cars pay. A smaller loss to the gaps is not worth the rounds of a squeeze."""
SURE_SHARE = 0.94
"""Of a gap. Cars take themselves for up to 5% smaller to break ties, and must fit all the same."""
TIE_WIDTH, JUMP_WIDTH, ROUNDING_WIDTH = 2.0**-12, 2**-7, 2.0**-18

AtLevel: TypeAlias = Callable[[int, float], Terms]
"""The terms of a group at a level."""


def scaled(price: float, level: float) -> float:
    if level > 0:
        return min(max(price, math.exp(LOWEST)) * math.exp(min(level, SPAN)), math.exp(HIGHEST))
    return price * math.exp(level) if level > BOTTOM else 0.0


class _Stride:
    """How far one limit lets the levels of its groups fall in the next round. 0 is for good."""

    def __init__(self, step: float, room_w: float, enough_w: float) -> None:
        self.room_w, self._enough_w = room_w, enough_w
        self.step = step if room_w > enough_w else 0.0
        self.at_jump = False
        self._too_far, self._too_much_w, self._tries = math.inf, 0.0, 0

    def fitted(self, moved: float, room_w: float) -> None:
        taken_w, self.room_w = self.room_w - room_w, room_w
        wanted_w = room_w - self._enough_w / 2
        step = moved * wanted_w / taken_w if taken_w > 0 else math.inf
        self._too_far, self._tries = self._too_far - moved, self._tries + 1
        if self._too_far <= 1e-12:
            self._too_far = math.inf
        if self._too_far < math.inf:
            # It may have been too far only for cars that another limit has stopped since.
            share = max(wanted_w / (room_w + self._too_much_w), 0.5)
            step = self._too_far if self._tries > 2 else min(step, share * self._too_far)
        else:
            longest = max(GROWTH * self.step, FIRST_STEP)
            step = min(step, longest if self.step < LONGEST_STRIDE else 2 * SPAN)
        self.step = step if room_w > self._enough_w else 0.0

    def exceeded(self, moved: float, room_w: float, narrowest: float) -> None:
        share = (self.room_w - self._enough_w / 2) / max(self.room_w - room_w, 1e-9)
        if self._too_far < math.inf:
            share = min(max(share, 0.25), 0.5)
        self._too_far, self._too_much_w, self._tries = moved, -room_w, 0
        self.at_jump = moved <= narrowest
        self.step = 0.0 if self.at_jump else min(moved * min(share, 0.9), LONGEST_STRIDE)


class Filling:
    """The groups' levels under one way of turning levels into terms."""

    def __init__(self, network: Network, priced: Found, at_level: AtLevel) -> None:
        self._network = network
        self._priced = priced
        self._at_level = at_level
        self.levels = [0.0] * len(network.paths)
        self.rooms_w: list[float] = []
        self.terms = self._terms(self.levels)
        self.jumps: set[int] = set()
        """The limits at which the next car did not fit."""
        self.binding: set[int] = set()
        """Those, and the limits that are full."""
        self.gain = 0.0
        """How much more the requests are worth than at the prices found, as last appraised."""
        self._points = [priced.appraiser.found]
        """Of each round from that appraisal on."""
        self._asked: list[Terms] = []

    def _ask(self, terms: list[Terms]) -> Rounds[list[float]]:
        rooms_w = yield terms
        self._asked = list(terms)
        self._points.append(self._priced.appraiser.points(terms))
        return rooms_w

    def appraise(self) -> Rounds[None]:
        """Bring `gain` up to date."""
        if self._asked != self.terms:
            yield from self._ask(self.terms)
        self.gain += gain(self._points)
        self._points = self._points[-1:]

    def loss_of(self, group: int) -> float:
        return self._priced.appraiser.loss_of(group, self._points[-1])

    def _terms(self, levels: Sequence[float]) -> list[Terms]:
        return [self._at_level(group, level) for group, level in enumerate(levels)]

    def _slope_w(self, at: int, least_w: float) -> float:
        return max(self._priced.slopes_w[at], least_w, 1.0)

    def fit(self, most_w: Sequence[int], most_rises: float = math.inf) -> Rounds[None]:
        """Raise the groups of each limit that is exceeded, until none is or no price would help."""
        steps = [0.0] * len(most_w)
        rises = [0.0] * len(most_w)
        first_levels = self.levels
        while True:
            before_w = self.rooms_w
            self.rooms_w = yield from self._ask(self.terms)
            risen = False
            for at, room_w in enumerate(self.rooms_w):
                if room_w >= 0 or rises[at] >= 2 * SPAN:
                    continue
                if steps[at]:
                    needed = -2 * room_w / max(room_w - before_w[at], 1e-9)
                    steps[at] *= min(max(needed, 1.5), 4)
                else:
                    steps[at] = min(RISE_MARGIN * (1 - room_w) / self._slope_w(at, most_w[at]), 0.1)
                rises[at] = min(rises[at] + steps[at], 2 * SPAN)
                risen = True
            if not risen or not most_rises:
                return
            most_rises -= 1
            self.levels = self._raised(first_levels, rises)
            self.terms = self._terms(self.levels)

    def _raised(self, levels: Sequence[float], rises: Sequence[float]) -> list[float]:
        """The levels once the cheapest cars of each limit have risen by so much.

        The others pay the same amount more, and not the same factor. Or a car that pays a thousand
        times as much for another limit would be the one to give way here.
        """
        network, priced = self._network, self._priced
        extras = [
            paid * math.expm1(rise) for paid, rise in zip(priced.least_paid, rises, strict=True)
        ]
        raised = []
        for group, gamma in enumerate(network.gammas(priced.prices)):
            factors = [
                min(extras[at] * abs(weight) / max(gamma, LEAST_PRICE), math.expm1(rises[at]))
                for at, weight in network.phasors[group]
            ]
            raised.append(levels[group] + math.log1p(max(factors, default=0.0)))
        return raised

    def fill(
        self,
        enough_w: Sequence[float],
        narrowest: Callable[[float], float],
        bottom: float = BOTTOM,
        most_rounds: int = MOST_ROUNDS,
    ) -> Rounds[None]:
        """Lower each group until one of its limits is full or at a jump, or it pays nothing."""
        network = self._network
        strides = [
            _Stride((room_w - each_w / 2) / self._slope_w(at, room_w / FIRST_STEP), room_w, each_w)
            for at, (room_w, each_w) in enumerate(zip(self.rooms_w, enough_w, strict=True))
        ]
        for _ in range(most_rounds):
            moves = [
                min([max(level - bottom, 0.0), *(strides[at].step for at in path)]) if path else 0.0
                for level, path in zip(self.levels, network.paths, strict=True)
            ]
            if not any(moves):
                break
            tried = [
                self._at_level(group, self.levels[group] - move) if move else self.terms[group]
                for group, move in enumerate(moves)
            ]
            rooms_w = yield from self._ask(tried)
            over = [at for at, room_w in enumerate(rooms_w) if room_w < 0]
            undone = {group for at in over for group in network.members[at] if moves[group]}
            for stride, room_w, members in zip(strides, rooms_w, network.members, strict=True):
                if not (moved := max([moves[group] for group in members], default=0.0)):
                    continue
                if room_w < 0:
                    stride.exceeded(moved, room_w, narrowest(stride.room_w))
                elif undone.isdisjoint(members):
                    stride.fitted(moved, room_w)
            for group, move in enumerate(moves):
                if group not in undone:
                    self.levels[group], self.terms[group] = self.levels[group] - move, tried[group]
        self.rooms_w = [stride.room_w for stride in strides]
        self.jumps = {at for at, stride in enumerate(strides) if stride.at_jump}
        self.binding |= {at for at, stride in enumerate(strides) if not stride.step}

    def then(self, at_level: Callable[[int, Terms, float], Terms]) -> "Filling":
        """Go on from these terms, with levels that change them in another way."""
        terms = self.terms
        following = Filling(
            self._network, self._priced, lambda group, level: at_level(group, terms[group], level)
        )
        following.rooms_w, following.binding = self.rooms_w, set(self.binding)
        following.gain = self.gain
        following._asked = self._asked
        following._points = list(self._points)
        return following


def _with_small_cars(gaps_kw: Sequence[float], group: int, terms: Terms, level: float) -> Terms:
    """The gate falls only for cars whose minimum fits into their group's gap."""
    fixed = _with_gates_fixed(group, terms, level)
    return fixed._replace(small_kw=gaps_kw[group], small_gate=scaled(terms.gate, level))


def _with_gates_fixed(_group: int, terms: Terms, level: float) -> Terms:
    gamma, gate = scaled(terms.gamma, level), scaled(terms.gate, max(level, 0.0))
    return Terms(gamma, gate, terms.small_kw, scaled(terms.small_gate, max(level, 0.0)), *terms[4:])


def allocate(
    network: Network,
    priced: Found,
    most_w: Sequence[int],
    least_w: int,
    to_the_watt: bool,
) -> Rounds[Filling]:
    """`least_w` is about the least that a car's minimum puts on a limit."""
    gammas, largest_kw = network.gammas(priced.prices), network.most_kw(most_w)
    enough_w = [UNUSED_SHARE * each_w for each_w in most_w]

    def narrowest(room_w: float) -> float:
        return TIE_WIDTH if room_w > 0.85 * least_w else JUMP_WIDTH

    def up_to_jumps(held_on: int | None) -> Rounds[Filling]:
        """The marginal cars of the group that is `held_on` stay on while its level rises."""

        def at_level(group: int, level: float) -> Terms:
            lag = min(max(level, 0.0), SQUEEZE) if group == held_on else 0.0
            gamma = scaled(gammas[group], level)
            gate = scaled(gammas[group], level - lag + LEAST_SHARE_ON * SOFTNESS) if gamma else 0.0
            return Terms(gamma, gate, 0.0, 0.0, largest_kw[group], SOFTNESS)

        filling = Filling(network, priced, at_level)
        yield from filling.fit(most_w)
        if max(filling.levels) > FAR_LEVEL:
            # Those that were raised too far come back first, before cheaper cars take their room.
            yield from filling.fill(enough_w, narrowest, bottom=0.0)
        yield from filling.fill(enough_w, narrowest)
        return filling

    def with_gaps_used(filling: Filling) -> Rounds[Filling]:
        """Smaller cars, and those that are on, take what is left. Each stage is appraised."""
        yield from filling.appraise()
        if any(filling.rooms_w[at] >= least_w for at in filling.jumps):
            gaps_w = [
                max(SURE_SHARE * each_w, min(each_w, least_w + 1)) for each_w in filling.rooms_w
            ]
            filling = filling.then(partial(_with_small_cars, network.most_kw(gaps_w)))
            yield from filling.fill(enough_w, narrowest)
            yield from filling.appraise()
        if filling.jumps:
            filling = filling.then(_with_gates_fixed)
            yield from filling.fill(enough_w, lambda _: ROUNDING_WIDTH)
            yield from filling.appraise()
        return filling

    found = yield from up_to_jumps(held_on=None)
    # Only a group that had to rise has lost cars that could have been held on.
    risen = [group for group, level in enumerate(found.levels) if level > 0]
    if found.jumps:
        found = yield from with_gaps_used(found)
    if risen and found.gain < -NOTABLE_LOSS * priced.appraiser.paid:
        squeezed = yield from up_to_jumps(held_on=max(risen, key=found.loss_of))
        squeezed = yield from with_gaps_used(squeezed)
        if squeezed.gain > found.gain and min(squeezed.rooms_w) >= 0:
            found = squeezed
    if to_the_watt:
        # A wallbox rounds down to its step of current, so one watt short can cost an ampere.
        # On three phases, that is a third of a watt on each line.
        exact_w = [0.3 if 3 * w <= LARGEST_EXACT_SITE_W else UNUSED_SHARE * w for w in most_w]
        found = found.then(_with_gates_fixed)
        yield from found.fill(exact_w, lambda _: 0.0, most_rounds=LAST_WATTS_ROUNDS)
    return found
