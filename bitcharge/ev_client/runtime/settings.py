"""How an EV process reaches its station, and what it writes."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from bitcharge.common.process.flags import LAB, Flag, Group, Number
from bitcharge.common.process.program import OTHER
from bitcharge.common.wire.messages import MAX_MIN_PEERS
from bitcharge.common.wire.transport import DEFAULT_PORT, Address

STATION = Group("The station")
DEFAULT_STATION = f"127.0.0.1:{DEFAULT_PORT}"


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
            "Send no report among fewer EVs. Default 1.",
            (1, MAX_MIN_PEERS, ""),
        ),
    ] = 1

    @property
    def address(self) -> Address:
        return Address.parse(self.station or DEFAULT_STATION)


@dataclass(frozen=True)
class ProcessSettings:
    json: Annotated[bool, Flag(OTHER, "--json", "Print each grant as a line of JSON.")] = False
    trace: Annotated[Path | None, Flag(LAB, "--trace")] = None
    stepped_s: Annotated[Number, Flag(LAB, "--stepped")] = None
    """The start of a clock that is then set from standard input."""
    restless_rounds: Annotated[int, Flag(LAB, "--restless-rounds")] = 0
    parent_pid: Annotated[int | None, Flag(LAB, "--parent")] = None
