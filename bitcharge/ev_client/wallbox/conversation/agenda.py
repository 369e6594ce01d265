"""What to say to a wallbox next, and what to do about its answer."""

import itertools
import math
from collections.abc import Callable, Sequence
from enum import Enum, auto
from functools import partial
from typing import NamedTuple

from bitcharge.common.process.notices import quote
from bitcharge.ev_client.wallbox.box.wallbox import Wallbox
from bitcharge.ev_client.wallbox.box.writer import Writer
from bitcharge.ev_client.wallbox.commands import (
    OUR_CARD,
    WHOLE_BOX,
    Command,
    RemoteStart,
    SetProfile,
    Trigger,
    Wanted,
)
from bitcharge.ev_client.wallbox.conversation.calls import ignore
from bitcharge.ev_client.wallbox.conversation.fields import HEARTBEAT_S
from bitcharge.ev_client.wallbox.conversation.placement import Placement
from bitcharge.ev_client.wallbox.conversation.promise import Promise
from bitcharge.ev_client.wallbox.conversation.setup import ScriptRun, finish_setup, take_control
from bitcharge.ev_client.wallbox.events import Answered, Outcome

SETUP_RETRY_S = 300.0
# Some boxes never answer a WebSocket's ping, so one that is quiet is asked for a heartbeat.
QUIET_S = HEARTBEAT_S + 10.0
WATCHED_QUIET_S = 10.0


class Progress(Enum):
    """How far a connection has come."""

    OFFLINE = auto()
    AWAITING_BOOT = auto()
    """We say nothing until the box has booted, or has had the time to."""
    TAKING_CONTROL = auto()
    IN_CONTROL = auto()
    RETAKING_CONTROL = auto()
    """It has rebooted, or shown a new connector, or its hold has failed."""


# A connection may also end at any time, which leads back to OFFLINE.
WHEN_SETUP_IS_DUE = {
    Progress.AWAITING_BOOT: Progress.TAKING_CONTROL,
    Progress.TAKING_CONTROL: Progress.TAKING_CONTROL,
    Progress.IN_CONTROL: Progress.RETAKING_CONTROL,
    Progress.RETAKING_CONTROL: Progress.RETAKING_CONTROL,
}


class Errand(NamedTuple):
    command: Command
    on_answer: Callable[[Answered, float], None]


