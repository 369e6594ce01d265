"""How an EV process reaches its station, which bays it serves, and what it writes."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from bitcharge.common.hosts import with_port
from bitcharge.common.process.flags import LAB, Flag, Group, Number, Text, given_flags
from bitcharge.common.process.program import OTHER
from bitcharge.common.site.wiring import Bay, Site
from bitcharge.common.wire.messages import MAX_MIN_PEERS
from bitcharge.common.wire.transport import DEFAULT_PORT, Address
from bitcharge.errors import InputError

STATION = Group("The station")
BAY = Group("The bay, on a site with circuits")
DRIVER = Group("The driver's page")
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
        if unknown := [name for name in self.names if name not in site.bays]:
            from bitcharge.tables.toml import suggestion

            fix = suggestion(unknown[0], site.bays, "bays")
            raise InputError(f"--bay: {self.site_file} has no bay {unknown[0]!r}. {fix}")
        if has_wallboxes and self.car_phases:
            raise InputError("--car-phases is for a car with no wallbox, which would measure it")
        if self.names:
            return [bay for bay in site.bays.values() if bay.name in self.names]
        if not has_wallboxes:
            raise InputError(
                "--site needs --bay NAME for one car, or --ocpp-port for its wallboxes"
            )
        if bays := [bay for bay in site.bays.values() if bay.box]:
            return bays
        raise InputError(f'no bay in {self.site_file} has a box: add box = "ID", or give --bay')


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
class ProcessSettings:
    json: Annotated[bool, Flag(OTHER, "--json", "Print each grant as a line of JSON.")] = False
    state: Annotated[
        Path | None, Flag(OTHER, "--state DIR", "Keep each charge here across a restart.")
    ] = None
    trace: Annotated[Path | None, Flag(LAB, "--trace")] = None
    stepped_s: Annotated[Number, Flag(LAB, "--stepped")] = None
    """The start of a clock that is then set from standard input."""
    restless_rounds: Annotated[int, Flag(LAB, "--restless-rounds")] = 0
    parent_pid: Annotated[int | None, Flag(LAB, "--parent")] = None
