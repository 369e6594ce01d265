"""The format of `state.sqlite`: every key and position that is written to the disk.

Format 1 has the tables `bays` and `billing`. Format 2 adds `sessions`, and changes nothing else.

A `TypedDict` here is a JSON object, and a `NamedTuple` a JSON array. Sites have these names on
their disks, so they stay as they are when the code around them is renamed.

Reading passes over keys and last positions that are not declared. But the first release of
format 1 fails on a new one in `Charge`, `Lease`, `Form`, `Clock`, `Notes`, `Session` or `Message`.
So add only to `Bay`, `Stay`, `Box` or `Car`, and as `NotRequired`, since older records lack it.
"""

import math
from typing import Annotated, Any, NamedTuple, NotRequired, TypedDict

from bitcharge.ev_client.stored.reader import Between, OneOf

Count = Annotated[int, Between(0, 2**63)]
Phases = Annotated[int, Between(1, 3)]
MaybeInfinite = Annotated[float, Between(-math.inf, math.inf)]
OcppPayload = dict[str, Any]

# The table `bays` has one record for each bay, under the bay's name.
# It has the keys of `Bay`, and while a car is plugged in also those of `Stay`.


class Form(NamedTuple):
    """A way to write a charging profile."""

    purpose: Annotated[str, OneOf("TxProfile", "TxDefaultProfile", "ChargePointMaxProfile")]
    whole_box: bool
    kind: Annotated[str, OneOf("Absolute", "Relative", "Recurring")]
    unit: Annotated[str, OneOf("A", "W")]
    level: int
    closing: bool
    from_1970: bool
    falls_back: bool


class Clock(NamedTuple):
    skew_s: float
    zone_s: float | None
    """None where the box's timestamps name no zone."""


class Car(TypedDict):
    """The car as its wallbox knows it."""

    transaction_id: int | None
    name: str
    """The transaction's id under OCPP 2.0.1, where the box chooses it."""
    started_unix_s: float | None
    paused: bool
    barred: bool
    phases: Phases


class Settings(TypedDict):
    """What a wallbox has said of itself since it booted."""

    units: list[Annotated[str, OneOf("A", "W")]]
    max_periods: Count
    top_level: Count | None
    sample_interval_s: Count
    measurands: list[str]


class Learnt(TypedDict):
    """What has been learnt of a wallbox. It holds for all its connectors."""

    model: str
    overriding: bool
    second_reading: bool
    reading_proven: bool
    forgets: bool
    hold: Form | None
    refused: list[Form]
    pools_watts: NotRequired[bool]


class Box(Learnt):
    """That, and how one of its connectors stands."""

    id: str | None
    """None until a box has connected."""
    connector: int
    held: list[int]
    """The connectors on which the box has taken the hold."""
    lasting: bool
    clock: Clock
    ahead_s: float
    fallback_s: MaybeInfinite
    """When the fallback in the box has to be replaced, in time since the computer booted."""
    car: Car | None
    settings: NotRequired[Settings]


class EmptyLease(NamedTuple):
    """An empty bay's lease, on which nothing is granted."""

    until_s: MaybeInfinite
    """In time since the computer booted."""
    length_ms: Count


class Bay(TypedDict):
    charger: NotRequired[Box]
    """Absent for a bay without a wallbox."""
    empty_lease: NotRequired[EmptyLease]
    """Absent while a car is plugged in."""


class Charge(TypedDict):
    """Its times are Unix times."""

    arrived_s: float
    since_s: float
    source: Annotated[int, Between(0, 3)]
    """Of the need: 0 is none, 1 an exact amount, 2 the driver's guess, and 3 the operator's."""
    energy_kwh: float
    depart_s: float
    delivered_kwh: float
    on: bool
    stopped_s: float
    rest_s: float
    stops: Count


class Lease(NamedTuple):
    run: str
    """The station's, in hexadecimal."""
    grant_w: Count
    phases: Phases | None
    booked: Annotated[int, Between(0, math.inf)]
    """A load, packed as on the wire."""
    until_s: MaybeInfinite
    """In time since the computer booted."""
    length_ms: Count


class Stay(TypedDict):
    unix_s: float
    """When this was saved."""
    charge: Charge
    claim: NotRequired[str]
    """The digests of the sign and of the phone that claimed the car, or empty."""
    when: NotRequired[Annotated[str, OneOf("cheap", "now")]]
    """The driver's choice, where it is not that of the flags."""
    draw_w: float
    zero_wh: float | None
    """What the box's meter would have read before the car took anything."""
    place: str
    """The bay's circuit and wiring. The lease holds only for those."""
    lease: Lease


# In the table `billing`, a record's name is its box's id, a slash, and then one of these.

NOTES_NAME = "notes"
MESSAGE_NAME = "{number:012}"
REFUSED_NAME = "refused {digest}"
"""A `Message` that the back end would not take."""
UNREADABLE_NAME = "unreadable {digest}"


class Session(TypedDict):
    start: str
    """The digest of its StartTransaction."""
    connector: int
    box_id: int
    """The transaction's id at the box."""
    answer: OcppPayload | None
    """The back end's, to its start."""
    stop: str
    """The digest of its StopTransaction, or empty."""


class Notes(TypedDict):
    sessions: list[Session]
    boot: OcppPayload | None
    boot_due: bool
    cards: dict[str, bool]
    """Whether the back end last accepted each, by digest."""
    sample_interval_s: MaybeInfinite


class Message(TypedDict):
    key: str
    """The name of this record."""
    action: str
    text: str
    """Its payload, as JSON."""
    session: str
    """The `start` of its session, or empty."""


class Unreadable(TypedDict):
    """A record that did not fit this schema, kept as it was for a person to see."""

    name: str
    record: Any


# The table `sessions` has a record for each transaction that has ended, and another for each of a
# bay's last few. The first kind is named so that the order of names is that of arrivals.

FINISHED_NAME = "at {arrived_s:011.0f} {session} {transaction}"
RECENT_NAME = "recent {transaction}"

UnixTime = Annotated[float, Between(0, 10**11)]


class Costing(NamedTuple):
    """See `wallbox.logbook.costing`."""

    read_s: float
    read_wh: float
    priced_wh: float
    cost: float
    watched_wh: float
    watched_cost: float
    price: float
    next_s: float
    next_price: float


class Finished(TypedDict):
    """A box that ends its transaction at each pause has several of these in one session."""

    bay: str
    session: str
    card: str
    arrived_s: UnixTime
    """That of the session."""
    left_s: UnixTime
    energy_wh: float
    is_estimate: bool
    cost: NotRequired[float]
    """Absent where no price was known."""


class Energy(TypedDict):
    start_wh: float | None
    last_wh: float | None
    counted_wh: float
    is_in_doubt: bool


class Recent(TypedDict):
    """A transaction of which the box may have more to say."""

    key: str
    bay: str
    session: str
    card: str
    arrived_s: UnixTime
    left_s: UnixTime
    """While it runs, when the car was last known to be there."""
    started_s: UnixTime
    stage: Annotated[str, OneOf("running", "presumed_over", "over")]
    name: str
    """What the box calls it."""
    is_name_used: bool
    began_offline: bool
    start_mark: str
    stop_mark: str
    energy: Energy
    costing: NotRequired[Costing]
