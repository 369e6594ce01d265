"""Where the station listens, and to whom."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from bitcharge.common.process.flags import LAB, Flag, Group
from bitcharge.common.wire.transport import DEFAULT_PORT, Address

NETWORK = Group("The network")


@dataclass(frozen=True)
class NetworkSettings:
    host: Annotated[
        str, Flag(NETWORK, "--host HOST", "Default 127.0.0.1. Others need a capacity and --keys.")
    ] = "127.0.0.1"
    port: Annotated[
        int,
        Flag(
            NETWORK,
            "--port PORT",
            "Broadcasts on PORT, reports on PORT + 1. Default 5555.",
            (1, 65534, ""),
        ),
    ] = DEFAULT_PORT
    keys: Annotated[Path | None, Flag(NETWORK, "--keys DIR", "Made by `station keygen`.")] = None
    insecure: Annotated[
        bool,
        Flag(NETWORK, "--insecure", "Listen beyond loopback without keys: anyone can join or lie."),
    ] = False
    parent_pid: Annotated[int | None, Flag(LAB, "--parent")] = None

    @property
    def address(self) -> Address:
        return Address(self.host.strip("[]"), self.port)
