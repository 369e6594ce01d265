"""To whom a reader hands its values: a meter, or the grid operator's order."""

from typing import Protocol

from bitcharge.station.limits.meter.address import ModbusAddress, MqttAddress


class Listener(Protocol):
    """The reader calls these from a thread of its own."""

    address: MqttAddress | ModbusAddress

    def deliver(self, value: float, /) -> None: ...

    def complain(self, problem: str, /) -> None:
        """Say why there is no value."""

    def connected(self) -> None:
        """An earlier complaint about the connection no longer holds."""
