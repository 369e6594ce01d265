"""From prices that are nearly right to requests that fit every limit, and leave no room unused.

1. Fit the requests to the limits, and fill each limit until it is full or meets a *jump*: the next
   car's minimum, which does not fit.
2. A jump leaves a gap. Smaller cars, and those that are on, take what they can of it.
3. If the gaps still cost much, the marginal cars are squeezed in instead, and the better is kept.
"""

from collections.abc import Sequence
from functools import partial

from bitcharge.station.pricing.many_limits.filling import Filling, scaled
from bitcharge.station.pricing.many_limits.prices import SOFTNESS, Priced
from bitcharge.station.pricing.network import Network, Rounds
from bitcharge.station.pricing.terms import LARGEST_EXACT_SITE_W, ROUNDING_WIDTH, Terms

FULL_WITHIN = 1e-3
"""A limit counts as full when no more than this share of it is left."""
FAR_LEVEL = 0.15
"""A rise beyond this may have passed over cars that are worth far more than the price."""
SQUEEZE_LEVEL = 2.0
"""The others' level may rise by this much to make room for a marginal car's minimum."""
LEAST_SHARE_ON = 0.15
"""A car that asked for less than this share of its minimum, at the prices found, starts off."""
NOTABLE_LOSS = 0.03
"""Of what the cars pay. A smaller loss to the gaps is not worth the rounds of a squeeze."""
SURE_SHARE = 0.94
"""Of a gap. Cars take themselves for up to 5% smaller to break ties, and must fit all the same."""
NEARLY_A_MINIMUM = 0.85
"""A gap of this share of a car's minimum may yet hold a car."""
TIE_WIDTH = 2.0**-12
"""Of levels. Where a car may yet fit, a jump is narrowed down to this, which parts tied cars."""
SMALL_GAP_WIDTH = 2.0**-7
"""Of levels. Where no car would fit, a jump is narrowed down only to this."""
LAST_WATTS_ROUNDS = 6
LAST_WATT_ON_A_LINE_W = 0.3
"""One watt of a three-phase car is a third of a watt on each line."""


class Stages:
    def __init__(
        self, network: Network, priced: Priced, most_w: Sequence[int], least_w: int
    ) -> None:
        """`least_w` is about the least that a car's minimum puts on a limit."""
        self._network = network
        self._priced = priced
        self._most_w = most_w
        self._least_w = least_w
        self._gammas = network.gammas(priced.prices)
        self._largest_kw = network.most_kw(most_w)
        self._enough_w = [FULL_WITHIN * each_w for each_w in most_w]

    def allocate(self, to_the_watt: bool) -> Rounds[Filling]:
        best = yield from self._up_to_jumps(held_on=None)
        # Only a group that had to rise has lost cars that could have been held on.
        risen = [group for group, level in enumerate(best.levels) if level > 0]
        if best.jumps:
            best = yield from self._with_gaps_used(best)
        if risen and best.gain < -NOTABLE_LOSS * self._priced.appraiser.paid:
            squeezed = yield from self._up_to_jumps(held_on=max(risen, key=best.loss_of))
            squeezed = yield from self._with_gaps_used(squeezed)
            if squeezed.gain > best.gain and squeezed.fits:
                best = squeezed
        if to_the_watt:
            best = yield from self._with_last_watts(best)
        return best

    def _up_to_jumps(self, held_on: int | None) -> Rounds[Filling]:
        """The marginal cars of the group that is `held_on` stay on while its level rises."""
        filling = Filling(self._network, self._priced, partial(self._terms_at, held_on))
        yield from filling.fit(self._most_w)
        if max(filling.levels) > FAR_LEVEL:
            # Those that were raised too far come back first, before cheaper cars take their room.
            yield from filling.fill(self._enough_w, self._narrowest, bottom=0.0)
        yield from filling.fill(self._enough_w, self._narrowest)
        return filling

    def _with_gaps_used(self, filling: Filling) -> Rounds[Filling]:
        """Smaller cars, and those that are on, take what is left. Each step is appraised."""
        yield from filling.appraise()
        if any(filling.rooms_w[at] >= self._least_w for at in filling.jumps):
            gaps_w = [
                max(SURE_SHARE * room_w, min(room_w, self._least_w + 1))
                for room_w in filling.rooms_w
            ]
            filling = filling.then(partial(_with_small_cars, self._network.most_kw(gaps_w)))
            yield from filling.fill(self._enough_w, self._narrowest)
            yield from filling.appraise()
        if filling.jumps:
            filling = filling.then(_with_gates_fixed)
            yield from filling.fill(self._enough_w, lambda _: ROUNDING_WIDTH)
            yield from filling.appraise()
        return filling

    def _with_last_watts(self, filling: Filling) -> Rounds[Filling]:
        """A wallbox rounds down to its step of current, so one watt short can cost an ampere."""
        enough_w = [
            LAST_WATT_ON_A_LINE_W if 3 * most_w <= LARGEST_EXACT_SITE_W else FULL_WITHIN * most_w
            for most_w in self._most_w
        ]
        filling = filling.then(_with_gates_fixed)
        yield from filling.fill(enough_w, lambda _: 0.0, most_rounds=LAST_WATTS_ROUNDS)
        return filling

    def _terms_at(self, held_on: int | None, group: int, level: float) -> Terms:
        price = self._gammas[group]
        gate_lag = min(max(level, 0.0), SQUEEZE_LEVEL) if group == held_on else 0.0
        gamma = scaled(price, level)
        gate = scaled(price, level - gate_lag + LEAST_SHARE_ON * SOFTNESS) if gamma else 0.0
        return Terms(gamma, gate, largest_kw=self._largest_kw[group], softness=SOFTNESS)

    def _narrowest(self, room_w: float) -> float:
        return TIE_WIDTH if room_w > NEARLY_A_MINIMUM * self._least_w else SMALL_GAP_WIDTH


def _with_small_cars(gaps_kw: Sequence[float], group: int, terms: Terms, level: float) -> Terms:
    """The gate falls only for cars whose minimum fits into their group's gap."""
    fixed = _with_gates_fixed(group, terms, level)
    return fixed._replace(small_kw=gaps_kw[group], small_gate=scaled(terms.gate, level))


def _with_gates_fixed(_group: int, terms: Terms, level: float) -> Terms:
    """A lower level lets no further car come on. A higher one may still switch cars off."""
    rise = max(level, 0.0)
    return terms._replace(
        gamma=scaled(terms.gamma, level),
        gate=scaled(terms.gate, rise),
        small_gate=scaled(terms.small_gate, rise),
    )
