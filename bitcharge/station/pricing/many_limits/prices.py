"""Finds the prices of several limits together.

Each round's sums improve a guess of the cars' demands, and the next round tries the prices that
would be right for that guess. The cars answer softly, and may be part of the way on, so that the
sums have no jumps. The prices need only come near: `stages` does the rest.

A line's price is a phasor, in step with the line's current: a car between two lines adds to that
current, and pays for, only what is in phase with it.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from bitcharge.common.site.wiring import Limit, Loads
from bitcharge.station.pricing.many_limits.appraisal import Appraiser
from bitcharge.station.pricing.many_limits.demands import KINDS, NOISE_W, DemandCurve, kinds_w
from bitcharge.station.pricing.network import Network, Rounds, Weights, gamma_of
from bitcharge.station.pricing.terms import HIGHEST_PRICE, LOWEST_PRICE, Terms

SOFTNESS = 0.05
"""Of ln Gamma. Needs that are closer than this share the power, and more would blur their order."""
COLD_WIDTH = 2.0
WARM_WIDTH = 0.12
"""The rise of ln Gamma over which requests are first taken to end, without and with old prices."""
NEAR = 0.002
"""The prices are found when each limit that has one is within this share of being full."""
PROGRESS = 0.8
"""If a round cuts the best error so far by under 20%, accept three times `NEAR`."""
AIM = 1 - 4e-4
"""Of each limit, so that the first round that could be adopted is likely to fit."""
MOST_PRICE_ROUNDS = 40
MOST_SWEEPS = 30
"""Of Newton steps over all limits, between two rounds."""
PRECISION = 0.02
"""The guessed curves are rough, so solve them only to this share of the last round's error."""
OVERSTEP = 1.3
"""Limits that share cars undo part of each other's steps, so each goes a little further."""
DEEPEST_FALL = 0.3
"""In one sweep, a price falls to no less than this share of itself."""
HIGHEST_RISE = 2.0
"""In one sweep, a price rises by no more than this many times what the limit's cars pay."""

Members = list[tuple[DemandCurve, complex]]
"""The demands on a limit, each with what one of its watts adds."""


class Priced(NamedTuple):
    prices: list[complex]
    slopes_w: list[float]
    """For each limit: about how much a rise of 1 in ln Gamma of all its cars would relieve it."""
    least_paid: list[float]
    """For each limit: the least that a car which could give way there pays for a kW of it."""
    appraiser: Appraiser


class PriceFinder:
    """Remembers where each limit's price ended, so that the next search starts there."""

    def __init__(self) -> None:
        self._prices: dict[Limit, complex] = {}

    def find(
        self, network: Network, most_w: Sequence[int], heard: Callable[[], Loads]
    ) -> Rounds[Priced]:
        """`heard` gives each circuit's own requests of the last round, at first at price 0."""
        demands = _demands(network, heard())
        members: list[Members] = [[] for _ in most_w]
        for demand in demands:
            for at, weight in demand.weights:
                members[at].append((demand, weight))
        width = COLD_WIDTH if self._prices.keys().isdisjoint(network.limits) else WARM_WIDTH
        prices = self._first_prices(network, demands)
        largest_kw = network.most_kw(most_w)
        least_miss = math.inf
        best_prices = prices
        for _ in range(MOST_PRICE_ROUNDS):
            rooms_w = yield [
                Terms(gamma, gamma, largest_kw=most_kw, softness=SOFTNESS, gate_softness=SOFTNESS)
                for gamma, most_kw in zip(network.gammas(prices), largest_kw, strict=True)
            ]
            kinds = {circuit: kinds_w(load) for circuit, load in heard().items()}
            for demand in demands:
                demand.hear(gamma_of(prices, demand.weights), kinds, width)
            miss = max(map(_miss, prices, members, rooms_w, most_w))
            near = NEAR if miss < PROGRESS * least_miss else 3 * NEAR
            if miss < least_miss:
                least_miss = miss
                best_prices = prices
            tried = prices
            prices = _solved(prices, members, rooms_w, max(PRECISION * min(miss, 1), NEAR / 10))
            if miss < near:
                prices = _without_leap(tried, prices, demands)
                break
        else:
            prices = best_prices
        self._prices.update(zip(network.limits, prices, strict=True))
        return Priced(
            prices,
            slopes_w=list(map(_slope_w, members)),
            least_paid=list(map(_least_paid, members)),
            appraiser=Appraiser(network, demands, prices, heard),
        )

    def _first_prices(self, network: Network, demands: list[DemandCurve]) -> list[complex]:
        # No round would correct the old price of a limit that no demand is on.
        loaded = {at for demand in demands for at, _ in demand.weights}
        prices = [
            self._prices.get(limit, LOWEST_PRICE) if at in loaded else LOWEST_PRICE
            for at, limit in enumerate(network.limits)
        ]
        dearest = max(map(abs, prices))
        usual = dearest if dearest > LOWEST_PRICE else 1.0
        # The opening round has shown the requests at price 0, so give every demand a real price.
        for demand in demands:
            if gamma_of(prices, demand.weights) < 1e-9 * usual:
                prices[demand.weights[-1][0]] = usual
        return prices


