"""What a seed draws: a site, its cars and its mishaps. Plain data, which the oracle reads too."""

import math
from dataclasses import dataclass, field
from enum import Enum

LINES = ("L1", "L2", "L3")
MIN_AMPS = 6
QUARTER_S = 900


class Metering(Enum):
    NONE = "no meter"
    TOTAL = "a meter of the total"
    LINES = "a meter on each line"


class Kind(Enum):
    """Of a mishap."""

    BOX_OFFLINE = "the box's link drops"
    BOX_REBOOT = "the box reboots"
    CRASH = "the ev-client crashes"
    FREEZE = "the ev-client freezes"
    LINK_DOWN = "the link to the station drops"
    LINK_ONE_WAY = "the station does not hear the ev-client"
    LINK_SLOW = "the link to the station is slow"
    LINK_LOSSY = "the link to the station loses messages"
    STATION_DOWN = "the station is down"
    POWER_CUT = "the power of everything is cut"
    METER_LOST = "the meter is silent"
    LOWER_LIMIT = "a limit is lower"
    BUILDING_STEP = "the building takes more"
    BUILDING_NOISE = "the building's load wavers"
    SUN = "the sun shines"
    DIMMED = "the grid operator dims the cars"
    TARIFF_LOST = "the tariff cannot be read"


OF_A_BOX = {Kind.BOX_OFFLINE, Kind.BOX_REBOOT}
OF_A_POOR_LINK = {Kind.LINK_SLOW, Kind.LINK_LOSSY}
OF_AN_OWNER = {Kind.CRASH, Kind.FREEZE, Kind.LINK_DOWN, Kind.LINK_ONE_WAY} | OF_A_POOR_LINK
OF_THE_STATION = {Kind.STATION_DOWN, Kind.POWER_CUT}
BOX_HEARS_NOTHING = OF_A_BOX | {Kind.CRASH, Kind.FREEZE, Kind.POWER_CUT}


@dataclass(frozen=True)
class Circuit:
    """A site of one total has a single one, with `kw` alone."""

    name: str
    parent: str | None = None
    amps: float | None = None
    kw: float | None = None
    imbalance_amps: float | None = None


@dataclass(frozen=True)
class Owner:
    """Has one ev-client."""

    name: str
    keeps_state: bool
    boxes_checked: bool


@dataclass(frozen=True)
class Box:
    name: str
    owner: Owner
    ocpp: str
    habits: dict = field(default_factory=dict, compare=False)
    """Keywords of the simulator's `Habits`."""

    @property
    def takes_only_relative_limits(self):
        return "Absolute" in self.habits.get("refuses", ())

    @property
    def reports_lines(self):
        return self.habits.get("meter", "full") in ("full", "current")


@dataclass(frozen=True)
class Bay:
    name: str
    circuit: str
    box: Box
    connector: int
    wiring: tuple[str, ...]
    """The leg on each pin: a line, or two such as "L1-L2"."""
    max_amps: int
    fallback_amps: int = 0
    neutral: bool = True
    """Without one, the last of three lines is on the box's N terminal."""


@dataclass(frozen=True)
class Need:
    """What a driver states on the page."""

    at_s: float
    energy_kwh: float
    within_h: float


@dataclass(frozen=True)
class Visit:
    bay: str
    start_s: float
    end_s: float
    habits: dict
    """Those of the simulator's `Habits` that describe the car."""
    need: Need | None = None


@dataclass(frozen=True)
class Mishap:
    kind: Kind
    start_s: float
    end_s: float
    target: str = ""
    """The name of a box, an owner or a circuit."""
    size: float = 0.0
    """A delay in seconds, the share that is lost, the share of a limit that is left, kW or amps."""
    lines: tuple[str, ...] = LINES

    def __str__(self):
        details = [self.target, self.size, *(self.lines if self.lines != LINES else ())]
        return " ".join([self.kind.value, *(f"[{each}]" for each in details if each)])

    def cuts_off(self, bay):
        """Whether it comes between this bay and the station."""
        if self.kind in OF_A_BOX:
            return self.target == bay.box.name
        if self.kind in OF_AN_OWNER:
            return self.target == bay.box.owner.name
        return self.kind in OF_THE_STATION


@dataclass(frozen=True)
class BackEndHabits:
    has_one_id: bool = False
    """It gives every session the id 1."""
    calls_a_repeat_concurrent: bool = False
    """A start that comes again gets its first id and ConcurrentTx, and not a new session."""
    wants_a_boot: bool = False
    """On each connection it asks for a BootNotification, and refuses all else until that comes."""
    null_answers: int = 0
    """How often it answers each start with null before it takes it."""


class Trouble(Enum):
    """Of the back end. It is no `Kind` of mishap, since it is no excuse for stopping a car."""

    DOWN = "the back end is down"
    SILENT = "the back end's first answer to each start and stop is lost"
    HANGS_UP = "the link to the back end breaks before its first answer to each start and stop"


@dataclass(frozen=True)
class Spell:
    trouble: Trouble
    start_s: float
    end_s: float


@dataclass(frozen=True)
class Billing:
    """One back end, and the owners who use it."""

    owners: tuple[Owner, ...] = ()
    habits: BackEndHabits = BackEndHabits()
    spells: tuple[Spell, ...] = ()


@dataclass(frozen=True)
class Plan:
    """Its times count from the station's first start."""

    seed: int
    circuits: tuple[Circuit, ...]
    """Each comes after its parent. The building and the meter are on the first."""
    bays: tuple[Bay, ...]
    lease_s: float
    end_s: float
    visits: tuple[Visit, ...] = ()
    mishaps: tuple[Mishap, ...] = ()
    voltage_v: float = 230.0
    """From a line to the neutral, or to where that would be."""
    min_peers: int = 1
    certified: bool = False
    metering: Metering = Metering.NONE
    meter_lag_s: float = 0.0
    meter_timeout_s: float = 30.0
    building_amps: tuple[float, ...] = (0.0, 0.0, 0.0)
    longest_step_s: float = math.inf
    billing: Billing = Billing()
    has_owners_pages: bool = False
    """Then each owner with `--state` also keeps sessions."""
    with_priority: tuple[str, ...] = ()
    out_of_service: tuple[str, ...] = ()
    prices: tuple[float, ...] = ()
    """For each quarter of an hour. The last holds for ever."""
    waits_eagerly: bool = False
    """Then silent drivers leave tomorrow morning, and no first energy is promised."""

    def has(self, kind):
        return any(mishap.kind is kind for mishap in self.mishaps)

    def price_at(self, at_s):
        return self.prices[min(int(at_s // QUARTER_S), len(self.prices) - 1)]

    @property
    def is_one_total(self):
        return self.circuits[0].amps is None

    @property
    def neutral(self):
        return all(bay.neutral for bay in self.bays)

    @property
    def boxes(self):
        return list(dict.fromkeys(bay.box for bay in self.bays))

    @property
    def billed_boxes(self):
        return [box for box in self.boxes if box.owner in self.billing.owners]

    @property
    def owners(self):
        return list(dict.fromkeys(box.owner for box in self.boxes))
