"""A call's fields in the order of the wire, and back. It is the part of `codec` for one message.

A reader raises `ValueError` or `TypeError` for a field that is missing or wrong. Types are compared
exactly, because a bool is an int. Every range excludes NaN.
"""

import math
import struct
from functools import lru_cache
from typing import Any

from bitcharge.common.site.loads import PARTS, SHAPES, UNMEASURED
from bitcharge.common.site.wiring import WHOLE
from bitcharge.common.wire.binding import Binding, Cause
from bitcharge.common.wire.messages import MAX_LEASE_S, MAX_TAIL_S, RUN_BYTES, Call, SlowShare
from bitcharge.common.wire.outlook import QUARTERS, Outlook
from bitcharge.common.wire.signal import Signal

Items = tuple[Any, ...]
"""A message's fields, and whatever a later release has added."""

_MAX_LEASE_MS = int(MAX_LEASE_S * 1000)
_MAX_COUNT = 2**62
_MAX_SIGNAL = 1e30
_SIGNAL_FIELDS_1 = 7
_PRICE_BYTES = 8

# Where each field or group of fields stands. Those after `_SIGNAL` are optional.
_RAISED = 8
_SCALE = 9
_SIGNAL = 13
_TAIL_AND_SLOW = 14
_FOR_WALLBOXES = 16
_BINDINGS_1 = 20
_LAST_SCALES_2 = 20
_LAST_SIGNALS_2 = 21
_BINDINGS_2 = 22

_FIRST_SHAPES = tuple(SHAPES.values()).index(UNMEASURED) + 1
"""An EV may insist on exactly this many scales and signals, so the rest follow at the end."""
_LAST_SHAPES = len(SHAPES) - _FIRST_SHAPES

_CAUSES = {cause.value: cause for cause in Cause}


def fields_1(call: Call) -> Items:
    signal = tuple(call.signals[0] or ())[:_SIGNAL_FIELDS_1]
    required = _required_fields(call, bool(call.raised), call.scales[0], signal)
    # The signal says all that there is to say of a plain limit.
    is_lowered = any(each and each.alone_by is not Cause.LIMIT for each in call.bindings)
    if call.tail_ms or call.slow or is_lowered or call.outlook:
        return (*required, *_optional_fields(call), *_last_fields(call))
    return required


def fields_2(call: Call) -> Items:
    first = slice(_FIRST_SHAPES)
    last = slice(_FIRST_SHAPES, None)
    return (
        *_required_fields(call, call.raised, call.scales[first], call.signals[first]),
        *_optional_fields(call),
        call.scales[last],
        call.signals[last],
        *_last_fields(call),
    )


def _required_fields(call: Call, raised: object, scale: object, signal: object) -> Items:
    """The versions differ in the form of these three."""
    return (
        call.run,
        call.epoch,
        call.round,
        call.lease_ms,
        call.step,
        call.share_w,
        call.renew,
        call.basis,
        raised,
        scale,
        call.adopted,
        call.settled,
        call.waiting,
        signal,
    )


def _optional_fields(call: Call) -> Items:
    return call.tail_ms, call.slow, call.takes_unmetered, call.benched, call.room, call.trials


def _last_fields(call: Call) -> Items:
    outlook = call.outlook
    if outlook is None:
        return (call.bindings,)
    prices = struct.pack(f">{len(outlook.prices)}d", *outlook.prices)
    sun_s = None if outlook.sun_s is None else float(outlook.sun_s)
    figures = float(outlook.crowding), float(outlook.feed_in), sun_s
    return call.bindings, (float(outlook.start_s), prices, *figures)


def read_1(items: Items, topic: str) -> Call:
    raised, scale, _, _, _, signal = items[_RAISED:_TAIL_AND_SLOW]
    if type(raised) is not bool or not _is_share(scale):
        raise ValueError
    signals = (Signal(*_signal_fields_1(signal)),)
    return _call(items, topic, (scale,), signals, items[_BINDINGS_1:])


def read_2(items: Items, topic: str) -> Call:
    raised, first_scales, _, _, _, first_signals = items[_RAISED:_TAIL_AND_SLOW]
    scales = _all_shapes(first_scales, items[_LAST_SCALES_2:])
    by_shape = _all_shapes(first_signals, items[_LAST_SIGNALS_2:])
    if type(raised) is not int or not 0 <= raised < 1 << len(PARTS):
        raise ValueError
    if not all(map(_is_share, scales)):
        raise ValueError
    signals = tuple([None if each is None else _signal_2(each) for each in by_shape])
    return _call(items, topic, scales, signals, items[_BINDINGS_2:])


