"""What the operator says about the wallbox."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated
from urllib.parse import urlsplit

from bitcharge.common.hosts import is_loopback
from bitcharge.common.process.flags import Flag, Group, Number, Text, given_flags
from bitcharge.common.site.wiring import DEFAULT_MAX_AMPS, MIN_AMPS, Bay, unwired_shape
from bitcharge.common.units import MAX_RATE_KW, watts_down
from bitcharge.errors import InputError

WALLBOX = Group("The wallbox")

DEFAULT_HOST = "127.0.0.1"
# A box may wait 5 s before it changes the pilot, and some cars then take 6 s.
DEFAULT_FOLLOW_S = 12.0
FOLLOW_RANGE_S = (0.1, 110.0)
VOLTAGE_RANGE_V = (100.0, 300.0)


@dataclass(frozen=True)
class Rating:
    """The figures that the logic works with, all defaults filled in."""

    phases: int
    voltage_v: float
    """The watts that an amp on one pin counts as. See `Bay.voltage_v`."""
    max_amps: int
    follow_s: float
    by_pin: bool = False
    """Whether each pin is limited, as on a site with circuits, or only their total."""
    remote_start: bool = False
    keeps_zero: bool = False
    """Whether the operator has seen the box hold its zero through a power cut, while offline."""
    fallback_amps: int = 0
    neutral: bool = True
    """Without one, the last of the bay's lines is on the box's N terminal."""
    is_watched: bool = False
    """Whether a page shows the box, and so must soon learn that it has died."""

    def pin_ratio(self, phases: int) -> float:
        """A car's watts for each watt of one pin. With a neutral, its number of phases."""
        return phases if self.neutral else unwired_shape(phases, self.neutral).pin_ratio

    def pin_w(self, power_w: int, phases: int) -> int:
        """What a car's power comes to on each of its pins."""
        return unwired_shape(phases, self.neutral).pin_w(power_w)

    def watts(self, amps: float, phases: int) -> int:
        return round(amps * self.pin_ratio(phases) * self.voltage_v)

    def most_watts(self, amps: int, pins: int) -> int:
        """Of any car that keeps to these pins. With no neutral, two phases take more than three."""
        return self.watts(amps, pins if self.neutral else min(pins, 2))

    def most_power_w(self, pins_w: Sequence[float]) -> float:
        """Of any car that has at most this on each of the first pins."""
        if self.neutral:
            return sum(pins_w)
        return sum(pins_w[:2]) * self.pin_ratio(1)

    def amps(self, power_w: int, phases: int) -> int:
        """The most whole amps that fit in `power_w`, or 0 if the minimum does not."""
        # This undoes the rounding in `steps_w`.
        if not self.neutral:
            power_w = phases * self.pin_w(power_w, phases)
        rounding_w = 0.999 * phases if self.by_pin else 0.5
        amps = min(int((power_w + rounding_w) / (phases * self.voltage_v)), self.max_amps)
        return amps if amps >= MIN_AMPS else 0

    def steps_w(self, phases: int) -> tuple[int, ...]:
        """The power of each current that the box can offer."""
        currents = range(MIN_AMPS, self.max_amps + 1)
        if self.by_pin:
            # Rounded down on each pin, as the limit of a line is, so that the same amps fit it.
            shape = unwired_shape(phases, self.neutral)
            return tuple(shape.power_w(int(amps * self.voltage_v)) for amps in currents)
        return tuple(self.watts(amps, phases) for amps in currents)

    @property
    def min_w(self) -> int:
        return self.watts(MIN_AMPS, self.phases)

    @property
    def max_w(self) -> int:
        return self.watts(self.max_amps, self.phases)

    @property
    def patience_s(self) -> float:
        """How long a car gets to take up an offer. Waking up is slower than backing off."""
        return 3 * self.follow_s


@dataclass(frozen=True)
class TlsSettings:
    """How the boxes' connections are encrypted. With no certificate, they are not."""

    cert: Annotated[Path | None, Flag(WALLBOX, "--tls-cert FILE", "Serve wss://.")] = None
    key: Annotated[Path | None, Flag(WALLBOX, "--tls-key FILE", "The certificate's key.")] = None
    rsa: Annotated[
        bool, Flag(WALLBOX, "--tls-rsa", "Also allow the TLS_RSA ciphers, which older boxes need.")
    ] = False

    def __post_init__(self) -> None:
        if self.key is not None and self.cert is None:
            raise InputError("--tls-key needs --tls-cert, the certificate that goes with it")
        if self.rsa and self.cert is None:
            raise InputError("--tls-rsa needs --tls-cert, a certificate with an RSA key")


@dataclass(frozen=True)
class BillingSettings:
    """The back end that each box is passed through to. With no URL, there is none."""

    url: Annotated[
        Text, Flag(WALLBOX, "--backend URL", "Pass each box through to billing at URL/<its id>.")
    ] = field(default=None, repr=False)
    passwords: Annotated[
        Path | None,
        Flag(WALLBOX, "--backend-passwords FILE", "If they are not the ones that the boxes send."),
    ] = None
    known_cards_only: Annotated[
        bool, Flag(WALLBOX, "--known-cards-only", "Refuse new cards while the back end is down.")
    ] = False

    def __post_init__(self) -> None:
        if self.url is None:
            given = given_flags(self)
            if given:
                raise InputError(f"{given[-1]} is for a billing back end: add --backend")
        elif not _is_websocket_url(self.url):
            # It is not quoted, since it may hold a password.
            raise InputError("--backend must be a URL such as wss://billing.example.com/ocpp")


