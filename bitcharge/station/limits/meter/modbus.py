"""The edge for meters that are polled over Modbus TCP."""

import logging
import threading
import time
from collections.abc import Sequence

from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ModbusException

from bitcharge.station.limits.meter.address import BIT_TABLES, ModbusAddress
from bitcharge.station.limits.meter.listener import Listener
from bitcharge.station.limits.meter.values import BadReading, from_registers

REPLY_TIMEOUT_S = 2.0
LONGEST_REPLY_BYTES = 260

_BUSY = "the meter is busy. Raise every=, or stop another program that polls it"
EXCEPTIONS = {
    1: "the meter has no such table. Check table=",
    2: "the meter has no such register. Check register=, type= and table=",
    3: "the meter refuses this request. Check register=, type= and scale_register=",
    4: "the meter reports a failure of its own",
    5: _BUSY,
    6: _BUSY,
    10: "the gateway has no path to the meter. Check the gateway's settings, and device=",
    11: "the gateway gets no answer from the meter. Check its power, cable, baud rate and device=",
}


class _Client(ModbusTcpClient):
    deadline_s = 0.0

    def recv(self, size: int | None) -> bytes:
        """The library's own uses select(), which fails once a process has 1,024 files open."""
        left_s = self.deadline_s - time.monotonic()
        if self.socket is None or left_s <= 0:
            raise TimeoutError
        self.socket.settimeout(left_s)
        data = self.socket.recv(size or LONGEST_REPLY_BYTES)
        if not data:
            raise ConnectionResetError
        return data

    def read(self, address: ModbusAddress) -> float:
        if not self.connect():
            raise BadReading(f"cannot reach {address.label}")
        self.deadline_s = time.monotonic() + REPLY_TIMEOUT_S
        read = {
            "input": self.read_input_registers,
            "holding": self.read_holding_registers,
            "coil": self.read_coils,
            "discrete": self.read_discrete_inputs,
        }[address.table]
        is_bit = address.table in BIT_TABLES
        span = range(address.register, address.register + 1) if is_bit else address.span
        reply = read(span.start, count=len(span), device_id=address.device)
        if reply.isError():
            # The class that declares it has another name in each release of the library.
            code = getattr(reply, "exception_code", 0)
            advice = EXCEPTIONS.get(code, "see the meter's manual")
            raise BadReading(f"Modbus exception {code}: {advice}")
        return float(reply.bits[0]) if is_bit else from_registers(reply.registers, address)


def poll(meters: Sequence[Listener], stop: threading.Event) -> None:
    """All of them are at one host and port."""
    # It would log every failed poll. `complain` says the same once a minute.
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
    due_s = dict.fromkeys(meters, time.monotonic())
    gateway = meters[0].address
    with _Client(gateway.host, port=gateway.port, timeout=REPLY_TIMEOUT_S, retries=0) as client:
        while not stop.wait(min(due_s.values()) - time.monotonic()):
            meter = min(due_s, key=due_s.__getitem__)
            address = meter.address
            assert isinstance(address, ModbusAddress) and isinstance(client, _Client)
            try:
                meter.deliver(client.read(address))
            except BadReading as error:
                meter.complain(str(error))
            except (ModbusException, OSError):
                # On a new connection, a late answer cannot pass for a fresh one.
                client.close()
                meter.complain(f"no answer from {address.label}")
            due_s[meter] = time.monotonic() + address.interval_s
