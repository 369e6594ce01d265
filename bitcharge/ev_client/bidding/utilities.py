"""What a charging rate is worth to a driver. Equation numbers are those of Nabati and Yu."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable

from bitcharge.errors import InputError
from bitcharge.ev_client.bidding.ops import TINY, Ops, Values
from bitcharge.ev_client.bidding.own_code import blaming, is_reference, load, refuse_nan

FULL_UTILITY = 100.0
STEP_SLACK_KW = 1e-9
"""Keeps a rate that went through whole watts from missing a step by a rounding error."""
RAMP_HALF_WIDTH = 0.01
DIFFERENCE_STEP = 1e-6


class Utility(ABC):
    """A function of the rate that is 0 at 0, convex up to `bend_kw` and concave from there on.

    A subclass needs only `value`. Its parameters may be numbers, or arrays with one for each EV.
    """

    bend_kw: Values = 0.0
    least_kw: Values = 0.0
    """A rate below this is worth nothing at all."""

    @abstractmethod
    def value(self, rate_kw: Values, ops: Ops) -> Values:
        """The utility of charging at this rate."""

    def marginal(self, rate_kw: Values, ops: Ops) -> Values:
        """The derivative of `value`."""
        step_kw = DIFFERENCE_STEP * (rate_kw + 1e-3)
        low_kw = ops.maximum(rate_kw - step_kw, 0.0)
        high_kw = rate_kw + step_kw
        return (self.value(high_kw, ops) - self.value(low_kw, ops)) / (high_kw - low_kw)

    def peak_kw(self, price: Values, max_kw: Values, ops: Ops) -> Values:
        """The rate past the bend at which `marginal` has fallen to `price`.

        The caller clips the result, so anything from `max_kw` up means "all that I can get".
        """
        start_kw = ops.minimum(self.bend_kw, max_kw)
        return ops.last_true(lambda kw: self.marginal(kw, ops) >= price, start_kw, max_kw)


class Log(Utility):
    """Equation 3: 100 at `chi` kW, and the larger `eta`, the more of that comes early."""

    def __init__(self, eta: Values, chi: Values, ops: Ops) -> None:
        self._eta = eta
        self._offset_kw = 1 / eta
        self._scale = FULL_UTILITY / ops.log1p(eta * chi)

    def value(self, rate_kw: Values, ops: Ops) -> Values:
        return self._scale * ops.log1p(self._eta * rate_kw)

    def marginal(self, rate_kw: Values, ops: Ops) -> Values:
        return self._scale / (self._offset_kw + rate_kw)

    def peak_kw(self, price: Values, max_kw: Values, ops: Ops) -> Values:
        return self._scale / (price + TINY) - self._offset_kw


class Sigmoid(Utility):
    """Equation 12: a soft step at `psi` kW, with steepness `eta`."""

    def __init__(self, eta: Values, psi: Values, ops: Ops) -> None:
        self._eta = eta
        self.bend_kw = psi
        self._at_zero = _logistic(-eta * psi, ops)

    def value(self, rate_kw: Values, ops: Ops) -> Values:
        risen = _logistic(self._eta * (rate_kw - self.bend_kw), ops)
        return FULL_UTILITY * (risen - self._at_zero)

    def marginal(self, rate_kw: Values, ops: Ops) -> Values:
        tail = ops.exp(-abs(self._eta * (rate_kw - self.bend_kw)))
        return FULL_UTILITY * self._eta * tail / (1 + tail) ** 2

    def peak_kw(self, price: Values, max_kw: Values, ops: Ops) -> Values:
        # With s the logistic, s (1 - s) = share / 4. This form of the root does not cancel.
        share = ops.clip(4 * price / (FULL_UTILITY * self._eta), TINY, 1.0)
        past_kw = ops.log((1 + ops.sqrt(1 - share)) ** 2 / share) / self._eta
        return ops.where(price > 0, self.bend_kw + past_kw, max_kw)


class Step(Utility):
    """Equation 11: all or nothing at `psi` kW."""

    def __init__(self, psi: Values) -> None:
        self.bend_kw = psi
        self.least_kw = psi

    def value(self, rate_kw: Values, ops: Ops) -> Values:
        return FULL_UTILITY * (rate_kw >= self.bend_kw - STEP_SLACK_KW)

    def marginal(self, rate_kw: Values, ops: Ops) -> Values:
        return 0.0 * rate_kw

    def peak_kw(self, price: Values, max_kw: Values, ops: Ops) -> Values:
        return self.bend_kw


class Ramp(Utility):
    """A driver's need: every kW up to `top_kw` is worth about `worth`.

    The marginal falls a little on the way, so that the last EV in takes just what is left.
    """

    def __init__(self, worth: Values, top_kw: Values, half_width: Values = RAMP_HALF_WIDTH) -> None:
        self._first = worth * (1 + half_width)
        self._fall_per_kw = 2 * half_width * worth / (top_kw + TINY)

    def value(self, rate_kw: Values, ops: Ops) -> Values:
        return rate_kw * self.marginal(rate_kw / 2, ops)

    def marginal(self, rate_kw: Values, ops: Ops) -> Values:
        return self._first - self._fall_per_kw * rate_kw

    def peak_kw(self, price: Values, max_kw: Values, ops: Ops) -> Values:
        return (self._first - price) / self._fall_per_kw


class OwnUtility(Utility):
    """A researcher's utility. If it raises or gives NaN, an `InputError` has its name."""

    def __init__(self, given: Utility, name: str) -> None:
        self._given = given
        self._culprit = f"the utility {name}"
        self.bend_kw = given.bend_kw
        self.least_kw = given.least_kw

    def value(self, rate_kw: Values, ops: Ops) -> Values:
        return self._checked(lambda: self._given.value(rate_kw, ops), ops)

    def marginal(self, rate_kw: Values, ops: Ops) -> Values:
        return self._checked(lambda: self._given.marginal(rate_kw, ops), ops)

    def peak_kw(self, price: Values, max_kw: Values, ops: Ops) -> Values:
        if type(self._given).peak_kw is Utility.peak_kw:
            # On the checked marginal, since a bisection would take NaN for "too little".
            return super().peak_kw(price, max_kw, ops)
        return self._checked(lambda: self._given.peak_kw(price, max_kw, ops), ops)

    def _checked(self, compute: Callable[[], Values], ops: Ops) -> Values:
        with blaming(self._culprit):
            # Whatever is no number fails here, under the right name.
            values = compute() + 0.0
            refuse_nan(self._culprit, values, ops)
        return values


