"""When the grants exceed a limit, as they do after it has dropped."""

import math
from collections.abc import Mapping

from bitcharge.common.site.wiring import Limit, Site

# The search has this long to find out who should give way. Then every grant under the limit is
# cut in proportion, which is crude but needs no complete round.
CUT_AFTER_S = 0.25
# That would stop every car near its minimum. So at first such cars draw lots, and only about as
# many stop as must. If that has not been enough by this time, they all do.
FIRM_AFTER_S = 0.65


class Cut:
    def __init__(self, site: Site, lease_s: float) -> None:
        self._site = site
        self._shapes = site.shape_order
        self._needed: Mapping[Limit, float] = {}
        self._called: dict[Limit, float] = {}
        """What the calls of the open round carry."""
        self._is_firm = False
        self._from_s = self._firm_from_s = math.inf
        # Nothing is renewed meanwhile.
        self._firm_after_s = min(FIRM_AFTER_S, CUT_AFTER_S + lease_s / 10)

    @property
    def needed(self) -> bool:
        return bool(self._needed)

    @property
    def renews(self) -> bool:
        """A grant that is too large for its limit is renewed only together with a firm cut."""
        return self._is_firm if self._called else not self._needed

    @property
    def due_s(self) -> float:
        """When the open round's calls must be repeated to pass on a cut."""
        new = any(scale < self._called.get(limit, 1.0) for limit, scale in self._needed.items())
        return self._from_s if new else math.inf if self._is_firm else self._firm_from_s

    def note(self, excess: Mapping[Limit, float], round_s: float, now_s: float) -> None:
        self._needed = excess
        if not excess:
            self._from_s = self._firm_from_s = math.inf
        elif self._from_s == math.inf:
            self._from_s = now_s + CUT_AFTER_S
            self._firm_from_s = max(self._from_s, now_s + self._firm_after_s - round_s)

    def call(self, now_s: float, new_round: bool) -> None:
        """Calls are about to be sent. Within a round, a cut is never taken back."""
        if new_round:
            self._called = {}
        self._is_firm = now_s >= self._firm_from_s
        if now_s >= self._from_s:
            for limit, scale in self._needed.items():
                self._called[limit] = min(scale, self._called.get(limit, 1.0))

    def scales(self, circuit: str) -> tuple[float, ...]:
        """For each shape in a circuit, the deepest cut among the limits that it loads."""
        scales = [1.0] * len(self._shapes)
        for limit, scale in self._called.items():
            for number, shape in enumerate(self._shapes):
                loads_it = any(shape.shares[part] for part in limit.parts)
                if loads_it and limit.circuit in self._site.paths[circuit]:
                    scales[number] = min(scales[number], scale)
        return tuple(scales)
