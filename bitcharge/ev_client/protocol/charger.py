"""What the EV's side of the protocol needs from whatever carries out its grants."""

import math
from dataclasses import dataclass
from enum import Enum, auto
from typing import Final, NamedTuple, Protocol


class Pins(NamedTuple):
    """A wallbox's figures for each of its pins, which is what a site with circuits is held by."""

    phases: int | None
    """How many of the first pins the car uses. None until that is measured, and after a pause."""
    held_w: tuple[int, ...]
    draw_w: tuple[int, ...]
    """The least that each carries."""
    stuck_w: tuple[int, ...]
    most_draw_w: tuple[int, ...] = ()
    """The most, where a box that gives only a total leaves that open."""


class Need(NamedTuple):
    """What a car has said for itself."""

    energy_kwh: float
    """On top of what it had when it said so."""
    depart_s: float | None
    """In elapsed time."""


class Hindrance(Enum):
    """What the wallbox itself puts in the way of a charge, whatever the bay is granted."""

    BOX_OFFLINE = auto()
    BOX_FAULT = auto()
    """It says that it is faulted or unavailable, or it takes no orders, or passes none on."""
    CARD_REFUSED = auto()
    ENDED = auto()
    """The driver or the back end has ended the charge."""
    NOT_STARTED = auto()
    """A car is plugged in, and the box has begun no transaction for it."""


@dataclass(slots=True)
class ChargerState:
    """How a charger and its car stand at one moment. No field is ever changed."""

    plugged: Final[bool]
    """Whether a car is there. The EV is in the fleet while this is true or `held_w` is not 0."""
    held_w: Final[int]
    """The most that the car may be drawing: an old grant counts until the charger has followed."""
    draw_w: Final[int]
    """What the car is believed to draw."""
    usable_w: Final[int | None] = None
    """The most that the car can use at present, if that is less than its maximum rate."""
    stuck_w: Final[int] = 0
    """Power that the charger should have given up and has not. The other cars must make room."""
    pins: Final[Pins | None] = None
    """None where there is no wallbox to measure them."""
    car: Final[int] = 0
    """Changes when another car has come, even if the bay was never seen empty."""
    guessed: Final[bool] = False
    """`draw_w` is not measured. The station is told none, as it takes that off its meter."""
    need: Final[Need | None] = None
    steps_w: Final[tuple[int, ...]] = ()
    """The rates that the charger can offer this car, lowest first. Empty if it can offer any."""
    probing: Final[bool] = False
    """The car took nothing, and is offered power only to see whether it wants some by now."""
    rising: Final[bool] = False
    """The car may have taken up a raise since `draw_w` was measured."""
    hindrance: Final[Hindrance | None] = None
    withheld_since_s: Final[float] = math.inf
    """Since when the charger has said that it offers the car nothing, whatever its grant."""


class Charger(Protocol):
    """Its methods are called in every round, so none may block."""

    tail_s: float
    """How long the car may go on drawing after a lease ends."""
    amp_w: float
    """The watts of one amp on one phase, if it offers whole amps. Otherwise 0."""

    def offer(self, grant_w: int, until_s: float, now_s: float, phases: int | None = None) -> None:
        """Let the car draw `grant_w` until `until_s`. Called on every change.

        On a site with circuits, the grant is for the first `phases` pins, in equal parts. Another
        pin may carry nothing, and no pin more than its part. Otherwise only the total is limited.
        """

    def plan_fallback(self, power_w: int, phases: int, silence_s: float) -> None:
        """If it can, let the car draw this once the EV has been gone for `silence_s`."""

    def advance(self, now_s: float) -> None:
        """Bring `state` up to date."""

    @property
    def state(self) -> ChargerState:
        """How things stood at the last `advance`. Asking changes nothing."""


class InstantCharger:
    """Stands in where there is no wallbox: the car is taken to draw exactly its grant."""

    tail_s = 0.0
    amp_w = 0.0

    def __init__(self) -> None:
        self.state = ChargerState(plugged=True, held_w=0, draw_w=0)

    def offer(self, grant_w: int, until_s: float, now_s: float, phases: int | None = None) -> None:
        if grant_w != self.state.held_w:
            self.state = ChargerState(True, grant_w, grant_w)

    def plan_fallback(self, power_w: int, phases: int, silence_s: float) -> None:
        pass

    def advance(self, now_s: float) -> None:
        pass
