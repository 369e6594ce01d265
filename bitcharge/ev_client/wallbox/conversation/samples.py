"""Chooses, of all that a box's meters report, the values that say what the car draws.

A value is chosen by what it is, never by its place in the message. One that cannot be read is
left out, and costs no other.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from bitcharge.common.site.loads import LINES
from bitcharge.ev_client.wallbox.connector.readings import total_of
from bitcharge.ev_client.wallbox.conversation.calls import UNREADABLE, Payload
from bitcharge.ev_client.wallbox.conversation.fields import (
    objects_in,
    parse_register,
    parse_stamp,
    text_in,
)
from bitcharge.ev_client.wallbox.events import CURRENT, ENERGY, POWER, Sample, Stamp

MAX_SAMPLES = 100
# The likeliest to show the car alone comes first. A value that names no location is the outlet's.
LOCATIONS = ("outlet", "cable", "ev", "body")
# On the grid's side of the box, where other sockets or a whole house may be measured too.
INLET = "inlet"
BEGIN = "Transaction.Begin"
END = "Transaction.End"
# Values of an earlier moment, which yield to those of the present.
PAST_CONTEXTS = (BEGIN, "Interruption.Begin", "Interruption.End")
THOUSANDS = ("kw", "kwh")

ReadAmount = Callable[[Payload], tuple[float, object]]
"""A version's way to read a sampled value's number and unit. It may raise `UNREADABLE`."""


class _InletSample(Sample):
    """One that has values of the inlet alone."""


class _Value(NamedTuple):
    measurand: str
    line: str
    location: str
    context: str
    amount: float
    """In W, A or Wh."""

    @property
    def rank(self) -> tuple[int, bool]:
        """Lowest is best."""
        is_past = self.context in PAST_CONTEXTS
        if self.location in LOCATIONS:
            return LOCATIONS.index(self.location), is_past
        return len(LOCATIONS), is_past


def read_samples(meter_values: object, read_amount: ReadAmount) -> tuple[Sample, ...]:
    samples = []
    for entry in objects_in(meter_values)[-MAX_SAMPLES:]:
        values = [value for value in _values_in(entry, read_amount) if value.context != END]
        samples.append(_choose(parse_stamp(entry.get("timestamp")), values))
    return tuple(samples)


def read_registers(
    meter_values: object, read_amount: ReadAmount
) -> tuple[float | None, float | None]:
    """The count of energy at the transaction's beginning, and the latest, where they are given."""
    entries = objects_in(meter_values)
    first_wh = None
    last_wh = None
    for entry in entries[:1] + entries[1:][-MAX_SAMPLES:]:
        values = _values_in(entry, read_amount)
        if first_wh is None:
            first_wh = register_in(
                _choose(None, [each for each in values if each.context == BEGIN])
            )
        final = [each for each in values if each.context == END]
        register_wh = register_in(_choose(None, final or values))
        last_wh = last_wh if register_wh is None else register_wh
    return first_wh, last_wh


def register_in(sample: Sample) -> float | None:
    by_line = sample.values.get(ENERGY)
    return parse_register(total_of(by_line)) if by_line else None


def _values_in(entry: Payload, read_amount: ReadAmount) -> list[_Value]:
    values = [_read_value(each, read_amount) for each in objects_in(entry.get("sampledValue"))]
    return [value for value in values if value is not None]


def _read_value(sampled: Payload, read_amount: ReadAmount) -> _Value | None:
    measurand = text_in(sampled.get("measurand")) or ENERGY
    line = text_in(sampled.get("phase")).removesuffix("-N")
    if measurand not in (POWER, CURRENT, ENERGY) or line not in ("", *LINES):
        return None
    try:
        amount, unit = read_amount(sampled)
    except UNREADABLE:
        return None
    if text_in(unit).lower() in THOUSANDS:
        amount *= 1000
    if not math.isfinite(amount):
        return None
    location = text_in(sampled.get("location")).lower() or LOCATIONS[0]
    return _Value(measurand, line, location, text_in(sampled.get("context")), amount)


def _choose(stamp: Stamp | None, values: Sequence[_Value]) -> Sample:
    at_the_car = [value for value in values if value.location != INLET]
    candidates = at_the_car or values
    chosen = {
        measurand: _best_by_line([value for value in candidates if value.measurand == measurand])
        for measurand in {value.measurand for value in candidates}
    }
    return Sample(stamp, chosen) if at_the_car else _InletSample(stamp, chosen)


def _best_by_line(values: Sequence[_Value]) -> dict[str, float]:
    """Of two that are equally good the higher counts, since that frees no power."""
    best_rank = min(value.rank for value in values)
    by_line: dict[str, float] = {}
    for value in values:
        if value.rank == best_rank:
            by_line[value.line] = max(value.amount, by_line.get(value.line, -math.inf))
    return by_line


class OutletMeters:
    """Knows which connectors measure the car itself, since an inlet's values may come alone."""

    def __init__(self) -> None:
        self._connectors: set[int] = set()

    def sift(self, connector: int, samples: Sequence[Sample]) -> tuple[Sample, ...]:
        """Empty the inlet's samples, unless the connector has never given better ones."""
        sifted = tuple(
            Sample(each.stamp, {}) if isinstance(each, _InletSample) else each for each in samples
        )
        if any(sample.values for sample in sifted):
            self._connectors.add(connector)
        return sifted if connector in self._connectors else tuple(samples)
