"""One bay at one moment, as its owner sees it."""

from enum import StrEnum, auto
from typing import NamedTuple

from bitcharge.common.site.loads import LINES, Load, line_parts_w, line_w
from bitcharge.ev_client.bidding.bay_rules import BayRules
from bitcharge.ev_client.bidding.charge import Source
from bitcharge.ev_client.protocol.ev import Ev
from bitcharge.ev_client.protocol.reason import Reason

# Where a box's readings place less than this share of its draw, the lines are not shown.
PLACED_SHARE = 0.9


class Happening(StrEnum):
    """Like a `Reason`, each is a key in the table of words."""

    PLUGGED_IN = auto()
    UNPLUGGED = auto()
    PRIORITY_ON = auto()
    PRIORITY_OFF = auto()
    DEFAULT_NEED_SET = auto()


class Event(NamedTuple):
    unix_s: float
    what: Happening | Reason


class NeedKind(StrEnum):
    STATED = auto()
    DEFAULT = auto()
    EXACT = auto()


class NeedView(NamedTuple):
    kind: NeedKind
    energy_kwh: float
    depart_unix_s: float


class LineDraw(NamedTuple):
    amps: float
    kw: float


class Remark(NamedTuple):
    """A card that was refused, or a warning from the log."""

    unix_s: float
    text: str


class Socket(NamedTuple):
    box: str | None
    """None until the site file or the wallbox itself has named it."""
    connector: int | None
    """None for a bay without a wallbox."""


class BayView(NamedTuple):
    name: str
    socket: Socket
    hears_station: bool
    plugged: bool
    kw: float
    is_measured: bool
    lines: dict[str, LineDraw]
    """Empty where it is not known which lines carry the draw."""
    delivered_kwh: float
    need: NeedView | None
    reason: Reason
    reason_for_s: float
    """How long that has been the reason."""
    waiting_s: float
    """How long the car has wanted power and had none."""
    rules: BayRules
    events: tuple[Event, ...]
    """The latest first."""
    refused_card: Remark | None
    warning: Remark | None

    @property
    def is_connected(self) -> bool:
        return self.reason is not Reason.BOX_OFFLINE


_NEED_KINDS = {
    Source.STATED: NeedKind.STATED,
    Source.DEFAULT: NeedKind.DEFAULT,
    Source.EXACT: NeedKind.EXACT,
}


def need_of(ev: Ev, unix_s: float, now_s: float) -> NeedView | None:
    charge = ev.demand.charge
    if not ev.plugged or charge.source not in _NEED_KINDS:
        return None
    # The system's clock may have been set since the car came, and the car's own never is.
    ahead_s = 60 * round((ev.demand.clock_s(now_s) - unix_s) / 60)
    return NeedView(_NEED_KINDS[charge.source], charge.energy_kwh, charge.depart_s - ahead_s)


def lines_of(ev: Ev) -> dict[str, LineDraw]:
    bay = ev.footprint.bay
    load = _draw_of(ev)
    if bay is None or load is None:
        return {}
    return {
        line: LineDraw(
            amps=round(line_w(load, index) / bay.line_voltage_v, 1),
            kw=round(line_parts_w(load, index)[0] / 1000, 3),
        )
        for index, line in enumerate(LINES)
    }


def _draw_of(ev: Ev) -> Load | None:
    bay = ev.footprint.bay
    state = ev.state
    phases = ev.footprint.phases
    if bay is None or (state.draw_w and bay.wiring is None and phases != len(LINES)):
        return None
    if phases is not None and (state.pins is None or state.guessed):
        return bay.shape(phases).load(state.draw_w)
    if state.pins is None or sum(state.pins.draw_w) < PLACED_SHARE * state.draw_w:
        return None
    return None if state.guessed and state.draw_w else bay.load(state.pins.draw_w, phases)