def _is_websocket_url(text: str) -> bool:
    try:
        url = urlsplit(text)
        has_address = bool(url.hostname) and url.port != 0
    except ValueError:
        return False
    return url.scheme in ("ws", "wss") and has_address and " " not in text


@dataclass(frozen=True)
class WallboxSettings:
    port: Annotated[
        int | None, Flag(WALLBOX, "--ocpp-port PORT", "Serve OCPP 1.6J and 2.0.1 boxes here.")
    ] = None
    host: Annotated[
        Text, Flag(WALLBOX, "--ocpp-host HOST", "Default 127.0.0.1. Others need a password.")
    ] = None
    box_id: Annotated[Text, Flag(WALLBOX, "--ocpp-id ID", "Admit only this wallbox.")] = None
    password: Annotated[
        Text, Flag(WALLBOX, "--ocpp-password TEXT", "The wallbox's. Best kept in the profile.")
    ] = field(default=None, repr=False)
    passwords: Annotated[
        Path | None, Flag(WALLBOX, "--ocpp-passwords FILE", 'A line for each box: id = "password".')
    ] = None
    tls: TlsSettings = field(default_factory=TlsSettings)
    remote_start: Annotated[
        bool, Flag(WALLBOX, "--remote-start", "Start each car, for boxes that wait to be told.")
    ] = False
    cards: Annotated[
        Path | None, Flag(WALLBOX, "--cards FILE", "Accept only these cards, one to a line.")
    ] = None
    billing: BillingSettings = field(default_factory=BillingSettings)
    check: Annotated[
        bool, Flag(WALLBOX, "--check-box", "Test one wallbox step by step, and exit.")
    ] = False
    keeps_zero: Annotated[
        bool,
        Flag(WALLBOX, "--boxes-checked", "They passed --check-box: free a lost box's share."),
    ] = False
    phases: Annotated[int, Flag(WALLBOX, "--phases N", "Of the wallbox. Default 3.")] = 3
    voltage_v: Annotated[float, Flag(WALLBOX, "--voltage V", "Per phase. Default 230.")] = 230.0
    follow_s: Annotated[
        Number,
        Flag(WALLBOX, "--follow S", "How long a car takes to follow a lowering. Default 12."),
    ] = None
    max_rate_kw: float | None = None
    """The car's `--max-rate`."""
    is_watched: bool = False
    """Whether there is an owner's page."""

    def __post_init__(self) -> None:
        if self.port is not None:
            self._check_network(self.port)
            self._check_rating()
            return
        stray = [flag for flag in given_flags(self) if flag not in ("--phases", "--voltage")]
        if stray:
            raise InputError(f"{stray[0]} is for a wallbox: add --ocpp-port")

    @property
    def listen_host(self) -> str:
        return (self.host or DEFAULT_HOST).strip("[]")

    @property
    def is_loopback(self) -> bool:
        return is_loopback(self.listen_host)

    @property
    def min_rate_kw(self) -> float:
        return round(MIN_AMPS * self.phases * self.voltage_v) / 1000

    @property
    def rating(self) -> Rating:
        """Of the one box that is served without a site file."""
        max_amps = DEFAULT_MAX_AMPS
        if self.max_rate_kw is not None:
            max_amps = int((watts_down(self.max_rate_kw) + 0.5) / (self.phases * self.voltage_v))
        return self._rating(self.phases, self.voltage_v, max_amps, by_pin=False)

    def rating_of(self, bay: Bay) -> Rating:
        rating = self._rating(bay.phases, bay.voltage_v, int(bay.max_amps), by_pin=True)
        return replace(rating, fallback_amps=int(bay.fallback_amps), neutral=bay.neutral)

    def _rating(self, phases: int, voltage_v: float, max_amps: int, by_pin: bool) -> Rating:
        follow_s = DEFAULT_FOLLOW_S if self.follow_s is None else self.follow_s
        return Rating(
            phases,
            voltage_v,
            max_amps,
            follow_s,
            by_pin,
            self.remote_start,
            self.keeps_zero,
            is_watched=self.is_watched,
        )

    def _check_network(self, port: int) -> None:
        if not 1 <= port <= 65535:
            raise InputError(f"--ocpp-port must be from 1 to 65535, not {port}")
        if self.password == "":
            raise InputError("--ocpp-password is empty: give the password set in the wallbox")
        if self.box_id is not None and (not self.box_id or "/" in self.box_id):
            raise InputError("--ocpp-id must be the wallbox's id: the last part of its URL")
        if not self.is_loopback and self.password is None and self.passwords is None:
            raise InputError(
                f"--ocpp-host {self.host} can be reached from other machines, so it needs "
                "--ocpp-password (or BITCHARGE_OCPP_PASSWORD). Set the same one in the wallbox."
            )

    def _check_rating(self) -> None:
        if self.phases not in (1, 2, 3):
            raise InputError(f"--phases must be 1, 2 or 3, not {self.phases}")
        low, high = VOLTAGE_RANGE_V
        if not low <= self.voltage_v <= high:
            raise InputError(
                f"--voltage must be from {low:g} to {high:g}, not {self.voltage_v:g}. It is the "
                "voltage of one phase: 230 on a 400 V supply."
            )
        low, high = FOLLOW_RANGE_S
        if self.follow_s is not None and not low <= self.follow_s <= high:
            raise InputError(f"--follow must be from {low:g} to {high:g} s, not {self.follow_s:g}")
        if self.max_rate_kw is not None and not self.min_rate_kw <= self.max_rate_kw <= MAX_RATE_KW:
            raise InputError(
                f"--max-rate must be at least {self.min_rate_kw:g} kW, not {self.max_rate_kw:g}: "
                f"a wallbox cannot offer under {MIN_AMPS} A. Raise it, or check --phases."
            )
