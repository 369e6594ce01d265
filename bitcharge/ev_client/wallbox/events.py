"""What a wallbox tells us, in no version's JSON: its reports, and its answers to our commands.

A connector is what OCPP 2.0.1 calls an EVSE. Connector 0 is the box as a whole.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

from bitcharge.ev_client.wallbox.commands import Setting

POWER = "Power.Active.Import"
CURRENT = "Current.Import"
ENERGY = "Energy.Active.Import.Register"

Values = Mapping[str, Mapping[str, float]]
"""By measurand and line ("" for none), in W, A and Wh."""


class Stamp(NamedTuple):
    """A timestamp, by the box's own clock."""

    unix_s: float
    zone_s: float | None
    """None where it names no zone, and was read as UTC."""


class Sample(NamedTuple):
    """What the box's meter showed at one moment."""

    stamp: Stamp | None
    values: Values


class StopReason(Enum):
    UNPLUGGED = auto()
    """The car has gone, or cannot go on without being plugged in again."""
    DRIVER = auto()
    OTHER = auto()


@dataclass(frozen=True)
class Booted:
    model: str
    """With its maker and its firmware's version."""
    serial_number: str = ""


@dataclass(frozen=True)
class Heartbeat:
    """The box asks for the time."""


@dataclass(frozen=True)
class StatusReported:
    connector: int
    status: str
    """One of the nine of OCPP 1.6, such as Preparing or SuspendedEV."""
    stamp: Stamp | None
    fault: str | None = None


@dataclass(frozen=True)
class FaultsReported:
    faults: tuple[str, ...]
    """In the box's own words."""


@dataclass(frozen=True)
class CardShown:
    card: str


@dataclass(frozen=True)
class TransactionStarted:
    """The box waits for us to give the transaction an id."""

    connector: int
    card: str
    stamp: Stamp | None
    register_wh: float | None = None
    """The meter's count of energy."""


@dataclass(frozen=True)
class TransactionEnded:
    transaction_id: int
    """Zero or less for one that began offline, and so never got an id."""
    reason: StopReason
    card: str | None = None
    stamp: Stamp | None = None
    register_wh: float | None = None


@dataclass(frozen=True)
class Metered:
    connector: int
    transaction_id: int | None
    samples: tuple[Sample, ...]
    """The oldest first."""


@dataclass(frozen=True)
class NeedStated:
    """The car has said over ISO 15118 what it still wants."""

    connector: int
    phases: int | None
    """None for a car that does not ask for AC."""
    energy_kwh: float | None = None
    departure: Stamp | None = None


@dataclass(frozen=True)
class SocketReported:
    """A connector may have several sockets, of which one is in use at a time."""

    connector: int
    socket: int
    status: str
    """Occupied, which says nothing of a transaction, or Available, Faulted and so on."""
    stamp: Stamp | None


class Stage(Enum):
    STARTED = auto()
    UPDATED = auto()
    ENDED = auto()


@dataclass(frozen=True)
class TransactionReported:
    """News of a transaction that the box has named itself. It may say only what has changed."""

    name: str
    sequence: int
    stage: Stage
    stamp: Stamp | None
    connector: int | None
    state: str | None
    """Charging, SuspendedEV, SuspendedEVSE, EVConnected or Idle."""
    card: str | None
    stop: StopReason | None
    """Why the charge is over. The box may keep the transaction open until the cable is pulled."""
    triggered: bool
    """Whether we asked for this report."""
    offline: bool
    """Whether it was stored while the box had no connection."""
    samples: tuple[Sample, ...]
    first_wh: float | None = None
    """The meter's count of energy when the transaction began, if the report says."""
    last_wh: float | None = None
    """The latest count in the report."""


News = StatusReported | SocketReported | FaultsReported | TransactionEnded | Metered
"""Reports that need only be acknowledged."""
Report = (
    News | Booted | Heartbeat | CardShown | TransactionStarted | TransactionReported | NeedStated
)
"""What a box says of its own accord."""


class Outcome(Enum):
    ACCEPTED = auto()
    AFTER_REBOOT = auto()
    """A setting is taken, and applies from the next boot on."""
    NOT_FOUND = auto()
    """No profile was of the kind to be cleared."""
    REFUSED = auto()
    UNANSWERED = auto()


@dataclass(frozen=True)
class Answered:
    """What became of one of our commands."""

    outcome: Outcome
    words: str = ""
    """The box's own, for the log."""
    settings: Mapping[Setting, str] = field(default_factory=dict)
    """The values of those that it was asked for."""

    @property
    def accepted(self) -> bool:
        return self.outcome is Outcome.ACCEPTED
