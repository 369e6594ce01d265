"""The edge for a meter that is polled over Modbus TCP."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ModbusException

from bitcharge.station.limits.meter.address import ModbusAddress
from bitcharge.station.limits.meter.source import MeterCapacity
from bitcharge.station.limits.meter.values import BadReading, from_registers

REPLY_TIMEOUT_S = 2.0
STOP_WAIT_S = 1.0


@contextmanager
def polled(address: ModbusAddress, source: MeterCapacity) -> Iterator[None]:
    # It would log every failed poll. `complain` says the same once a minute.
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
    stop = threading.Event()
    thread = threading.Thread(target=_poll, args=(address, source, stop), name="meter", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join(STOP_WAIT_S)


def _poll(address: ModbusAddress, source: MeterCapacity, stop: threading.Event) -> None:
    client = ModbusTcpClient(address.host, port=address.port, timeout=REPLY_TIMEOUT_S, retries=0)
    while not stop.is_set():
        try:
            source.deliver(_read(client, address))
        except BadReading as error:
            source.complain(str(error))
        except (ModbusException, OSError):
            # On a new connection, a late answer cannot pass for a fresh one.
            client.close()  # type: ignore[no-untyped-call]
            source.complain(f"no answer from {address.label}")
        stop.wait(address.interval_s)
    client.close()  # type: ignore[no-untyped-call]


def _read(client: ModbusTcpClient, address: ModbusAddress) -> float:
    read = client.read_holding_registers if address.holding else client.read_input_registers
    reply = read(address.register, count=address.count, device_id=address.device)
    if reply.isError():
        raise BadReading(
            f"Modbus exception {reply.exception_code} for register {address.register}. "
            "Check device=, register= and table="
        )
    return from_registers(reply.registers, address)
