"""What we tell a wallbox, in no version's JSON: our commands, and our replies to its reports."""

from dataclasses import dataclass
from enum import Enum, StrEnum, auto
from typing import NamedTuple

# A profile's purposes and kinds. These words are stored, so they must not change.
TRANSACTION = "TxProfile"
DEFAULT = "TxDefaultProfile"
CEILING = "ChargePointMaxProfile"
ABSOLUTE = "Absolute"
RELATIVE = "Relative"
RECURRING = "Recurring"

WHOLE_BOX = 0
OUR_CARD = "bitcharge"
"""That of a start which we ask for."""


class Form(NamedTuple):
    """One of the ways in which a limit can be written as a charging profile."""

    purpose: str
    whole_box: bool
    kind: str
    unit: str
    level: int
    closing: bool = False
    """End with a period at zero, since some boxes keep the last limit when a schedule runs out."""
    from_1970: bool = False
    """Start in 1970, from where a box's clock may start again after a power cut."""
    falls_back: bool = False
    """A lasting period at the bay's fallback follows the closing one."""


class Profile(NamedTuple):
    form: Form
    connector: int
    phases: int
    periods: tuple[tuple[int, int], ...]
    """Seconds from the start, and the limit from then on."""
    start_s: float
    duration_s: int | None = None
    valid_to_s: float | None = None
    transaction_id: int | None = None

    @property
    def id(self) -> int:
        """One for each place, so that a profile replaces the one before it on every box."""
        if self.form.purpose == TRANSACTION:
            return 2 * self.connector
        return 2 * self.connector + 1


class Setting(StrEnum):
    UNITS = auto()
    MAX_PERIODS = auto()
    TOP_LEVEL = auto()
    SAMPLE_INTERVAL = auto()
    CONNECTORS = auto()
    MEASURANDS = auto()
    SMART_CHARGING = auto()
    """A switch, as is the next."""
    SAMPLING = auto()


class Wanted(Enum):
    """What a box can be asked to send."""

    STATUS = auto()
    SAMPLE = auto()
    HEARTBEAT = auto()


@dataclass(frozen=True)
class SetProfile:
    profile: Profile
    transaction_name: str = ""
    """The box's own name for the profile's transaction, if it gives names."""


@dataclass(frozen=True)
class ClearProfiles:
    """All that match. None matches any."""

    purpose: str
    connector: int | None = None
    level: int | None = None


@dataclass(frozen=True)
class Trigger:
    wanted: Wanted
    connector: int | None = None


@dataclass(frozen=True)
class GetSettings:
    settings: tuple[Setting, ...]


@dataclass(frozen=True)
class ChangeSetting:
    setting: Setting
    value: str


@dataclass(frozen=True)
class RemoteStart:
    connector: int
    card: str
    profile: Profile | None
    serial: int
    """Counts our remote starts."""


Command = SetProfile | ClearProfiles | Trigger | GetSettings | ChangeSetting | RemoteStart


@dataclass(frozen=True)
class Reply:
    """Our reply to a report. Each kind of report needs only some of these, and most need none."""

    accepted: bool = True
    """Of a card, or of a car's need."""
    unix_s: float = 0.0
    """The time to tell the box."""
    transaction_id: int = 0
