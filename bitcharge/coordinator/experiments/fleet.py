"""A set of EVs whose utilities the coordinator knows, and the fleets that we measure on."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bitcharge.coordinator.experiments.arrays import ARRAY, Floats, Indices, ev_seeds
from bitcharge.errors import InputError
from bitcharge.ev_client.bidding.ops import Ops, Values
from bitcharge.ev_client.bidding.payoff import Payoff
from bitcharge.ev_client.bidding.preferences import (
    RANGES,
    Preferences,
    RuleChoice,
    UtilityChoice,
    range_problem,
)
from bitcharge.ev_client.bidding.rules import Tuning
from bitcharge.ev_client.bidding.utilities import (
    SHAPE,
    OwnUtility,
    Utility,
    named_utility,
    utility_parameters,
)

MAX_EVS = 1_000_000
PAPER_CAPACITY_SHARE = 0.35
LOG_MAX_RATE_KW = 60.0
SIGMOID_MAX_RATE_KW = 150.0


class Blend(Utility):
    """Different kinds of utility side by side, each for the EVs at its indices."""

    def __init__(self, parts: list[tuple[Indices, Utility]], size: int) -> None:
        self._parts, self._size = parts, size
        self.bend_kw = self._each(lambda utility, _: utility.bend_kw)
        self.least_kw = self._each(lambda utility, _: utility.least_kw)

    def value(self, rate_kw: Values, ops: Ops) -> Values:
        return self._each(lambda utility, own: utility.value(own(rate_kw), ops))

    def marginal(self, rate_kw: Values, ops: Ops) -> Values:
        return self._each(lambda utility, own: utility.marginal(own(rate_kw), ops))

    def peak_kw(self, price: Values, max_kw: Values, ops: Ops) -> Values:
        return self._each(lambda utility, own: utility.peak_kw(own(price), own(max_kw), ops))

    def _each(self, compute: Callable[[Utility, Callable[[Values], Values]], Values]) -> Floats:
        parts = []
        for indices, utility in self._parts:

            def own(values: Values, indices: Indices = indices) -> Values:
                return values[..., indices] if np.ndim(values) else values

            parts.append(compute(utility, own))
        result = np.empty((*np.shape(parts[0])[:-1], self._size))
        for (indices, _), part in zip(self._parts, parts, strict=True):
            result[..., indices] = part
        return result


class Fleet:
    """Each argument is one value for all EVs, or one for each.

    `utility` is "log", "sigmoid", "step" or "MODULE:NAME", with the `eta`, `chi` and `psi` that it
    takes, or a `Utility` of your own. An EV's payoff is `weight * utility(x) - price * x`. On a
    site, an EV with no name in `bays` takes the first free bay, and one with 0 `phases` all that
    its bay has.
    """

    def __init__(
        self,
        utility: str | Sequence[str] | Utility,
        max_rate_kw: ArrayLike,
        *,
        eta: ArrayLike = np.nan,
        chi: ArrayLike = np.nan,
        psi: ArrayLike = np.nan,
        price: ArrayLike = 0.0,
        weight: ArrayLike = 1.0,
        ids: Sequence[str] | None = None,
        bays: Sequence[str] | None = None,
        phases: ArrayLike = 0,
    ) -> None:
        self.custom = _own(utility) if isinstance(utility, Utility) else None
        kinds = np.atleast_1d("custom" if isinstance(utility, Utility) else np.asarray(utility))
        try:
            given = (max_rate_kw, eta, chi, psi, price, weight, phases)
            numbers = [np.asarray(n, float) for n in given]
            shapes = [kinds.shape, *(n.shape for n in numbers)]
            shapes += [(len(names),) for names in (ids, bays) if names is not None]
            if self.custom:
                shapes.append(np.shape(self.custom.value(numbers[0], ARRAY)))
                shapes.append(np.shape(self.custom.bend_kw))
            (size,) = np.broadcast_shapes(*shapes)
        except InputError:
            raise
        except (TypeError, ValueError) as error:
            raise InputError(
                f"A fleet takes one number for all EVs, or one each: {error}"
            ) from None
        check_size(size)
        self.kinds = np.broadcast_to(kinds, size)
        *columns, self.phases = (np.broadcast_to(n, size).copy() for n in numbers)
        self.max_rate_kw, self.eta, self.chi, self.psi, self.price, self.weight = columns
        self.ids = tuple(f"ev{n + 1}" for n in range(size)) if ids is None else tuple(ids)
        self.bays = ("",) * size if bays is None else tuple(bays)
        self._check()

    def _check(self) -> None:
        if len(set(self.ids)) != len(self):
            raise InputError("Every EV of a fleet needs an id of its own.")
        if len(self.bays) != len(self) or not np.isin(self.phases, range(4)).all():
            raise InputError("A fleet takes a bay for each EV, and 1, 2 or 3 phases.")
        for name in ("max_rate_kw", "price", "weight", *SHAPE):
            values, (low, high) = getattr(self, name), RANGES[name]
            bad = ~((values >= low) & (values <= high))
            if name in SHAPE:
                bad &= self._takes(name)
            if bad.any():
                index = int(bad.argmax())
                raise InputError(f"{self.ids[index]}: {name} {range_problem(name, values[index])}.")

    @cached_property
    def _parameters(self) -> dict[str, tuple[str, ...]]:
        """Those of each kind of utility in the fleet."""
        if self.custom:
            return {}
        kinds = map(str, dict.fromkeys(self.kinds.tolist()))
        return {kind: utility_parameters(kind) for kind in kinds}

    def _takes(self, parameter: str) -> NDArray[np.bool_]:
        """Whether each EV's utility has this parameter."""
        kinds = [kind for kind, takes in self._parameters.items() if parameter in takes]
        return np.isin(self.kinds, kinds)

    def __len__(self) -> int:
        return len(self.max_rate_kw)

    @cached_property
    def utility(self) -> Utility:
        parts = []
        for kind in self._parameters:
            own = np.flatnonzero(self.kinds == kind)
            utility = named_utility(kind, self.eta[own], self.chi[own], self.psi[own], ARRAY)
            parts.append((own, utility))
        return self.custom or (parts[0][1] if len(parts) == 1 else Blend(parts, len(self)))

    @cached_property
    def payoffs(self) -> Payoff:
        """What the rules work on. It also has each EV's bend, entry price and best response."""
        return Payoff(self.utility, ARRAY, self.max_rate_kw, 0.0, self.weight, self.price)

    def payoff(self, rate_kw: Floats) -> Floats:
        """Each EV's payoff. The last axis of `rate_kw` runs over the EVs."""
        return np.asarray(self.payoffs.value(rate_kw))

    def marginal(self, rate_kw: Floats) -> Floats:
        return np.asarray(self.payoffs.marginal(rate_kw))

    def equal_split_kw(self, capacity_kw: float) -> Floats:
        return np.asarray(np.minimum(capacity_kw / len(self), self.max_rate_kw))

    def default_capacity_kw(self) -> float:
        """The paper's 35% of the power at which every EV is satisfied."""
        takes = [self._takes("chi"), self._takes("psi")]
        satisfied_kw = np.select(takes, [self.chi, self.psi], self.max_rate_kw)
        return PAPER_CAPACITY_SHARE * float(satisfied_kw.sum())

    def changed(self, indices: Indices | slice = slice(None), **columns: Any) -> "Fleet":
        """A copy with only these EVs, and with other values for any of the numbers."""
        if self.custom and not isinstance(indices, slice):
            raise InputError("A fleet with a utility of your own cannot be split.")
        for name in ("max_rate_kw", "eta", "chi", "psi", "price", "weight", "phases"):
            columns.setdefault(name, getattr(self, name)[indices])
        for name in ("ids", "bays"):
            columns.setdefault(name, np.array(getattr(self, name), object)[indices].tolist())
        return Fleet(self.custom or self.kinds[indices].tolist(), **columns)

    def preferences(
        self, index: int, algo: str, rule: str, seed: int, tuning: Tuning | None = None
    ) -> Preferences:
        """The settings with which a live EV acts as this one does in a simulation with `seed`."""
        kind, tuning = str(self.kinds[index]), tuning or Tuning()
        eta, chi, psi = (
            float(getattr(self, name)[index]) if name in self._parameters[kind] else None
            for name in SHAPE
        )
        return Preferences(
            rule=RuleChoice(algo, rule, tuning),
            utility=UtilityChoice(kind, eta, chi, psi),
            price=float(self.price[index]),
            weight=float(self.weight[index]),
            max_rate_kw=float(self.max_rate_kw[index]),
            seed=int(ev_seeds(seed, np.array([index]))[0]),
        )


