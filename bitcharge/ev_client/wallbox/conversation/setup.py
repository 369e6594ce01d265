"""What is asked of a wallbox each time it connects.

Each script is a generator that yields a command and is sent its answer. The hold is set first,
old profiles are cleared around it, and it is set again after any clear that may have removed it.
"""

import math
from collections.abc import Generator, Iterable, Mapping, Sequence

from bitcharge.ev_client.wallbox.box.connectors import MAX_SPARES
from bitcharge.ev_client.wallbox.box.profiles import hold_profile
from bitcharge.ev_client.wallbox.box.wallbox import Wallbox
from bitcharge.ev_client.wallbox.commands import (
    DEFAULT,
    TRANSACTION,
    WHOLE_BOX,
    ChangeSetting,
    ClearProfiles,
    Command,
    SetProfile,
    Setting,
    Trigger,
    Wanted,
)
from bitcharge.ev_client.wallbox.events import CURRENT, ENERGY, POWER, Answered, Outcome

Script = Generator[Command, Answered, None]

# One measurand that the box lacks makes it refuse the whole list.
MEASURAND_LISTS = ((POWER, CURRENT, ENERGY), (POWER, ENERGY), (CURRENT, ENERGY), (POWER,))
SAMPLE_INTERVAL_S = 5
SLOWER_INTERVALS_S = (10, 30)
USUAL_TOP_LEVEL = 8
MAX_LEVELS_CLEARED = 32
MAX_SETTING_DIGITS = 6
UNIT_WORDS = {"A": {"current", "a"}, "W": {"power", "w"}}
TAKEN = (Outcome.ACCEPTED, Outcome.AFTER_REBOOT)


class ScriptRun:
    """A script under way."""

    def __init__(self, script: Script) -> None:
        self._script = script
        self.command: Command | None = next(script, None)
        """The one that it wants given next. None once it has finished."""

    def answer(self, answer: Answered, _now_s: float) -> None:
        try:
            self.command = self._script.send(answer)
        except StopIteration:
            self.command = None


def take_control(box: Wallbox, opening: Sequence[Command], now_s: float) -> Script:
    """What has to be done before the first order."""
    # After a mere break in the link, a long opening would only hold up the next order.
    # That of 1.6J is a single call, so it is always made.
    if len(opening) == 1 or not box.traits.is_read:
        settings: dict[Setting, str] = {}
        for command in opening:
            answer = yield command
            settings.update(answer.settings)
        _learn(box, settings)
    # An order that stands in the hold's place ends in a zero of its own, and would be cut short.
    standing_in = any(each.lasting and each.has_hold for each in box.controls.values())
    if not standing_in or not box.traits.tidy:
        yield from _hold(box, now_s)
    if box.traits.held and not box.traits.tidy:
        answer = yield ClearProfiles(TRANSACTION)
        yield from _restore_after_clear(box, answer, now_s)


def finish_setup(box: Wallbox, now_s: float) -> Script:
    """What can wait for a gap between orders."""
    if box.traits.held and not box.traits.tidy:
        yield from _clear_other_defaults(box, now_s)
        box.traits.mark_tidy()
    yield from _choose_measurands(box)
    yield from _choose_sample_interval(box)
    # A connector that the box has not told us of may have a car.
    yield Trigger(Wanted.STATUS)


def merged(*lists: Iterable[str]) -> tuple[str, ...]:
    """The words of all the lists, each once, in order."""
    words = [word.strip() for each in lists for word in each]
    return tuple(dict.fromkeys(word for word in words if word))


def _hold(box: Wallbox, now_s: float) -> Script:
    """Set the zero that applies whenever no order does, in the first form that the box takes."""
    traits = box.traits
    connectors = list(box.controls)
    single = len(connectors) == 1
    unix_s = now_s + box.clock.epoch_s
    for form in traits.hold_forms(single):
        # Each connector gets its own too. That replaces any that a stranger left, and some boxes
        # accept a default for the whole box and never apply it.
        places = [WHOLE_BOX, *connectors] if form.purpose == DEFAULT else [WHOLE_BOX]
        held = set()
        for place in places:
            answer = yield SetProfile(hold_profile(form, place, box.first.rating.phases, unix_s))
            if answer.outcome is Outcome.UNANSWERED:
                break
            if answer.accepted:
                held.add(place)
        if held:
            traits.took_hold(form, held)
        if held or answer.outcome is Outcome.UNANSWERED:
            return