class Agenda:
    def __init__(self, box: Wallbox, promise: Promise, placement: Placement) -> None:
        self.progress = Progress.OFFLINE
        self._box = box
        self._promise = promise
        self._placement = placement
        self._opening: Sequence[Command] = ()
        self._script: ScriptRun | None = None
        """`take_control` until we are in control, and then `finish_setup`."""
        self._writers: dict[int, Writer] = {}
        self._last_sampled = WHOLE_BOX
        self._start_serials = itertools.count(1)
        self._heartbeat_asked_s = -math.inf

    @property
    def has_control(self) -> bool:
        """Whether the box has been set up at least once on this connection."""
        return self.progress in (Progress.IN_CONTROL, Progress.RETAKING_CONTROL)

    def connect(self, opening: Sequence[Command], setup_s: float) -> None:
        self.progress = Progress.AWAITING_BOOT
        self._opening = opening
        self._box.plan_setup(setup_s)

    def disconnect(self) -> None:
        self.progress = Progress.OFFLINE
        self._script = None
        self._promise.drop()

    def ask_for_sample(self, connector: int) -> None:
        if connector in self._writers:
            self._writers[connector].want_sample()

    def take_next(self, heard_s: float, now_s: float) -> Errand | None:
        """The most urgent errand, which counts as sent. Call it only when no answer is awaited."""
        box = self._box
        if box.is_setup_due(now_s):
            box.begin_setup()
            self.progress = WHEN_SETUP_IS_DUE[self.progress]
            self._script = ScriptRun(take_control(box, self._opening, now_s))
        if self._script is None:
            return None
        if self.progress is not Progress.IN_CONTROL:
            if self._script.command is not None:
                return Errand(self._script.command, self._script.answer)
            self._gain_control(now_s)
        errand = (
            self._take_order(now_s)
            or self._take_status_question(now_s)
            or self._take_remote_start(now_s)
            or self._rest_of_setup(now_s)
            or self._take_sample_question(now_s)
            or self._take_heartbeat_question(heard_s, now_s)
        )
        if errand and isinstance(errand.command, Trigger):
            self._promise.asked(errand.command, now_s)
            return Errand(errand.command, partial(self._trigger_answered, errand))
        return errand

    def _trigger_answered(self, errand: Errand, answer: Answered, now_s: float) -> None:
        self._promise.answered(answer.accepted, now_s)
        errand.on_answer(answer, now_s)

    def _gain_control(self, now_s: float) -> None:
        box = self._box
        self.progress = Progress.IN_CONTROL
        self._script = ScriptRun(finish_setup(box, now_s))
        # A box that reconnects need not say by itself that a car is charging.
        box.doubt_statuses()
        for connector, control in box.controls.items():
            is_new = connector not in self._writers or not self._writers[connector].serves(control)
            if is_new:
                self._writers[connector] = Writer(box, connector)
            self._writers[connector].reconsider()
            has_hold = WHOLE_BOX in box.traits.held or connector in box.traits.held
            control.note_hold(has_hold, now_s)
            if not has_hold:
                box.plan_setup(now_s + SETUP_RETRY_S)
                control.notices.warn(
                    now_s,
                    "Wallbox fault: it does not accept a default profile of zero, so a car can "
                    "start without a grant, and is counted at its maximum. Switch on smart "
                    "charging in the wallbox.",
                )
            elif is_new and control in box.spares:
                control.notices.info(
                    now_s, "It is no bay, and has accepted a limit of zero. To use it, see --site."
                )

    def _take_order(self, now_s: float) -> Errand | None:
        orders = {writer: writer.due(now_s) for writer in self._writers.values()}
        due = {writer: order for writer, order in orders.items() if order is not None}
        if not due:
            return None
        writer = min(due, key=lambda each: each.urgency(due[each], now_s))
        profile = writer.write(due[writer], now_s)
        command = SetProfile(profile, self._box.names.get(profile.connector, ""))
        return Errand(command, partial(self._order_answered, writer, command))

    def _order_answered(
        self, writer: Writer, command: SetProfile, answer: Answered, now_s: float
    ) -> None:
        name = "" if command.profile.transaction_id is None else command.transaction_name
        if answer.outcome is Outcome.UNANSWERED:
            writer.unanswered(now_s)
        elif answer.accepted:
            self._placement.note_accepted(name)
            writer.accepted(now_s)
        elif self._placement.undo_refused(name, writer.number, now_s):
            writer.misaddressed()
        else:
            writer.refused(quote(answer.words or "an error"), now_s)

    def _take_status_question(self, now_s: float) -> Errand | None:
        if self._promise.is_awaited(now_s):
            return None
        connector = self._box.take_unsure()
        if connector is None:
            return None

        def answered(answer: Answered, _now_s: float) -> None:
            self._box.status_promised(connector, answer.accepted)

        return Errand(Trigger(Wanted.STATUS, connector), answered)

    def _take_remote_start(self, now_s: float) -> Errand | None:
        for connector, writer in self._writers.items():
            control = self._box.controls[connector]
            if control.is_start_due(now_s):
                profile = writer.for_start(now_s)
                control.start_asked(now_s)
                command = RemoteStart(connector, OUR_CARD, profile, next(self._start_serials))
                return Errand(command, partial(self._start_answered, connector))
        return None

    def _start_answered(self, connector: int, answer: Answered, now_s: float) -> None:
        control = self._box.controls[connector]
        if not answer.accepted and not control.presence.running:
            control.notices.warn(
                now_s, "The wallbox did not accept a remote start. Allow that in its settings."
            )

    def _rest_of_setup(self, now_s: float) -> Errand | None:
        if self._script is None or self._script.command is None:
            return None
        if isinstance(self._script.command, Trigger) and self._promise.is_awaited(now_s):
            return None
        return Errand(self._script.command, self._setup_answered)

    def _setup_answered(self, answer: Answered, now_s: float) -> None:
        script = self._script
        if script is None:
            return  # The connection has ended.
        was_hold = isinstance(script.command, SetProfile)
        script.answer(answer, now_s)
        if was_hold:
            for writer in self._writers.values():
                writer.reconsider()
        if script.command is None:
            self._box.confirm_holds()

    def _take_sample_question(self, now_s: float) -> Errand | None:
        due = [writer for writer in self._writers.values() if writer.is_sample_due(now_s)]
        if not due or self._promise.is_awaited(now_s):
            return None
        # In turn, so that a connector that is always due does not keep the others waiting.
        later = [writer for writer in due if writer.number > self._last_sampled]
        writer = min(later or due, key=lambda each: each.number)
        self._last_sampled = writer.number
        writer.sample_asked()
        return Errand(Trigger(Wanted.SAMPLE, writer.number), ignore)

    def _take_heartbeat_question(self, heard_s: float, now_s: float) -> Errand | None:
        quiet_s = WATCHED_QUIET_S if self._box.first.rating.is_watched else QUIET_S
        if now_s <= max(heard_s, self._heartbeat_asked_s) + quiet_s:
            return None
        self._heartbeat_asked_s = now_s
        return Errand(Trigger(Wanted.HEARTBEAT), ignore)
