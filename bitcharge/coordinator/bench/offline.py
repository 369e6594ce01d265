"""`coordinator simulate` and `coordinator replay`, timed whole as a user would run them."""

import json
import os
import subprocess
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import psutil

from bitcharge.common.site.loads import PAIRS
from bitcharge.coordinator.bench.figures import Figure, Sizes
from bitcharge.coordinator.bench.reaction import MIB
from bitcharge.coordinator.live.children import program
from bitcharge.coordinator.replay import synthetic
from bitcharge.errors import RunError

SAMPLE_INTERVAL_S = 0.05
BAYS, PANELS, VOLTAGE_V = 60, 2, 120


def _timed(folder: Path, *arguments: object) -> tuple[dict[str, Any], float, float]:
    """The command's result, its seconds and its peak MiB, with that of its workers."""
    command = [*program("coordinator"), *map(str, arguments), "--json", "--out", str(folder)]
    start_s, peak = time.perf_counter(), 0
    with (folder / "json").open("w+") as out, (folder / "log").open("w+") as log:
        process = psutil.Popen(command, stdout=out, stderr=log)
        try:
            # Sampled, because the system's own peak for a child starts at that of its parent.
            while process.poll() is None:
                with suppress(psutil.Error):
                    own = [each.memory_full_info().uss for each in process.children()]
                    peak = max(peak, process.memory_info().rss + sum(own))
                with suppress(subprocess.TimeoutExpired):
                    process.communicate(timeout=SAMPLE_INTERVAL_S)
        finally:
            if process.poll() is None:
                process.kill()
                process.wait()
    if process.returncode:
        raise RunError(f"coordinator {arguments[0]} failed: {(folder / 'log').read_text()[-500:]}")
    duration_s = time.perf_counter() - start_s
    return json.loads((folder / "json").read_text()), duration_s, peak / MIB


def measure_simulation(sizes: Sizes) -> Iterator[Figure]:
    for evs in sizes.simulated_fleets:
        with TemporaryDirectory(prefix="bitcharge-") as folder:
            result, duration_s, peak_mib = _timed(Path(folder), "simulate", "--evs", evs)
            report_kib = Path(folder, "report.html").stat().st_size / 1024
        key, label = f"simulate_{evs}", f"Simulating {evs:,} EVs:"
        yield Figure(f"{key}_s", f"{label} seconds", duration_s)
        yield Figure(f"{key}_mib", f"{label} peak MiB", peak_mib)
        yield Figure(f"{key}_efficiency", f"{label} efficiency", result["efficiency"])
        yield Figure(f"{key}_report_kib", f"{label} KiB of report", report_kib)


def measure_replay(sizes: Sizes) -> Iterator[Figure]:
    with TemporaryDirectory(prefix="bitcharge-") as name:
        folder, log, site = Path(name), Path(name, "log.csv"), Path(name, "site.toml")

        def figures(key: str, label: str, command: str, *flags: object) -> Iterator[Figure]:
            before_s = sum(os.times()[2:4])
            _, duration_s, peak_mib = _timed(folder, command, log, *flags)
            yield Figure(f"{key}_s", f"{label}: seconds", duration_s)
            yield Figure(f"{key}_cpu_s", f"{label}: CPU seconds", sum(os.times()[2:4]) - before_s)
            yield Figure(f"{key}_mib", f"{label}: peak MiB", peak_mib)

        for sessions, days in sizes.logs:
            synthetic.write_log(log, sessions, days)
            capacity_kw = synthetic.tight_capacity_kw(sessions, days)
            key, label = f"replay_{days}_days", f"{sessions:,} sessions in {days} days"
            yield from figures(key, f"Replaying {label}", "replay", "--capacity", capacity_kw)
            if (sessions, days) == sizes.logs[0]:
                yield from figures(f"size_{days}_days", f"Sizing for {label}", "size")
                synthetic.write_log(log, sessions, days, bays=_write_site(site, capacity_kw))
                label = f"Replaying {label} on circuits"
                yield from figures(f"{key}_circuits", label, "replay", "--site", site)


def _write_site(path: Path, capacity_kw: float) -> list[str]:
    """Bays between two lines, on panels that can each take most of the supply. Gives the bays."""
    amps, bays = capacity_kw * 1000 / 3 / VOLTAGE_V, [f"b{number}" for number in range(BAYS)]
    lines = [f"voltage = {VOLTAGE_V}", f"circuits.main.amps = {amps:.1f}"]
    for n in range(PANELS):
        lines.append(f'circuits.p{n} = {{ parent = "main", amps = {0.6 * amps:.1f} }}')
    for n, bay in enumerate(bays):
        place = f'circuit = "p{n % PANELS}", wiring = "{PAIRS[n % len(PAIRS)]}"'
        lines.append(f"bays.{bay} = {{ {place}, max_amps = 32 }}")
    path.write_text("\n".join(lines))
    return bays