def _own(utility: Utility) -> OwnUtility:
    """A list of numbers in it has one for each EV, and must take part in arithmetic."""
    if isinstance(utility, OwnUtility):
        return utility
    arrays = {
        name: np.array(value)
        for name, value in vars(utility).items()
        if isinstance(value, list) and value and all(isinstance(each, Real) for each in value)
    }
    if arrays:
        utility = copy(utility)
        vars(utility).update(arrays)
    return OwnUtility(utility, type(utility).__name__)


def check_size(evs: int) -> None:
    if not 1 <= evs <= MAX_EVS:
        raise InputError(f"A fleet must have from 1 to {MAX_EVS:,} EVs, not {evs:,}.")


def _generator(evs: int, seed: int) -> np.random.Generator:
    check_size(evs)
    return np.random.default_rng(seed % 2**64)


def _up_to(high: float, evs: int, generator: np.random.Generator) -> Floats:
    return generator.uniform(RANGES["eta"][0], high, evs)


def paper_fleet(evs: int = 50, seed: int = 0, price: float = 0.0, utility: str = "log") -> Fleet:
    """Section 4 of the paper: eta in (0, 1) and chi in (40, 60).

    A utility that takes psi gets the parameters of the paper's `sigmoid_fleet`.
    """
    generator = _generator(evs, seed)
    eta, chi = _up_to(1, evs, generator), generator.uniform(40, 60, evs)
    if "psi" in utility_parameters(utility):
        drawn = sigmoid_fleet(evs, seed)
        return Fleet(utility, drawn.max_rate_kw, eta=drawn.eta, chi=chi, psi=drawn.psi, price=price)
    return Fleet(utility, LOG_MAX_RATE_KW, eta=eta, chi=chi, price=price)


def mixed_fleet(evs: int = 50, seed: int = 0, price: float = 0.0) -> Fleet:
    """Log utilities that differ enough for an equal split to do badly."""
    generator = _generator(evs, seed)
    eta, chi = 10 ** generator.uniform(-2, 1, evs), generator.uniform(5, 100, evs)
    return Fleet("log", LOG_MAX_RATE_KW, eta=eta, chi=chi, price=price)


def weighted_fleet(evs: int = 50, seed: int = 0, price: float = 0.0) -> Fleet:
    """The paper's fleet, with every fourth EV five times as important."""
    fleet = paper_fleet(evs, seed, price)
    return fleet.changed(weight=np.where(np.arange(evs) % 4 == 3, 5.0, 1.0))


def sigmoid_fleet(evs: int = 50, seed: int = 0, soft: bool = False) -> Fleet:
    """The paper's sigmoids, with psi in (25, 100) and eta in (0, 25), or in (0, 0.5) if `soft`."""
    generator = _generator(evs, seed)
    eta, psi = _up_to(0.5 if soft else 25, evs, generator), generator.uniform(25, 100, evs)
    return Fleet("sigmoid", SIGMOID_MAX_RATE_KW, eta=eta, psi=psi)
