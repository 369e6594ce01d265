"""What a charging rate is worth to a driver. Equation numbers are those of Nabati and Yu."""

from abc import ABC, abstractmethod

from bitcharge.ev_client.bidding.ops import TINY, Ops, Values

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
        low_kw, high_kw = ops.maximum(rate_kw - step_kw, 0.0), rate_kw + step_kw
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
        self._eta, self._offset_kw = eta, 1 / eta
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
        self._eta, self.bend_kw = eta, psi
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
        self.bend_kw = self.least_kw = psi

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


PARAMETERS = {"log": ("eta", "chi"), "sigmoid": ("eta", "psi"), "step": ("psi",)}
"""The utilities that can be chosen by name, and the parameters of each."""


def named_utility(name: str, eta: Values, chi: Values, psi: Values, ops: Ops) -> Utility:
    if name == "log":
        return Log(eta, chi, ops)
    return Sigmoid(eta, psi, ops) if name == "sigmoid" else Step(psi)


def _logistic(argument: Values, ops: Ops) -> Values:
    tail = ops.exp(-abs(argument))
    return ops.where(argument >= 0, 1.0, tail) / (1 + tail)
