"""Measure one ev-client that serves a whole car park of simulated wallboxes over WebSockets."""

import argparse
import json
import os
import sqlite3
import tempfile
import time
from collections import Counter
from contextlib import closing
from pathlib import Path

from bitcharge.common.site.site_file import read_site
from bitcharge.ev_client.owner.months import Month
from bitcharge.ev_client.state.store import FILE_NAME, Store
from bitcharge.ev_client.stored import schema
from tests.ev_client.driver.phones import Phone
from tests.support import Site, free_port, wait_for

ROTATIONS = ("L1 L2 L3", "L2 L3 L1", "L3 L1 L2")
BAYS_IN_A_ROW = 20


def site_text(bays, connectors=1):
    rows = range(-(-bays // BAYS_IN_A_ROW))
    lines = [f"[circuits.main]\namps = {8 * bays}"]
    lines += [f'[circuits.row{row}]\nparent = "main"\namps = 200' for row in rows]
    lines += ["[bays]"] + [
        f'B{n} = {{ circuit = "row{n // BAYS_IN_A_ROW}", wiring = "{ROTATIONS[n % 3]}", '
        f'box = "box{n // connectors}", connector = {n % connectors + 1} }}'
        for n in range(bays)
    ]
    return "\n".join(lines)


def line_amps(wiring, pins_by_bay):
    """The current in each line of each circuit, for bays between a line and neutral."""
    amps = Counter()
    for name, pins in pins_by_bay.items():
        bay = wiring.bays[name]
        for circuit in wiring.paths[bay.circuit][:-1]:
            for line, pin_a in zip(bay.wiring, pins, strict=False):
                amps[circuit, line] += pin_a
    return amps


def fullest_share(wiring, lines):
    """The highest share of its limit that any line has carried, by the simulator's output."""
    pins, fullest = {}, 0.0
    for line, following in zip(lines, [*lines[1:], None], strict=True):
        pins[line["bay"]] = line["pins"]
        if following is None or following["time"] != line["time"]:
            for (circuit, _), amps in line_amps(wiring, pins).items():
                fullest = max(fullest, amps / wiring.circuits[circuit].amps[0])
    return fullest


def cpu_s(process):
    fields = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def peak_mib(process):
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024


def worst_count_s(folder, lines):
    """The largest error in a car's counted energy, as seconds of its present draw."""
    with closing(sqlite3.connect(folder / FILE_NAME)) as db:
        rows = db.execute("SELECT name, record FROM bays").fetchall()
    errors_s = []
    for bay, text in rows:
        record = json.loads(text)
        own = [line for line in lines if line["bay"] == bay and line["time"] < record["unix_s"]]
        ends = [line["time"] for line in own[1:]] + [record["unix_s"]]
        taken_kws = sum(a["kw"] * (end - a["time"]) for a, end in zip(own, ends, strict=True))
        errors_s.append(abs(3600 * record["charge"]["delivered_kwh"] - taken_kws) / own[-1]["kw"])
    return max(errors_s)


def crash(site, flags, boxes, watch_s):
    site.evs[-1].kill()
    site.evs[-1].wait()
    seen, ev = len(boxes.lines), site.ev(*flags)
    time.sleep(watch_s)
    stopped = {line["bay"] for line in boxes.lines[seen:] if not line["kw"]}
    return (
        f"After kill -9 and a restart: {len(stopped)} cars stopped, "
        f"{ev.log.count('Wallbox fault')} faults logged, and the energy of each is right within "
        f"{worst_count_s(site.folder / 'state', boxes.lines):.1f} s of its draw."
    )


def keep_a_year(folder, bays):
    """Two sessions a day in each bay."""
    with Store(folder) as store:
        for half_days in range(2, 732):
            arrived_s = round(time.time()) - 43_200 * half_days
            records = {}
            for bay in bays:
                key = f"{hash((bay, half_days)) % 16**12:012x}"
                row = {"bay": bay, "session": key, "card": f"04A2B3C4{bay}", "arrived_s": arrived_s}
                row |= {"left_s": arrived_s + 30_000.5, "energy_wh": 12_345.0, "is_estimate": False}
                records[schema.FINISHED_NAME.format(transaction=key, **row)] = row
            store.keep_sessions(records, 0.0)


def time_pages(port):
    month = Month.at(time.time()).later_by(-2)
    texts = []
    for path in (f"/?month={month}", f"/sessions.csv?month={month}", "/sessions.csv", "/", "/"):
        start_s = time.monotonic()
        answer = Phone().send(f"http://127.0.0.1:{port}{path}")
        assert answer.status == 200, answer.text
        texts.append(f"{path}: {len(answer.text) // 1000} kB in {time.monotonic() - start_s:.2f} s")
    return "\n".join(texts)


def main():
    parser = argparse.ArgumentParser(
        prog="python -m tests.ev_client.wallbox.park", description=__doc__
    )
    parser.add_argument("--bays", type=int, default=100)
    parser.add_argument("--connectors", type=int, default=1, help="of each box")
    parser.add_argument("--lease", type=float, default=60)
    parser.add_argument("--settle", type=float, default=90, help="seconds before measuring")
    parser.add_argument("--measure", type=float, default=60, help="seconds")
    parser.add_argument("--state", action="store_true", help="use it, and end with a crash")
    parser.add_argument(
        "--owner", action="store_true", help="with --state: watch the page, with a year of sessions"
    )
    options, port = parser.parse_args(), free_port()
    with tempfile.TemporaryDirectory() as name, Site(Path(name)) as site:
        path = site.folder / "site.toml"
        path.write_text(site_text(options.bays, options.connectors))
        site.station("--site", path, "--lease", options.lease)
        state = ["--state", site.folder / "state"] * options.state
        flags = ("--site", path, "--ocpp-port", port, *state)
        if options.owner:
            keep_a_year(site.folder / "state", read_site(path).bays)
            flags += (
                "--owner-port",
                port + 1,
                "--keep-sessions",
                400,
                "--driver-port",
                free_port(),
            )
        ev = site.ev(*flags)
        wait_for(lambda: "looking for" in ev.log, "the ev-client")
        url = f"ws://127.0.0.1:{port}"
        boxes = site.start("wallbox-simulator", url, "--site", path, "--json", "--plug-at", 8)
        time.sleep(options.settle)
        before_s = cpu_s(ev)
        time.sleep(options.measure)
        cores, lines = (cpu_s(ev) - before_s) / options.measure, boxes.lines
        charging = sum(kw > 0 for kw in {line["bay"]: line["kw"] for line in lines}.values())
        faults = ev.log.count("Wallbox fault")
        results = [time_pages(port + 1)] if options.owner else []
        results += [
            f"{charging} of {options.bays} cars charge. {cores:.1%} of a core, at most "
            f"{peak_mib(ev):.0f} MiB, {faults} faults logged."
        ]
        if options.state:
            results.append(crash(site, flags, boxes, options.lease + 20))
        fullest = fullest_share(read_site(path), boxes.lines)
    print(*results, f"The fullest line reached {fullest:.1%} of its limit.", sep="\n")


if __name__ == "__main__":
    main()
