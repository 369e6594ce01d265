"""Real meter servers on loopback, which report whatever `grid_w()` returns."""

import asyncio
import getpass
import os
import shutil
import socket
import socketserver
import struct
import subprocess
import threading
import time
from contextlib import contextmanager

import pytest
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion
from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from tests.support import free_port, wait_for

TOPIC = "site/meter"


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def broker(folder, port, more=""):
    """Run mosquitto, and give a client that is connected to it. `more` is configuration."""
    program = shutil.which("mosquitto", path=os.pathsep.join([*os.get_exec_path(), "/usr/sbin"]))
    if program is None:
        pytest.skip("mosquitto is not installed")
    config = folder / "mosquitto.conf"
    # As root it would become another user, who cannot read this folder.
    settings = f"user {getpass.getuser()}\nper_listener_settings true\nlog_dest none\n"
    config.write_text(f"{settings}{more}\nlistener {port} 127.0.0.1\nallow_anonymous true\n")
    with subprocess.Popen([program, "-c", config]) as process:
        client = Client(CallbackAPIVersion.VERSION2)
        try:
            wait_for(lambda: is_listening(port), "the broker")
            client.connect("127.0.0.1", port)
            client.loop_start()
            yield client
        finally:
            client.disconnect()
            client.loop_stop()
            process.kill()


def guarded_listener(folder, port):
    """Configuration for TLS and the login meter:12/Secret. The authority is `ca.pem`."""
    if not (shutil.which("openssl") and shutil.which("mosquitto_passwd")):
        pytest.skip("openssl or mosquitto_passwd is not installed")
    for command in (
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=broker "
        "-addext subjectAltName=IP:127.0.0.1 -keyout key.pem -out ca.pem",
        "mosquitto_passwd -c -b logins meter 12/Secret",
    ):
        subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    files = f"certfile {folder}/ca.pem\nkeyfile {folder}/key.pem\npassword_file {folder}/logins"
    return f"listener {port} 127.0.0.1\n{files}"


@contextmanager
def gateway(answer):
    """Modbus TCP byte by byte, to one client at a time. Gives the URL.

    `answer(register, count)` gives a reply from its function code on, or None to hang up.
    """

    class Handler(socketserver.StreamRequestHandler):
        def handle(self):
            while len(request := self.rfile.read(12)) == 12:
                if (reply := answer(*struct.unpack(">2H", request[8:]))) is None:
                    return
                self.wfile.write(request[:4] + struct.pack(">HB", len(reply) + 1, 1) + reply)

    with socketserver.TCPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield f"modbus://127.0.0.1:{server.server_address[1]}"
        finally:
            server.shutdown()


def registers(layout, *values):
    data = struct.pack(layout, *values)
    return bytes([4, len(data)]) + data


@contextmanager
def mqtt_meter(folder, grid_w):
    """Give the URL. The meter is silent while `grid_w()` is None."""
    port, stop = free_port(), threading.Event()

    def publish(client):
        while not stop.wait(0.25):
            if (power_w := grid_w()) is not None:
                client.publish(TOPIC, f'{{"time": {time.time()}, "em": {{"power": {power_w}}}}}')

    with broker(folder, port) as client:
        thread = threading.Thread(target=publish, args=(client,))
        thread.start()
        try:
            yield f"mqtt://127.0.0.1:{port}/{TOPIC}?field=em.power"
        finally:
            stop.set()
            thread.join()


@contextmanager
def modbus_meter(_folder, grid_w):
    """An SDM630 behind a gateway, which reports a failure while `grid_w()` is None."""
    port, loop = free_port(), asyncio.new_event_loop()

    async def refresh(_function, start, _address, _count, registers, _values):
        if (power_w := grid_w()) is None:
            return ExcCodes.GATEWAY_NO_RESPONSE
        registers[52 - start : 54 - start] = struct.unpack(">2H", struct.pack(">f", power_w))
        return None

    async def start():
        data = SimData(52, values=0.0, datatype=DataType.FLOAT32)
        server = ModbusTcpServer(SimDevice(1, data, action=refresh), address=("127.0.0.1", port))
        await server.serve_forever(background=True)
        return server

    thread = threading.Thread(target=loop.run_forever)
    server = loop.run_until_complete(start())
    thread.start()
    try:
        yield f"modbus://127.0.0.1:{port}"
    finally:
        asyncio.run_coroutine_threadsafe(server.shutdown(), loop).result(10)
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
