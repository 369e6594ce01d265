"""Many bays on one port, with real processes and WebSockets."""

import contextlib
import json
import sqlite3
import subprocess
import threading
import time

from websockets.exceptions import ConnectionClosed

from bitcharge.common.process.clock import elapsed_s
from bitcharge.common.site.site_file import read_site
from bitcharge.coordinator.wallbox_simulator.box import Box
from bitcharge.coordinator.wallbox_simulator.client import Client, Clients
from bitcharge.coordinator.wallbox_simulator.habits import Habits
from bitcharge.ev_client.state.store import FILE_NAME
from tests.ev_client.wallbox.park import fullest_share
from tests.ev_client.wallbox.test_wallbox_server import dial
from tests.support import free_port, program, run, wait_for

SITE = """
circuits.main.amps = 16
[bays]
A = { circuit = "main", wiring = "L1 L2 L3", box = "twin", connector = 1 }
B = { circuit = "main", wiring = "L2 L3 L1", box = "twin", connector = 2 }
C = { circuit = "main", wiring = "L3 L1 L2", box = "single" }
D = { circuit = "main", box = "babbler" }
E = { circuit = "main", box = "mute" }
"""


def amps_of(simulator):
    return {line["bay"]: max(line["pins"], default=0) for line in simulator.lines}


def test_one_phase_cars_get_their_whole_current_and_keep_it_through_a_crash(site, save):
    path, port, state = save(SITE, "site.toml"), free_port(), site.folder / "state"
    flags = ("--site", path, "--ocpp-port", port, "--follow", 1, "--state", state)
    site.station("--site", path, "--lease", 40)
    first = site.ev(*flags)
    simulated = save(SITE.partition("D =")[0], "simulated.toml")
    wait_for(lambda: "looking for" in first.log, "the ev-client", 60)
    cars = ("--car-phases", 1, "--car-delay", 0, "--plug-at", 3)
    boxes = site.start(
        "wallbox-simulator", f"ws://127.0.0.1:{port}", "--site", simulated, "--json", *cars
    )

    def babble(connection):
        with contextlib.suppress(ConnectionClosed):
            for _ in range(5000):
                connection.send('[2,"h","Heartbeat",{}]')

    with dial(port, "mute"), dial(port, "babbler") as babbler:
        threading.Thread(target=babble, args=(babbler,), daemon=True).start()
        wait_for(lambda: amps_of(boxes) == dict.fromkeys("ABC", 16), "16 A for each", 90)
        second = run("ev-client", *flags)
        assert second.returncode == 2 and "in use by another ev-client" in second.stderr
        first.kill()
        first.wait()
    changes, restarted = len(boxes.lines), site.ev(*flags)

    def renewed():
        until = {line["bay"]: line["until"] for line in restarted.lines if line["kw"]}
        return len(until) == 3 and min(until.values()) > first.lines[-1]["time"] + 43

    wait_for(renewed, "new leases", 60)
    wait_for(lambda: restarted.log.count("has connected") == 2, "the boxes")
    with contextlib.closing(sqlite3.connect(state / FILE_NAME)) as db:
        records = {
            name: json.loads(text) for name, text in db.execute("SELECT name, record FROM bays")
        }
    assert all(records[bay]["charge"]["delivered_kwh"] > 0 for bay in "ABC")
    assert all(line["kw"] == 3.68 for line in restarted.lines if line["bay"] in "ABC")
    assert len(boxes.lines) == changes and "Wallbox fault" not in restarted.log
    assert fullest_share(read_site(path), boxes.lines) <= 1


def test_the_check_of_a_box_asks_for_the_manual_steps_and_finds_that_it_forgets_its_zero():
    port, habits = free_port(), Habits(car_delay_s=0, reboot_loses=("profiles",))
    box = Box(habits, time.time() - elapsed_s())
    client, connector = Client(box, f"ws://127.0.0.1:{port}/box"), box.connectors[1]
    runner, pipe = Clients([client]), subprocess.PIPE
    threading.Thread(target=runner.run, args=(lambda _: None,), daemon=True).start()
    command = [program("ev-client"), "--ocpp-port", str(port), "--check-box", "--follow", "0.4"]
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe, text=True) as check:
        deadline = threading.Timer(120, check.kill)
        deadline.start()
        for line in check.stderr:
            with runner.lock:
                if "Plug in a car" in line:
                    connector.plug_in(elapsed_s())
                elif "pull out" in line:
                    client.online = False
                elif "off and on" in line:
                    box.reboot(elapsed_s())
                client.exchange()
            if "[yes/no]" in line:
                yes = bool(connector.offered_amps) != ("stopped" in line)
                print("yes" if yes else "no", file=check.stdin, flush=True)
        verdicts = [line.split()[0] for line in check.stdout][:7]
    deadline.cancel()
    runner.stop()
    assert verdicts == ["passed"] * 6 + ["FAILED"]
    assert check.returncode == 1
