"""Moves the groups' prices up until the requests fit, and down until the limits are full.

Each group has a *level*, which is added to the logarithm of its price. The higher it is, the less
the group asks for, and more load never means less current. So a group that goes back to a level at
which everything fitted cannot make any limit worse, and all limits can be filled side by side.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

from bitcharge.station.pricing.many_limits.appraisal import Purchase, gain
from bitcharge.station.pricing.many_limits.prices import Priced
from bitcharge.station.pricing.network import Network, Rounds
from bitcharge.station.pricing.terms import (
    HIGHEST_POSITION,
    HIGHEST_PRICE,
    LOWEST_POSITION,
    LOWEST_PRICE,
    Terms,
)

SPAN = HIGHEST_POSITION - LOWEST_POSITION
FREE_LEVEL = -SPAN
"""The level of price 0."""
FIRST_STEP = 0.1
"""The most by which a level first rises or falls."""
FALL_GROWTH = 6
"""While the requests fit, each fall may be this many times the last."""
LONGEST_FALL = 6.0
"""After a longer fall than this has changed nothing, price 0 is tried."""
RISE_MARGIN = 1.3
"""A first rise is this many times what the slope calls for, so that one is usually enough."""
LEAST_RISE_GROWTH = 1.5
MOST_RISE_GROWTH = 4
MOST_FILL_ROUNDS = 30

AtLevel: TypeAlias = Callable[[int, float], Terms]
"""The terms of a group at a level."""


def scaled(price: float, level: float) -> float:
    if level > 0:
        return min(max(price, LOWEST_PRICE) * math.exp(min(level, SPAN)), HIGHEST_PRICE)
    return price * math.exp(level) if level > FREE_LEVEL else 0.0


class _Descent:
    """How far one limit lets the levels of its groups fall, round by round."""

    def __init__(self, step: float, room_w: float, enough_w: float) -> None:
        """It is full with `enough_w` of room or less, and aims for half of that."""
        self.room_w = room_w
        """In the last round that fitted."""
        self.step = step if room_w > enough_w else 0.0
        """The next fall. A step of 0 means that this limit is finished."""
        self.at_jump = False
        self._enough_w = enough_w
        self._too_far = math.inf
        """A fall from the present levels that is known to exceed the limit."""
        self._excess_w = 0.0
        """By how much that fall exceeded it."""
        self._fits_since_excess = 0

    def fitted(self, moved: float, room_w: float) -> None:
        taken_w = self.room_w - room_w
        self.room_w = room_w
        wanted_w = room_w - self._enough_w / 2
        step = moved * wanted_w / taken_w if taken_w > 0 else math.inf
        self._fits_since_excess += 1
        self._too_far -= moved
        if self._too_far <= 1e-12:
            self._too_far = math.inf
        if self._too_far == math.inf:
            longest = max(FALL_GROWTH * self.step, FIRST_STEP)
            step = min(step, longest if self.step < LONGEST_FALL else 2 * SPAN)
        elif self._fits_since_excess > 2:
            # It may have been too far only for cars that another limit has stopped since.
            step = self._too_far
        else:
            share = max(wanted_w / (room_w + self._excess_w), 0.5)
            step = min(step, share * self._too_far)
        self.step = step if room_w > self._enough_w else 0.0

    def exceeded(self, moved: float, room_w: float, narrowest: float) -> None:
        """Try the share of that fall which would just have filled the limit, on a straight line."""
        share = (self.room_w - self._enough_w / 2) / max(self.room_w - room_w, 1e-9)
        if self._too_far < math.inf:
            # A second miss suggests a jump, which halving finds sooner.
            share = min(max(share, 0.25), 0.5)
        self._too_far = moved
        self._excess_w = -room_w
        self._fits_since_excess = 0
        self.at_jump = moved <= narrowest
        self.step = 0.0 if self.at_jump else min(moved * min(share, 0.9), LONGEST_FALL)


class Filling:
    """The groups' levels under one way of turning levels into terms."""

    def __init__(
        self, network: Network, priced: Priced, at_level: AtLevel, before: "Filling | None" = None
    ) -> None:
        """It takes over what the filling `before` it has learnt."""
        self._network = network
        self._priced = priced
        self._at_level = at_level
        self.levels = [0.0] * len(network.paths)
        self.terms = self._terms(self.levels)
        self.rooms_w: list[float] = before.rooms_w if before else []
        self.jumps: set[int] = set()
        """The limits at which the next car did not fit."""
        self.binding: set[int] = set(before.binding) if before else set()
        """Those, and the limits that are full."""
        self.gain: float = before.gain if before else 0.0
        """How much more the requests are worth than at the prices found, as last appraised."""
        self._points: list[list[Purchase]] = (
            list(before._points) if before else [priced.appraiser.found]
        )
        """Of each round from that appraisal on."""
        self._asked: list[Terms] = before._asked if before else []
        """The terms of the latest round."""

    @property
    def fits(self) -> bool:
        return min(self.rooms_w) >= 0

    def then(self, at_level: Callable[[int, Terms, float], Terms]) -> "Filling":
        """Go on from these terms, with levels that change them in another way."""
        terms = self.terms

        def from_here(group: int, level: float) -> Terms:
            return at_level(group, terms[group], level)

        return Filling(self._network, self._priced, from_here, before=self)

    def appraise(self) -> Rounds[None]:
        """Bring `gain` up to date."""
        if self._asked != self.terms:
            yield from self._ask(self.terms)
        self.gain += gain(self._points)
        self._points = self._points[-1:]

    def loss_of(self, group: int) -> float:
        return self._priced.appraiser.loss_of(group, self._points[-1])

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
                    # Twice what the last step's effect calls for.
                    growth = -2 * room_w / max(room_w - before_w[at], 1e-9)
                    steps[at] *= min(max(growth, LEAST_RISE_GROWTH), MOST_RISE_GROWTH)
                else:
                    needed = RISE_MARGIN * (1 - room_w) / self._slope_w(at, most_w[at])
                    steps[at] = min(needed, FIRST_STEP)
                rises[at] = min(rises[at] + steps[at], 2 * SPAN)
                risen = True
            if not risen or not most_rises:
                return
            most_rises -= 1
            self.levels = self._raised(first_levels, rises)
            self.terms = self._terms(self.levels)

    def fill(
        self,
        enough_w: Sequence[float],
        narrowest: Callable[[float], float],
        bottom: float = FREE_LEVEL,
        most_rounds: int = MOST_FILL_ROUNDS,
    ) -> Rounds[None]:
        """Lower each group until one of its limits is full or at a jump, or it is at `bottom`.

        `narrowest` gives, for a limit's room, the fall below which an excess counts as a jump.
        """
        descents = [self._descent(at, each_w) for at, each_w in enumerate(enough_w)]
        for _ in range(most_rounds):
            moves = [
                min([max(level - bottom, 0.0), *(descents[at].step for at in path)])
                if path
                else 0.0
                for level, path in zip(self.levels, self._network.paths, strict=True)
            ]
            if not any(moves):
                break
            yield from self._try_falls(moves, descents, narrowest)
        self.rooms_w = [descent.room_w for descent in descents]
        self.jumps = {at for at, descent in enumerate(descents) if descent.at_jump}
        self.binding |= {at for at, descent in enumerate(descents) if not descent.step}

    def _descent(self, at: int, enough_w: float) -> _Descent:
        room_w = self.rooms_w[at]
        step = (room_w - enough_w / 2) / self._slope_w(at, room_w / FIRST_STEP)
        return _Descent(step, room_w, enough_w)

    def _try_falls(
        self, moves: list[float], descents: list[_Descent], narrowest: Callable[[float], float]
    ) -> Rounds[None]:
        """Hold one round. A group keeps its fall unless one of its limits is exceeded."""
        groups_of = self._network.members
        tried = [
            self._at_level(group, self.levels[group] - move) if move else self.terms[group]
            for group, move in enumerate(moves)
        ]
        rooms_w = yield from self._ask(tried)
        over = [at for at, room_w in enumerate(rooms_w) if room_w < 0]
        undone = {group for at in over for group in groups_of[at] if moves[group]}
        for descent, room_w, groups in zip(descents, rooms_w, groups_of, strict=True):
            moved = max([moves[group] for group in groups], default=0.0)
            if not moved:
                continue
            if room_w < 0:
                descent.exceeded(moved, room_w, narrowest(descent.room_w))
            elif undone.isdisjoint(groups):
                descent.fitted(moved, room_w)
        for group, move in enumerate(moves):
            if group not in undone:
                self.levels[group] -= move
                self.terms[group] = tried[group]

    def _raised(self, levels: Sequence[float], rises: Sequence[float]) -> list[float]:
        """The levels once the cheapest cars of each limit have risen by so much.

        The others pay the same amount more, and not the same factor. Otherwise a car that pays a
        thousand times as much for another limit would be the one to give way here.
        """
        network = self._network
        extras = [
            paid * math.expm1(rise)
            for paid, rise in zip(self._priced.least_paid, rises, strict=True)
        ]
        raised = []
        for group, gamma in enumerate(network.gammas(self._priced.prices)):
            factors = [
                min(extras[at] * abs(weight) / max(gamma, LOWEST_PRICE), math.expm1(rises[at]))
                for at, weight in network.phasors[group]
            ]
            raised.append(levels[group] + math.log1p(max(factors, default=0.0)))
        return raised

    def _ask(self, terms: list[Terms]) -> Rounds[list[float]]:
        rooms_w = yield terms
        self._asked = list(terms)
        self._points.append(self._priced.appraiser.points(terms))
        return rooms_w

    def _terms(self, levels: Sequence[float]) -> list[Terms]:
        return [self._at_level(group, level) for group, level in enumerate(levels)]

    def _slope_w(self, at: int, least_w: float) -> float:
        return max(self._priced.slopes_w[at], least_w, 1.0)
