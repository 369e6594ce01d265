"""A rule for each car, for rules whose memory a replay cannot carry from slot to slot in arrays."""

import numpy as np

from bitcharge.common.wire.signal import Signal
from bitcharge.coordinator.replay.problem import Floats
from bitcharge.ev_client.bidding.rules import Rule


class EachCar:
    """Answers for a slot's cars as a rule on arrays would. Each rule is that of a live car."""

    def __init__(self, rules: list[Rule], restless: bool) -> None:
        self._rules = rules
        self.restless = restless

    def request_kw(self, signal: Signal) -> Floats:
        pairs = zip(self._rules, self._signals(signal), strict=True)
        return np.array([rule.request_kw(own) for rule, own in pairs], float)

    def _signals(self, signal: Signal) -> list[Signal]:
        """On a site with circuits, a field may have a value for each car."""
        cars = len(self._rules)
        if not any(isinstance(field, np.ndarray) for field in signal):
            return [signal] * cars
        columns = [np.broadcast_to(field, cars).tolist() for field in signal]
        return [Signal(*row) for row in zip(*columns, strict=True)]