def _restore_after_clear(box: Wallbox, answer: Answered, now_s: float) -> Script:
    """Some boxes clear more than they were asked to, so whatever may be lost is set again."""
    if answer.accepted or answer.outcome is Outcome.UNANSWERED:
        yield from _hold(box, now_s)
        box.doubt_orders()


def _clear_other_defaults(box: Wallbox, now_s: float) -> Script:
    """Remove defaults that outrank ours. If the box will not, have ours outrank them."""
    for clear in _clears_of_other_defaults(box):
        answer = yield clear
        yield from _restore_after_clear(box, answer, now_s)
        if answer.outcome is Outcome.UNANSWERED:
            return
        if not answer.accepted and answer.outcome is not Outcome.NOT_FOUND:
            if not box.traits.overriding:
                box.traits.outrank_others()
                yield from _hold(box, now_s)
            return


def _clears_of_other_defaults(box: Wallbox) -> list[ClearProfiles]:
    """Those of the connectors themselves, and those at higher levels."""
    traits = box.traits
    top_level = USUAL_TOP_LEVEL if traits.top_level is None else traits.top_level
    our_level = traits.hold.level if traits.hold else 0
    levels = range(our_level + 1, min(top_level, MAX_LEVELS_CLEARED) + 1)
    # A connector is left alone only if our default on it is its only hold. Under OCPP 2.0.1 ours
    # does not replace a stranger's, but is refused.
    connectors = [n for n in box.controls if WHOLE_BOX in traits.held or n not in traits.held]
    by_connector = [ClearProfiles(DEFAULT, connector=connector) for connector in connectors]
    by_level = [ClearProfiles(DEFAULT, level=level) for level in levels]
    return by_connector + by_level


def _choose_measurands(box: Wallbox) -> Script:
    """Keep those that the box already samples if it allows, since a back end may want them."""
    with_its_own = [merged(ours, box.traits.measurands) for ours in MEASURAND_LISTS]
    for measurands in dict.fromkeys([*with_its_own, *MEASURAND_LISTS]):
        answer = yield ChangeSetting(Setting.MEASURANDS, ",".join(measurands))
        if answer.outcome in TAKEN:
            box.traits.samples(measurands)
            return


def _choose_sample_interval(box: Wallbox) -> Script:
    wanted_s = min(SAMPLE_INTERVAL_S, math.ceil(box.first.rating.follow_s / 2))
    for interval_s in (wanted_s, *SLOWER_INTERVALS_S):
        if 0 < box.traits.sample_interval_s <= interval_s:
            return
        answer = yield ChangeSetting(Setting.SAMPLE_INTERVAL, str(interval_s))
        if answer.accepted:
            box.traits.samples_every(interval_s)
        if answer.outcome in TAKEN:
            return


def _learn(box: Wallbox, settings: Mapping[Setting, str]) -> None:
    def number(setting: Setting) -> int | None:
        text = settings.get(setting, "").strip()
        return int(text) if text.isdecimal() and len(text) <= MAX_SETTING_DIGITS else None

    def words(setting: Setting) -> tuple[str, ...]:
        return merged(settings.get(setting, "").split(","))

    listed = {word.lower() for word in words(Setting.UNITS)}
    # A unit that the box does not list is still tried, last.
    units = sorted(UNIT_WORDS, key=lambda unit: UNIT_WORDS[unit].isdisjoint(listed))
    box.traits.learn_settings(
        units=tuple(units),
        max_periods=number(Setting.MAX_PERIODS),
        top_level=number(Setting.TOP_LEVEL),
        sample_interval_s=number(Setting.SAMPLE_INTERVAL),
        measurands=words(Setting.MEASURANDS),
    )
    connectors = min(number(Setting.CONNECTORS) or 0, MAX_SPARES)
    for connector in range(1, connectors + 1):
        # The set-up that is under way gives it its hold, so it needs no other.
        box.find_or_add_control(connector, setup_s=math.inf)
