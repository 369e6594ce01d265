"""Every message of the protocol. `docs/protocol.md` gives the rules that go with them.

Named tuples rather than frozen dataclasses: one of each is built per EV per round, and they are
several times cheaper. The codec checks each one that arrives.
"""

from dataclasses import dataclass
from typing import Final, NamedTuple

from bitcharge.common.site.wiring import WHOLE
from bitcharge.common.wire.binding import Binding
from bitcharge.common.wire.outlook import Outlook
from bitcharge.common.wire.signal import Signal

RUN_BYTES = 8
TOKEN_BYTES = 8
EPOCH_BYTES = 8
KEY_BYTES = 32

MAX_EVS = 1_000
MAX_MIN_PEERS = 50
MIN_LEASE_S = 1.0
MAX_LEASE_S = 3_600.0
MAX_TAIL_S = 120.0
SHORTEST_CHARGE_S = 20.0

UNHEARD_AFTER_LEASES = 1.25
"""By this long after a call that a bay answered, and its tail, its fallback is reserved."""
FALLBACK_AFTER_LEASES = 2.3
"""One lease more, so that every grant from before then has ended, and 2% for the clocks."""


def idle_interval_s(lease_s: float) -> float:
    """The longest that a running station stays silent."""
    return min(1.0, lease_s / 8)


def overhang_s(lease_s: float, tail_s: float) -> float:
    """How long a car may draw after its lease. A long lease leaves time to stop it early."""
    return max(0.0, tail_s - max(0.0, lease_s - max(SHORTEST_CHARGE_S, 2 * tail_s)))


# From the station to every EV.


class Hello(NamedTuple):
    """A station is here. Lets a newcomer learn the run without waiting for a round."""

    run: bytes


class Roster(NamedTuple):
    """A circuit's members from now on, as their masking keys in ascending order."""

    run: bytes
    keys: bytes
    credentials: tuple[bytes, ...] = ()
    """One for each key, as its EV gave it. Left out unless some member will check them."""
    circuit: str = WHOLE


class SlowShare(NamedTuple):
    """What one EV in the slow lane may have. See `station.protocol.slow_lane`."""

    key: bytes
    share_w: int
    heard: int
    """The newest round that it has acknowledged. 0 invites it out of the roster."""
    may_rise: bool


@dataclass(slots=True)
class Call:
    """Opens a round in a circuit, and says what the earlier ones came to. Each stands alone.

    Its fields are those of the wire, so that this class reads like `docs/protocol.md`.
    """

    run: Final[bytes]
    epoch: Final[bytes]
    """The start of the roster's hash."""
    round: Final[int]
    lease_ms: Final[int]
    step: Final[int]
    """How many rounds have steered Gamma. A rule moves once per step, however often it is asked."""
    share_w: Final[int | None]
    """Where too few EVs are here for masks: what each may have on a phase. Answer `Ack`."""
    renew: Final[bool]
    """Whether the answers to the previous round earn a new lease."""
    basis: Final[int]
    """The last complete round, or 0. The station's books rest on the answers to it."""
    raised: Final[int]
    """A bit for each part of a load, set where the claims made in the basis fit.

    An EV may rise to its target if the bits of all its parts are set.
    """
    scales: Final[tuple[float, ...]]
    """By shape. Below 1, a cut: no grant may exceed this share of what the basis counted for it.

    Unless `renew` is set too, a car that this would stop may keep its minimum by lot.
    """
    adopted: Final[int]
    """The last round whose requests became the targets, or 0."""
    settled: Final[bool]
    waiting: Final[bool]
    """The station raises nobody until leases that it cannot account for have ended."""
    signals: Final[tuple[Signal | None, ...]]
    """By shape. None for a shape that no bay of the circuit can have."""
    tail_ms: Final[int] = 0
    """The longest tail of any EV of this run."""
    slow: Final[tuple[SlowShare, ...]] = ()
    circuit: Final[str] = WHOLE
    takes_unmetered: Final[bool] = False
    """Whether a report may hold `Tally.unmetered`."""
    benched: Final[tuple[bytes, ...]] = ()
    """The keys of the EVs that get no equal share in this turn, so that the others' is usable."""
    room: Final[int] = 0
    """A bit for each shape, set where a wallbox's minimum fits beside the allocation."""
    trials: Final[int] = 0
    """How many cars of the circuit have been allocated power on all their lines, to be measured."""
    bindings: Final[tuple[Binding | None, ...]] = ()
    """By shape: which kind of limit holds a car back. Empty where the station does not say."""
    outlook: Final[Outlook | None] = None
    """Only now and then, and only with a tariff. It has no prices while that is at fault."""


class Refusal(NamedTuple):
    """Tells the EV with this masking key why it is not in the roster."""

    run: bytes
    key: bytes
    reason: str


REFUSALS = {
    "full": "the station already serves as many EVs as it can",
    "revoked": "this charger's key has been revoked; enrol it again with `station enrol`",
    "key_in_use": "another ev-client is using this key; give each charger a key of its own",
    "other_site": "the station's site file lacks this bay, or wires it otherwise; "
    "give both the same file. The station takes up a new bay as it runs, and this one keeps "
    "trying. Any other change to a bay needs a restart of both",
}


# From one EV to the station.


class Knock(NamedTuple):
    """Asks for a `Hello`."""


class Join(NamedTuple):
    run: bytes
    token: bytes
    """Names this EV in its later messages. Unlike the key it is never broadcast."""
    key: bytes
    min_peers: int
    tail_ms: int
    """How long its car may go on drawing after a lease ends."""
    old_lease_ms: int
    """The length of a lease that it still holds from another run, or 0."""
    bay: str = ""
    wiring: str = ""
    """`Bay.description`, so that the station can tell that both read the same site."""
    knows_slow_lane: bool = False
    credential: bytes = b""
    """See `certificates`. Empty without a certified key."""
    least_share_w: int = 0
    """The least equal share that its wallbox can offer a car. Without one it is never benched."""
    amp_w: int = 0
    """If all its requests are for whole amps: the watts of one amp on one phase."""


class Report(NamedTuple):
    run: bytes
    token: bytes
    round: int
    masked: bytes
    """A `Tally` under this round's masks."""


class Ack(NamedTuple):
    """Answers a call that names a share, or declines a report. It says nothing of the car."""

    run: bytes
    token: bytes
    round: int
    within_share: bool


class Leave(NamedTuple):
    """The EV holds nothing, and will never use this token again."""

    run: bytes
    token: bytes


Broadcast = Hello | Roster | Call | Refusal
Reply = Knock | Join | Report | Ack | Leave
