"""All of an `ev-client`'s flags, and what they demand of one another."""

from dataclasses import dataclass, field

from bitcharge.errors import InputError
from bitcharge.ev_client.bidding.preferences import Preferences
from bitcharge.ev_client.runtime.settings import (
    BaySettings,
    DriverSettings,
    LinkSettings,
    OwnerSettings,
    ProcessSettings,
)
from bitcharge.ev_client.wallbox import WallboxSettings


@dataclass(frozen=True)
class Settings:
    preferences: Preferences
    link: LinkSettings
    bays: BaySettings
    wallbox: WallboxSettings
    process: ProcessSettings
    driver: DriverSettings = field(default_factory=DriverSettings)
    owner: OwnerSettings = field(default_factory=OwnerSettings)

    def __post_init__(self) -> None:
        self._check_ports()
        if self.process.state is None and (self.driver.signs or self.driver.port):
            flag = "--signs" if self.driver.signs else "--driver-port"
            raise InputError(
                f"{flag} needs --state DIR, so that the signs' links outlive a restart"
            )
        if self.process.kept_days and self.process.state is None:
            raise InputError("--keep-sessions needs --state DIR, to keep them in")
        if self.process.kept_days and not (self.has_wallboxes or self.driver.signs):
            raise InputError("--keep-sessions keeps what wallboxes report: add --ocpp-port")

    @property
    def has_wallboxes(self) -> bool:
        return self.wallbox.port is not None

    def _check_ports(self) -> None:
        """Not even on different hosts, or a proxy for the drivers might reach the owner's page."""
        ports = {
            "--ocpp-port": self.wallbox.port,
            "--driver-port": self.driver.port,
        }
        for flag, port in ports.items():
            if port is not None and port == self.owner.port:
                raise InputError(f"--owner-port and {flag} are both {port}. Give each its own.")