def _call(
    items: Items,
    topic: str,
    scales: tuple[float, ...],
    signals: tuple[Signal | None, ...],
    from_bindings: Items,
) -> Call:
    run, epoch, number, lease_ms, step, share_w, renew, basis = items[:_RAISED]
    adopted, settled, waiting = items[_SCALE + 1 : _SIGNAL]
    if not (
        type(run) is type(epoch) is bytes
        and type(number) is type(lease_ms) is type(step) is type(basis) is type(adopted) is int
        and type(renew) is type(settled) is type(waiting) is bool
        and len(run) == RUN_BYTES
        and 0 <= adopted <= basis < number < _MAX_COUNT
        and 0 <= step < _MAX_COUNT
        and 0 < lease_ms <= _MAX_LEASE_MS
        and (share_w is None or (type(share_w) is int and share_w >= 0))
    ):
        raise ValueError
    required: Items = (*items[:_SCALE], scales, adopted, settled, waiting, signals)
    if len(items) == _TAIL_AND_SLOW and topic == WHOLE:
        return Call(*required)
    optional: Items = (
        *_tail_and_slow(items[_TAIL_AND_SLOW:_FOR_WALLBOXES]),
        topic,
        *_for_wallboxes(items[_FOR_WALLBOXES:_BINDINGS_1]),
        _bindings(from_bindings, len(scales)),
        _outlook(from_bindings[1]) if len(from_bindings) > 1 else None,
    )
    return Call(*required, *optional)


def _is_share(value: object) -> bool:
    return type(value) is float and 0.0 <= value <= 1.0


def _has_types(items: Items, types: tuple[type, ...]) -> bool:
    return len(items) == len(types) and tuple(map(type, items)) == types


def _signal_fields_1(items: Items) -> Items:
    fields = items[:_SIGNAL_FIELDS_1]
    gamma, exceeded, search, gate, small_kw, small_gate, largest_kw = fields
    if not (
        type(gamma) is type(gate) is type(small_kw) is type(small_gate) is type(largest_kw) is float
        and type(exceeded) is bool
        and type(search) is int
        and 0.0 <= gamma < _MAX_SIGNAL
        and 0.0 <= gate < _MAX_SIGNAL
        and 0.0 <= small_kw < _MAX_SIGNAL
        and 0.0 <= small_gate < _MAX_SIGNAL
        and 0.0 <= largest_kw < _MAX_SIGNAL
    ):
        raise ValueError
    return fields


def _signal_2(items: Items) -> Signal:
    softness, gate_softness, trim = items[_SIGNAL_FIELDS_1 : len(Signal._fields)]
    if not (
        type(softness) is type(gate_softness) is type(trim) is float
        and 0.0 <= softness < _MAX_SIGNAL
        and 0.0 <= gate_softness < _MAX_SIGNAL
        and 0.0 <= trim < _MAX_SIGNAL
    ):
        raise ValueError
    return Signal._make((*_signal_fields_1(items), softness, gate_softness, trim))


def _all_shapes(first: Items, rest: Items) -> Items:
    """Where a station has no word for the last shapes, that for `UNMEASURED` covers them."""
    if len(first) != _FIRST_SHAPES:
        raise ValueError
    has_last = bool(rest) and type(rest[0]) is tuple and len(rest[0]) == _LAST_SHAPES
    last: Items = rest[0] if has_last else first[-1:] * _LAST_SHAPES
    return first + last


def _tail_and_slow(items: Items) -> tuple[int, tuple[SlowShare, ...]]:
    """To go without these is safe: no slow EV is renewed."""
    if not _has_types(items, (int, tuple)):
        return 0, ()
    tail_ms, slow = items
    shares = tuple(SlowShare(*each[:4]) for each in slow)
    if not 0 <= tail_ms <= MAX_TAIL_S * 1000:
        raise ValueError
    if not all(_has_types(each, (bytes, int, int, bool)) and each.share_w >= 0 for each in shares):
        raise ValueError
    return tail_ms, shares


def _for_wallboxes(items: Items) -> tuple[bool, tuple[bytes, ...], int, int]:
    if not _has_types(items, (bool, tuple, int, int)):
        return False, (), 0, 0
    takes_unmetered, benched, room, trials = items
    if room < 0 or trials < 0 or not all(type(key) is bytes for key in benched):
        raise ValueError
    return takes_unmetered, benched, room, trials


def _bindings(rest: Items, shapes: int) -> tuple[Binding | None, ...]:
    """They only explain, so a call is obeyed even if they cannot be read."""
    if not rest or type(rest[0]) is not tuple or len(rest[0]) != shapes:
        return ()
    return tuple([_binding(each) if type(each) is tuple else None for each in rest[0]])


def _binding(items: Items) -> Binding | None:
    if not _has_types(items[:3], (int, int, int)):
        return None
    alone_w, alone_by, full = items[:3]
    # A later release may know more causes. Each of them is a limit of some kind.
    return Binding(alone_w, _CAUSES.get(alone_by, Cause.LIMIT), _CAUSES.get(full, Cause.LIMIT))


def _outlook(items: Any) -> Outlook | None:
    """To go without it is safe, since cars then charge at once."""
    if type(items) is not tuple or not _has_types(items[:4], (float, bytes, float, float)):
        return None
    start_s, packed, crowding, feed_in = items[:4]
    sun_s = items[4] if items[4:] and type(items[4]) is float else None
    prices = _prices(packed)
    is_in_range = all(abs(each) < _MAX_COUNT for each in (start_s, feed_in, sun_s or 0.0))
    if prices is None or not is_in_range or not _is_share(crowding):
        return None
    return Outlook(start_s, prices, crowding, feed_in, sun_s)


@lru_cache(maxsize=1)
def _prices(packed: bytes) -> tuple[float, ...] | None:
    if len(packed) % _PRICE_BYTES:
        return None
    count = min(len(packed) // _PRICE_BYTES, QUARTERS)
    prices = struct.unpack_from(f">{count}d", packed)
    return prices if math.isfinite(sum(prices)) else None
