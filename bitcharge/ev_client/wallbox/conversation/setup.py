"""What is asked of a wallbox each time it connects.

Each script is a generator that yields a request and is sent the reply. No step ever leaves the box
without a limit: the hold is set first, and old profiles are cleared around it.
"""

import math
from collections.abc import Generator, Iterable, Sequence

from bitcharge.ev_client.wallbox.box.profiles import hold_profile
from bitcharge.ev_client.wallbox.box.wallbox import MAX_SPARES, Wallbox
from bitcharge.ev_client.wallbox.commands import DEFAULT, TRANSACTION, WHOLE_BOX
from bitcharge.ev_client.wallbox.conversation import requests
from bitcharge.ev_client.wallbox.conversation.calls import Payload, Request, accepted
from bitcharge.ev_client.wallbox.conversation.requests import (
    CONNECTORS_KEY,
    INTERVAL_KEY,
    LEVELS_KEY,
    MEASURANDS_KEY,
    PERIODS_KEY,
    UNITS_KEY,
)
from bitcharge.ev_client.wallbox.events import CURRENT, ENERGY, POWER

Script = Generator[Request, Payload | None, None]

# One measurand that the box lacks makes it refuse the whole list.
MEASURAND_LISTS = ((POWER, CURRENT, ENERGY), (POWER, ENERGY), (CURRENT, ENERGY), (POWER,))
SAMPLE_INTERVAL_S = 5
SLOWER_INTERVALS_S = (10, 30)
USUAL_TOP_LEVEL = 8
MAX_LEVELS_CLEARED = 32


def take_control(box: Wallbox, opening: Sequence[Request], now_s: float) -> Script:
    """What has to be done before the first order."""
    # After a mere break in the link, a long opening would only hold up the next order.
    if len(opening) == 1 or not box.traits.is_read:
        values: dict[str, str] = {}
        for request in opening:
            values |= requests.settings_in((yield request))
        _learn(box, values)
    # An order that stands in the hold's place ends in a zero of its own, and would be cut short.
    standing_in = any(each.lasting and each.has_hold for each in box.controls.values())
    if not standing_in or not box.traits.tidy:
        yield from _hold(box, now_s)
    if box.traits.held and not box.traits.tidy:
        yield requests.clear(TRANSACTION)


def finish_setup(box: Wallbox, now_s: float) -> Script:
    """What can wait for a gap between orders."""
    traits = box.traits
    if traits.held and not traits.tidy:
        yield from _clear_other_defaults(box, now_s)
        traits.tidy = True
    lists = (merged(ours, more) for more in (traits.measurands, ()) for ours in MEASURAND_LISTS)
    for measurands in dict.fromkeys(lists):
        if _taken((yield requests.configure(MEASURANDS_KEY, ",".join(measurands)))):
            traits.measurands = measurands
            break
    wanted_s = min(SAMPLE_INTERVAL_S, math.ceil(box.first.rating.follow_s / 2))
    for interval_s in (wanted_s, *SLOWER_INTERVALS_S):
        if 0 < traits.sample_interval_s <= interval_s:
            break
        reply = yield requests.configure(INTERVAL_KEY, str(interval_s))
        if accepted(reply):
            traits.sample_interval_s = interval_s
        if _taken(reply):
            break
    # A connector that the box has not told us of may have a car.
    yield requests.trigger("StatusNotification")


def merged(*lists: Iterable[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(word.strip() for each in lists for word in each if word.strip()))


def _hold(box: Wallbox, now_s: float) -> Script:
    traits, numbers = box.traits, list(box.controls)
    unix_s, phases = now_s + box.clock.epoch_s, box.first.rating.phases
    for form in traits.hold_forms(single=len(numbers) == 1):
        held = set()
        for number in (WHOLE_BOX, *numbers) if form.purpose == DEFAULT else (WHOLE_BOX,):
            reply = yield requests.set_profile(hold_profile(form, number, phases, unix_s))
            if reply is None:
                break
            if accepted(reply):
                held.add(number)
            # A connector's own default outranks that of the box, and replaces a stranger's.
            if held and len(numbers) == 1 and not traits.overriding:
                break
        if held:
            traits.hold, traits.held = form, traits.held | held
        if held or reply is None:
            return


def _clear_other_defaults(box: Wallbox, now_s: float) -> Script:
    """Remove defaults that outrank ours: those of the connectors themselves, and higher levels."""
    traits = box.traits
    top = min(USUAL_TOP_LEVEL if traits.top_level is None else traits.top_level, MAX_LEVELS_CLEARED)
    ours = traits.hold.level if traits.hold else 0
    # In OCPP 2.0.1 ours does not replace a stranger's, but is refused.
    others = [n for n in box.controls if WHOLE_BOX in traits.held or n not in traits.held]
    clears = [requests.clear(DEFAULT, number) for number in others]
    clears += [requests.clear(DEFAULT, level=level) for level in range(ours + 1, top + 1)]
    for clear in clears:
        if (reply := (yield clear)) is None:
            return
        if accepted(reply):
            # Some boxes file a copy of our default under each connector, and have just lost it.
            yield from _hold(box, now_s)
        elif reply.get("status") != "Unknown":
            if not traits.overriding:
                traits.overriding, traits.hold = True, None
                yield from _hold(box, now_s)
            return


def _taken(reply: Payload | None) -> bool:
    return reply is not None and reply.get("status") in ("Accepted", "RebootRequired")


def _learn(box: Wallbox, values: dict[str, str]) -> None:
    numbers = {key: int(text) for key, text in values.items() if text.isdecimal() and len(text) < 7}
    listed = {word.strip().lower() for word in values.get(UNITS_KEY, "").split(",")}
    names = {"A": {"current", "a"}, "W": {"power", "w"}}
    traits = box.traits
    traits.is_read = True
    traits.units = tuple(sorted(names, key=lambda unit: not names[unit] & listed))
    traits.max_periods = numbers.get(PERIODS_KEY, traits.max_periods)
    traits.top_level = numbers.get(LEVELS_KEY, traits.top_level)
    traits.sample_interval_s = numbers.get(INTERVAL_KEY, traits.sample_interval_s)
    traits.measurands = merged(values.get(MEASURANDS_KEY, "").split(","))
    for number in range(1, min(numbers.get(CONNECTORS_KEY, 0), MAX_SPARES) + 1):
        box.control(number, setup_s=math.inf)