def _demands(network: Network, free: Loads) -> list[DemandCurve]:
    found: dict[Weights, DemandCurve] = {}
    for circuit, load in free.items():
        for kind, load_w in enumerate(kinds_w(load)):
            weights = network.weights(circuit, KINDS[kind]) if load_w > NOISE_W else ()
            if weights:
                found.setdefault(weights, DemandCurve(weights)).include(circuit, kind, load_w)
    return list(found.values())


def _miss(price: complex, members: Members, room_w: float, most_w: int) -> float:
    """The share by which a limit is exceeded, or by which it has room and still holds cars back."""
    if room_w < 0:
        return -room_w / (most_w + 1)
    if abs(price) < 2 * LOWEST_PRICE:
        return 0.0
    held_back = [each.gamma for each, _ in members if each.load_w < each.free_w - NOISE_W]
    return min(abs(price) / max(held_back, default=math.inf), 1) * room_w / (most_w + 1)


def _without_leap(
    tried: list[complex], guessed: list[complex], demands: Sequence[DemandCurve]
) -> list[complex]:
    """No round checks the last guess, so it is taken only if it lies close to the prices tried."""
    gammas = [max(gamma_of(tried, demand.weights), LOWEST_PRICE) for demand in demands]
    moves = [math.log(demand.gamma / gamma) for demand, gamma in zip(demands, gammas, strict=True)]
    if all(abs(move) < SOFTNESS for move in moves):
        return guessed
    for demand, gamma in zip(demands, gammas, strict=True):
        demand.move(gamma)
    return tried


def _slope_w(members: Members) -> float:
    bending = [(each, weight) for each, weight in members if 0 < each.load_w < each.free_w]
    return sum([each.give * each.gamma * weight.real for each, weight in bending])


def _least_paid(members: Members) -> float:
    paid = [
        max(each.gamma, each.full_gamma) / abs(weight)
        for each, weight in members
        if each.load_w > 0
    ]
    return min(paid, default=HIGHEST_PRICE)


def _solved(
    prices: list[complex], members: list[Members], rooms_w: list[float], precision: float
) -> list[complex]:
    """The prices that the guessed demands call for, by Newton steps on one limit after another."""
    prices = list(prices)
    unsolved = {at for at, own in enumerate(members) if own}
    neighbours = [{at for demand, _ in own for at, _ in demand.weights} for own in members]
    aims_w = [
        AIM * (abs(sum([demand.load_w * weight for demand, weight in own], 0j)) + room_w)
        for own, room_w in zip(members, rooms_w, strict=True)
    ]
    for _ in range(MOST_SWEEPS):
        for at in sorted(unsolved):
            unsolved.remove(at)
            price = _stepped(prices[at], members[at], aims_w[at], precision)
            if price:
                change = (price - prices[at]).conjugate()
                prices[at] = price
                for demand, weight in members[at]:
                    demand.move(demand.gamma + (change * weight).real)
                unsolved |= neighbours[at]
    return prices


def _cheapest(members: Members) -> float:
    return min([max(demand.gamma, demand.full_gamma) for demand, _ in members])


def _stepped(price: complex, members: Members, aim_w: float, precision: float) -> complex | None:
    """One limit's next price. None if that would move its load by under `precision` of it."""
    size = abs(price)
    used_w = 0j
    give = 0.0
    for demand, weight in members:
        used_w += demand.load_w * weight
        give += demand.give * abs(weight) ** 2
    if size < 2 * LOWEST_PRICE and abs(used_w) <= aim_w:
        return None
    step = OVERSTEP / give
    # Adding the current turns the price towards its angle. Taking off the limit leaves the size
    # changed in proportion to the excess.
    along = price + used_w * step
    wanted = abs(along) - aim_w * step
    noticeable = precision * aim_w * step
    if wanted <= 0 and size < noticeable and size < _cheapest(members) / 100:
        return LOWEST_PRICE
    if wanted > min(size + HIGHEST_RISE * members[0][0].gamma, HIGHEST_PRICE):
        dearest = max([max(demand.gamma, demand.full_gamma) for demand, _ in members])
        wanted = min(wanted, size + HIGHEST_RISE * dearest, HIGHEST_PRICE)
    stepped = along / abs(along) * max(wanted, size * DEEPEST_FALL, LOWEST_PRICE)
    # On a flat part of the guess, a long step is worth taking however little it seems to change.
    return stepped if abs(stepped - price) > min(noticeable, size / 4) else None
