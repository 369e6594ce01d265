"""How long a cut takes to reach a simulated box while the driver's page or the owner's is busy.

Run it as: python -m tests.ev_client.driver.cut_under_load
"""

import contextlib
import socket
import tempfile
import threading
import time
from pathlib import Path

from tests.ev_client.driver.phones import Phone, print_signs
from tests.ev_client.wallbox.park import keep_a_year
from tests.support import Site, free_port, wait_for

CUTS = 5
SITE = """
circuits.main.amps = {amps}
bays.A = {{ circuit = "main", box = "a" }}
"""


def loads(path):
    """By name: the number of clients, what each sends first, and what it then sends how often."""
    get, put = (f"{method} {path} HTTP/1.1\r\nHost: x\r\n".encode() for method in ("GET", "PUT"))
    chunked = put + b"Transfer-Encoding: chunked\r\n\r\n"
    return {
        "none": (0, b"", b"", 0),
        "200 idle": (200, b"", b"", 0.5),
        "200 slow": (200, put + b"X: ", b"x", 0.5),
        "10 large": (10, put + b"Content-Length: 10000000\r\n\r\n", b" " * 100_000, 0),
        "10 in tiny chunks": (10, chunked, b"1\r\n \r\n" * 10_000, 0),
        "10 without pause": (10, b"", (get + b"\r\n") * 500, 0),
    }


def keep_busy(port, first, more, pause_s, done):
    while not done.is_set():
        with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port), 2) as to:
            to.sendall(first)
            until_s = time.monotonic() + 9
            while not done.wait(pause_s) and time.monotonic() < until_s:
                to.sendall(more)


def measure(site):
    port, path = free_port(), site.folder / "site.toml"
    path.write_text(SITE.format(amps=16))
    flags = ("--site", path, "--state", site.folder / "state", "--driver-port", port + 1)
    [link] = print_signs(site.folder / "signs.html", *flags)
    site.station("--site", path)
    owners_port = free_port()
    keep_a_year(site.folder / "state", [f"B{number}" for number in range(100)])
    flags += ("--owner-port", owners_port, "--keep-sessions", 400)
    site.ev(*flags, "--ocpp-port", port, "--follow", 1)
    wait_for(lambda: Phone().get(link).status == 409, "the page", 60)
    box = site.start("wallbox-simulator", f"ws://127.0.0.1:{port}/a", "--json", "--car-delay", 0)

    def change_s(amps):
        """Until the box offers 16 A, or else no more than `amps`."""

        def times():
            lines = [line for line in box.lines if line["time"] > start_s]
            return [
                x["time"] for x in lines if (x["amps"] == 16 if amps == 16 else x["amps"] <= amps)
            ]

        start_s = time.time()
        path.write_text(SITE.format(amps=amps))
        first_s = wait_for(times, f"{amps} A", 90)[0]
        time.sleep(1)
        return first_s - start_s

    wait_for(lambda: box.lines and box.lines[-1]["amps"] == 16, "power", 60)
    everything = {name: (port + 1, *load) for name, load in loads(f"/{link[-22:]}/need").items()}
    for name, path_on_page in (("owner's page", "/"), ("year's CSV", "/sessions.csv")):
        get = f"GET {path_on_page} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode()
        everything[f"10 {name}"] = (owners_port, 10, get, b"\r\n", 0.01)
    for name, (busy_port, count, *habit) in everything.items():
        done, cuts_s = threading.Event(), []
        for _ in range(count):
            threading.Thread(target=keep_busy, args=(busy_port, *habit, done)).start()
        try:
            time.sleep(2)
            for _ in range(CUTS):
                cuts_s.append(change_s(8))
                change_s(16)
        finally:
            done.set()
        print(f"{name:<18} slowest of {CUTS} cuts: {max(cuts_s):.2f} s", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, Site(Path(folder)) as running:
        measure(running)