SHAPE = ("eta", "chi", "psi")
"""The parameters that a flag or a fleet's column can give to a utility."""
PARAMETERS = {"log": ("eta", "chi"), "sigmoid": ("eta", "psi"), "step": ("psi",)}
"""The built-in utilities, and the parameters of each."""


def utility_parameters(name: str) -> tuple[str, ...]:
    """Those of `SHAPE` that this utility takes. An unknown name is refused."""
    if is_reference(name):
        takes = _argument_names(_own_maker(name))
        return tuple(parameter for parameter in SHAPE if parameter in takes)
    if name not in PARAMETERS:
        raise InputError(
            f"--utility {name!r} is not known. Use one of {', '.join(PARAMETERS)}, "
            "or MODULE:NAME for a utility of your own."
        )
    return PARAMETERS[name]


def named_utility(name: str, eta: Values, chi: Values, psi: Values, ops: Ops) -> Utility:
    if is_reference(name):
        return _own_utility(name, {"eta": eta, "chi": chi, "psi": psi, "ops": ops})
    if name == "log":
        return Log(eta, chi, ops)
    return Sigmoid(eta, psi, ops) if name == "sigmoid" else Step(psi)


def _own_utility(reference: str, offered: dict[str, Values]) -> Utility:
    make = _own_maker(reference)
    takes = _argument_names(make)
    with blaming(f"the utility {reference}, which can be given only eta, chi, psi and ops,"):
        made = make(**{name: value for name, value in offered.items() if name in takes})
    if not isinstance(made, Utility):
        raise InputError(f"--utility {reference} does not give a bitcharge.Utility.")
    return OwnUtility(made, reference)


def _own_maker(reference: str) -> Callable[..., object]:
    """MODULE:NAME is a class, a function that returns a utility, or a finished utility."""
    found = load("--utility", reference)
    if callable(found) and not isinstance(found, Utility):
        return found
    return lambda: found


def _argument_names(make: Callable[..., object]) -> set[str]:
    try:
        return set(inspect.signature(make).parameters)
    except ValueError:
        # Python's own types have no signature.
        return set()


def _logistic(argument: Values, ops: Ops) -> Values:
    tail = ops.exp(-abs(argument))
    return ops.where(argument >= 0, 1.0, tail) / (1 + tail)
