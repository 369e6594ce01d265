"""The connectors of one box: those that are bays, and the spares that it turns out to have."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from bitcharge.common.process.notices import Notices
from bitcharge.ev_client.protocol.charger import ChargerState, Hindrance, Pins
from bitcharge.ev_client.wallbox.commands import WHOLE_BOX
from bitcharge.ev_client.wallbox.connector.control import Control
from bitcharge.ev_client.wallbox.connector.hold import Reach

MAX_SPARES = 8


class Connectors:
    def __init__(self, bays: Mapping[int, Control], box_name: str) -> None:
        self.by_number = dict(bays)
        self.first = bays[min(bays)]
        self.spares: list[Control] = []
        """Connectors that are no bay. They get nothing, and what they take counts on the first."""
        self._box_name = box_name

    def __iter__(self) -> Iterator[Control]:
        return iter(self.by_number.values())

    def can_add(self, number: int) -> bool:
        return number > WHOLE_BOX and number not in self.by_number and len(self.spares) < MAX_SPARES

    def add_spare(self, number: int) -> None:
        rating = replace(self.first.rating, remote_start=False, fallback_amps=0)
        spare = Control(rating, Notices(f"{self._box_name} connector {number}".strip()))
        spare.set_reach(Reach.UNRESPONSIVE)
        self.by_number[number] = spare
        self.spares.append(spare)

    def add_bay(self, number: int, control: Control) -> None:
        self.spares = [spare for spare in self.spares if spare is not self.by_number.get(number)]
        self.by_number[number] = control

    def may_be_offering(self, now_s: float) -> bool:
        return any(each.offers.allowed_w(now_s) for each in self)

    def is_idle(self, now_s: float) -> bool:
        return not any(each.presence.running for each in self) and not self.may_be_offering(now_s)

    def advance(self, number: int, now_s: float) -> None:
        self.by_number[number].advance(now_s)
        for spare in self._spares_of(number):
            spare.advance(now_s)

    def state(self, number: int) -> ChargerState:
        state = self.by_number[number].state
        for spare in self._spares_of(number):
            state = with_other_load(state, spare.state)
        return state

    def _spares_of(self, number: int) -> list[Control]:
        return self.spares if self.by_number[number] is self.first else []


def with_other_load(state: ChargerState, other: ChargerState) -> ChargerState:
    """A bay's state, with a load added that no bay of its own stands for."""
    if not other.held_w:
        return state
    pins = state.pins
    if pins and other.pins:
        # Its pins may be on other lines than the bay's, so its worst one counts on each.
        held_w = max(other.pins.held_w)
        stuck_w = max(other.pins.stuck_w)
        pins = Pins(
            pins.phases,
            tuple(each + held_w for each in pins.held_w),
            pins.draw_w,
            tuple(each + stuck_w for each in pins.stuck_w),
        )
    return replace(
        state,
        plugged=True,
        held_w=state.held_w + other.held_w,
        # A request cannot be for both, so the bay's own car yields to one that cannot be stopped.
        usable_w=state.usable_w if state.plugged and not other.stuck_w else 0,
        stuck_w=state.stuck_w + other.stuck_w,
        pins=pins,
        hindrance=state.hindrance or (Hindrance.BOX_FAULT if other.stuck_w else None),
    )
