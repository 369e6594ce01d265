"""What every update rule has in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Annotated

from bitcharge.common.process.flags import Flag, Group, Number, Use
from bitcharge.common.wire.signal import Signal
from bitcharge.ev_client.bidding.entry import Entry
from bitcharge.ev_client.bidding.ops import Values, uniform
from bitcharge.ev_client.bidding.payoff import Payoff

RULE = Group("The update rule", Use.RESEARCH)
DEFAULT_BETA = 0.85
PATIENCE_ROUNDS = 60
"""An EV asks for its minimum in vain for at least this long, and at most twice as long."""


@dataclass(frozen=True)
class Tuning:
    """The constants of the AIMD rules. None means the rule's own default."""

    alpha: Annotated[
        Number,
        Flag(RULE, "--alpha KW", "AIMD's step. Default 1% of the max rate, or 1 as printed."),
    ] = None
    beta: Annotated[Number, Flag(RULE, "--beta X", "AIMD's back-off factor. Default 0.85.")] = None
    gamma: Annotated[
        Number,
        Flag(RULE, "--gamma X", "A fixed Gamma for AIMD. Default: steered, or 1 as printed."),
    ] = None
    """It takes the place of the one that the station broadcasts."""
    gamma1: Annotated[
        Number,
        Flag(RULE, "--gamma1 X", "Printed qaimd's Gamma below its threshold. Default --gamma."),
    ] = None
    gamma2: Annotated[
        Number,
        Flag(RULE, "--gamma2 X", "Printed qaimd's Gamma above its threshold. Default --gamma."),
    ] = None
    start_rate_kw: Annotated[
        Number,
        Flag(RULE, "--start-rate KW", "AIMD's x(0). Default 0, or --alpha as printed."),
    ] = None
    """In a simulation, it may also be an array with a value for each EV."""

    def given(self) -> dict[str, Values]:
        return {name: value for name, value in vars(self).items() if value is not None}


def tuning_flag(name: str) -> str:
    """The flag that sets this field of `Tuning`."""
    return "--" + name.removesuffix("_kw").replace("_", "-")


class Rule(ABC):
    """Turns each signal into a request, for one EV or for an array of them.

    A subclass needs only `step`. It can use `rate_kw` (its last request), `payoff`, `ops`,
    `rounds`, `tuning` and `chance()`.
    """

    restless = True
    """Whether the requests keep moving under a steady price, so that the station cannot settle."""

    def __init__(self, payoff: Payoff, seed: Values, tuning: Tuning) -> None:
        self.ops = payoff.ops
        self.tuning = tuning
        self.beta = DEFAULT_BETA if tuning.beta is None else tuning.beta
        start_kw = 0.0 if tuning.start_rate_kw is None else tuning.start_rate_kw
        self.rate_kw: Values = self.ops.minimum(start_kw, payoff.max_kw)
        self._request_kw = self.rate_kw
        self.rounds = 0
        self._seed = seed
        self.revalue(payoff)

    def revalue(self, payoff: Payoff, standing: Values = 1.0) -> None:
        """Go on from the present rate with another payoff, or another place in the queue."""
        self.payoff = payoff
        self._standing = standing
        self._entry: Entry | None = None
        self._asked: Values = False
        self._fitted: Values = False
        self._refusals: Values = 0
        self._has_minimum = bool(self.ops.any(payoff.min_kw > 0))

    @property
    def entry(self) -> Entry:
        if self._entry is None:
            self._entry = Entry(self.payoff, self._seed, self._standing)
        return self._entry

    admission = entry  # Its released name, which users' own rules may call.

    def chance(self) -> Values:
        """This round's private random number, in [0, 1)."""
        return uniform(self._seed, self.rounds)

    @abstractmethod
    def step(self, signal: Signal) -> Values:
        """The next rate. It is kept between 0 and the maximum afterwards."""

    def request_kw(self, signal: Signal) -> Values:
        """Call once for each round."""
        ops = self.ops
        payoff = self.payoff
        if ops.any(signal.trim < 1):
            return self.trimmed(self._request_kw, signal)
        self.rate_kw = ops.minimum(ops.maximum(self.step(signal), 0.0), payoff.max_kw)
        self.rounds += 1
        self._request_kw = self.rate_kw
        if self._has_minimum:
            self._request_kw = ops.maximum(self.rate_kw, payoff.min_kw) * self._asks(signal)
        return self._request_kw

    def trimmed(self, request_kw: Values, signal: Signal) -> Values:
        ops = self.ops
        payoff = self.payoff
        request_kw = ops.minimum(request_kw, payoff.max_kw)
        return request_kw - (1 - signal.trim) * ops.maximum(request_kw - payoff.least_kw, 0.0)

    def _asks(self, signal: Signal) -> Values:
        """An EV whose minimum does not fit steps aside until it is next revalued.

        Otherwise it would hold Gamma at its entry price, and the others short of the capacity.
        """
        self._refusals = self._refusals + (self._asked & signal.exceeded)
        self._fitted = self._fitted | (self._asked > signal.exceeded)  # Asked, and it fitted.
        patient = self._refusals < PATIENCE_ROUNDS * (1 + self.entry.ticket)
        self._asked = self.entry.is_on(signal) & (self._fitted | patient)
        return self._asked | (self.payoff.min_kw <= 0)
