"""How an EV process reaches its station, which bays it serves, and what it writes."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

from bitcharge.common.hosts import is_loopback, with_port
from bitcharge.common.process.flags import LAB, Flag, Group, Number, Text, given_flags
from bitcharge.common.process.program import OTHER
from bitcharge.common.site.wiring import Bay, Site
from bitcharge.common.wire.messages import MAX_MIN_PEERS
from bitcharge.common.wire.transport import DEFAULT_PORT, Address
from bitcharge.errors import InputError

STATION = Group("The station")
BAY = Group("The bay, on a site with circuits")
DRIVER = Group("The driver's page")
OWNER = Group("The owner's page")
KEPT = Group("What is kept")
MOST_KEPT_DAYS = 3660
DEFAULT_STATION = f"127.0.0.1:{DEFAULT_PORT}"
_PAGE_URL = r"(?i)https?://([\w.-]{1,253}|\[[0-9a-f:]+\])(:\d{1,5})?(/[\w.~%/-]{0,200})?"


@dataclass(frozen=True)
class LinkSettings:
    station: Annotated[str, Flag(STATION, "--station HOST:PORT", f"Default {DEFAULT_STATION}.")] = (
        ""
    )
    key: Annotated[Path | None, Flag(STATION, "--key FILE", "Made by `station enrol`.")] = None
    min_peers: Annotated[
        int,
        Flag(
            STATION,
            "--min-peers N",
            "Send no report among fewer bays; with a certified key, certified ones. Default 1.",
            (1, MAX_MIN_PEERS, ""),
        ),
    ] = 1
    revoked: Annotated[
        Path | None,
        Flag(STATION, "--revoked FILE", "Bays that no longer count as peers: revoked.json."),
    ] = None

    @property
    def address(self) -> Address:
        return Address.parse(self.station or DEFAULT_STATION)


@dataclass(frozen=True)
class BaySettings:
    site_file: Annotated[
        Path | None, Flag(BAY, "--site FILE", "The same site file as the station's.")
    ] = None
    names: Annotated[
        tuple[str, ...],
        Flag(
            BAY, "--bay NAME", "Serve this bay. Repeat it for more. Default: all that have a box."
        ),
    ] = ()
    owner: Annotated[
        Text, Flag(BAY, "--owner NAME", "Serve the bays that have this owner in the site file.")
    ] = None
    car_phases: Annotated[
        int | None,
        Flag(
            BAY,
            "--car-phases N",
            "Of a car with no wallbox to measure it. Default: the bay's.",
            (1, 3, ""),
        ),
    ] = None

    def __post_init__(self) -> None:
        given = given_flags(self)
        if given and self.site_file is None:
            raise InputError(f"{given[0]} is for a site with circuits: add --site FILE")

    def chosen(self, site: Site, has_wallboxes: bool) -> list[Bay]:
        """In the order of the site file."""
        if has_wallboxes and self.car_phases:
            raise InputError("--car-phases is for a car with no wallbox, which would measure it")
        bays = self._of_the_owner(site)
        if self.names:
            return self._named(site, bays)
        if not has_wallboxes:
            raise InputError(
                "--site needs --bay NAME for one car, or --ocpp-port for its wallboxes"
            )
        with_box = [bay for bay in bays if bay.box]
        if not with_box:
            whose = f" of {self.owner!r}" if self.owner else ""
            raise InputError(
                f'no bay{whose} in {self.site_file} has a box: add box = "ID", or give --bay'
            )
        return with_box

    def _of_the_owner(self, site: Site) -> list[Bay]:
        if self.owner is None:
            return list(site.bays.values())
        owners = {bay.owner for bay in site.bays.values() if bay.owner}
        if self.owner not in owners:
            from bitcharge.tables.toml import suggestion

            fix = suggestion(self.owner, owners, "owners") if owners else 'Add owner = "NAME".'
            raise InputError(f"--owner: no bay in {self.site_file} is of {self.owner!r}. {fix}")
        return [bay for bay in site.bays.values() if bay.owner == self.owner]

    def _named(self, site: Site, bays: list[Bay]) -> list[Bay]:
        for name in self.names:
            if name not in site.bays:
                from bitcharge.tables.toml import suggestion

                fix = suggestion(name, site.bays, "bays")
                raise InputError(f"--bay: {self.site_file} has no bay {name!r}. {fix}")
            if site.bays[name] not in bays:
                raise InputError(f"--bay {name} is not of --owner {self.owner}. Leave one out.")
        return [bay for bay in bays if bay.name in self.names]


@dataclass(frozen=True)
class DriverSettings:
    port: Annotated[
        int | None,
        Flag(DRIVER, "--driver-port PORT", "Serve the page here. Needs --state.", (1, 65535, "")),
    ] = None
    host: Annotated[
        str, Flag(DRIVER, "--driver-host HOST", "Where it listens. Default 127.0.0.1.")
    ] = "127.0.0.1"
    url: Annotated[Text, Flag(DRIVER, "--driver-url URL", "Where phones reach it.")] = None
    signs: Annotated[
        Path | None, Flag(DRIVER, "--signs FILE", "Write each bay's QR code as HTML, and exit.")
    ] = None
    replaced: Annotated[
        tuple[str, ...],
        Flag(DRIVER, "--new-sign BAY", "With --signs: replace this bay's link. Repeat for more."),
    ] = ()

    def __post_init__(self) -> None:
        if self.replaced and not self.signs:
            raise InputError("--new-sign needs --signs FILE, for the sign that you will print")
        given = given_flags(self)
        if given and not (self.port or self.signs):
            raise InputError(f"{given[0]} is for the driver's page: add --driver-port")
        example = "such as https://charge.example.org"
        if self.signs and not self.url and (not self.port or self.listen_host in ("0.0.0.0", "::")):
            raise InputError(f"--signs needs --driver-url, where phones reach the page, {example}")
        if self.url and not re.fullmatch(_PAGE_URL, self.url):
            raise InputError(f"--driver-url must be a web address with no ? or #, {example}")

    @property
    def listen_host(self) -> str:
        return self.host.strip("[]")

    @property
    def own_url(self) -> str:
        assert self.port is not None
        return f"http://{with_port(self.listen_host, self.port)}"

    @property
    def public_url(self) -> str:
        return (self.url or self.own_url).rstrip("/")


@dataclass(frozen=True)
class OwnerSettings:
    port: Annotated[
        int | None, Flag(OWNER, "--owner-port PORT", "Serve the page here.", (1, 65535, ""))
    ] = None
    host: Annotated[
        str, Flag(OWNER, "--owner-host HOST", "Default 127.0.0.1. Others need a password.")
    ] = "127.0.0.1"
    password: Annotated[
        Text, Flag(OWNER, "--owner-password TEXT", "For any user name. Best kept in the profile.")
    ] = field(default=None, repr=False)
    host_names: Annotated[
        tuple[str, ...],
        Flag(
            OWNER, "--owner-dns NAME", "Another name that the page is opened by. Repeat for more."
        ),
    ] = ()

    def __post_init__(self) -> None:
        given = given_flags(self)
        if given and self.port is None:
            raise InputError(f"{given[0]} is for the owner's page: add --owner-port")
        if self.password == "":
            raise InputError("--owner-password is empty: give one, or leave the flag out")
        if self.password is None and (self.host_names or not is_loopback(self.listen_host)):
            flag = "--owner-dns" if self.host_names else f"--owner-host {self.host}"
            raise InputError(
                f"with {flag}, other machines could stop cars and see who charges when, "
                "so it needs --owner-password (or BITCHARGE_OWNER_PASSWORD)"
            )

    @property
    def listen_host(self) -> str:
        return self.host.strip("[]")


@dataclass(frozen=True)
class ProcessSettings:
    json: Annotated[bool, Flag(OTHER, "--json", "Print each grant as a line of JSON.")] = False
    state: Annotated[
        Path | None, Flag(KEPT, "--state DIR", "Keep each charge here across a restart.")
    ] = None
    kept_days: Annotated[
        float,
        Flag(
            KEPT,
            "--keep-sessions DAYS",
            "Keep finished sessions there too, with their cards. Default 0.",
            (0, MOST_KEPT_DAYS, "days"),
        ),
    ] = 0.0
    dry_run: Annotated[
        bool, Flag(OTHER, "--dry-run", "Check the flags and files, say what would be served, exit.")
    ] = False
    trace: Annotated[Path | None, Flag(LAB, "--trace")] = None
    stepped_s: Annotated[Number, Flag(LAB, "--stepped")] = None
    """The start of a clock that is then set from standard input."""
    restless_rounds: Annotated[int, Flag(LAB, "--restless-rounds")] = 0
    parent_pid: Annotated[int | None, Flag(LAB, "--parent")] = None
