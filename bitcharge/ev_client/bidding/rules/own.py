"""A researcher's own rule, made safe to run wherever ours do."""

from functools import cache
from typing import Any

from bitcharge.common.wire.signal import Signal
from bitcharge.errors import InputError
from bitcharge.ev_client.bidding.ops import Values
from bitcharge.ev_client.bidding.own_code import OwnCodeError, blaming, refuse_nan
from bitcharge.ev_client.bidding.payoff import Payoff
from bitcharge.ev_client.bidding.rules.base import Rule, Tuning


def own_rule(given: object, name: str) -> type[Rule]:
    """The same rule, but one that raises or gives NaN ends in an `InputError` with this name."""
    if not (isinstance(given, type) and issubclass(given, Rule)):
        raise InputError(f"--algo {name} is not a subclass of bitcharge.Rule.")
    return _checked(given, f"the rule {name}")


@cache
def _checked(given: Any, culprit: str) -> type[Rule]:
    class Checked(given):  # type: ignore[misc]
        def __init__(self, payoff: Payoff, seed: Values, tuning: Tuning) -> None:
            with blaming(culprit):
                super().__init__(payoff, seed, tuning)

        def revalue(self, *arguments: Any, **keywords: Any) -> None:
            with blaming(culprit):
                super().revalue(*arguments, **keywords)

        def step(self, signal: Signal) -> Values:
            rate_kw = super().step(signal)
            if rate_kw is None:
                raise OwnCodeError(f"{culprit} gave None. Its step must return the next rate.")
            return rate_kw

        def request_kw(self, signal: Signal) -> Values:
            with blaming(culprit):
                request_kw = super().request_kw(signal)
                refuse_nan(culprit, request_kw, self.ops)
                if getattr(request_kw, "shape", ()) != getattr(self.payoff.max_kw, "shape", ()):
                    raise OwnCodeError(f"{culprit} must give one rate for each EV.")
            return request_kw

    missing = given.__abstractmethods__
    if missing:
        raise InputError(f"{culprit} lacks the method {', '.join(sorted(missing))}.")
    return Checked
