"""`coordinator simulate` and `coordinator replay`, timed whole as a user would run them."""

import json
import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import psutil

from bitcharge.coordinator.bench.figures import Figure, Sizes
from bitcharge.coordinator.bench.reaction import MIB
from bitcharge.coordinator.live.children import program
from bitcharge.coordinator.replay import synthetic
from bitcharge.errors import RunError

SAMPLE_INTERVAL_S = 0.01


def _timed(folder: Path, *arguments: object) -> tuple[dict[str, Any], float, float]:
    """The command's result, its seconds and its peak MiB."""
    command = [*program("coordinator"), *map(str, arguments), "--json", "--out", str(folder)]
    start_s, peak = time.perf_counter(), 0
    with (folder / "json").open("w+") as out, (folder / "log").open("w+") as log:
        process = psutil.Popen(command, stdout=out, stderr=log)
        try:
            # Sampled, because the system's own peak for a child starts at that of its parent.
            while process.poll() is None:
                peak = max(peak, process.memory_info().rss)
                time.sleep(SAMPLE_INTERVAL_S)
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
    for sessions, days in sizes.logs:
        with TemporaryDirectory(prefix="bitcharge-") as folder:
            log, capacity_kw = Path(folder, "log.csv"), synthetic.tight_capacity_kw(sessions, days)
            synthetic.write_log(log, sessions, days)
            _, duration_s, peak_mib = _timed(Path(folder), "replay", log, "--capacity", capacity_kw)
        key, label = f"replay_{days}_days", f"Replaying {sessions:,} sessions in {days} days:"
        yield Figure(f"{key}_s", f"{label} seconds", duration_s)
        yield Figure(f"{key}_mib", f"{label} peak MiB", peak_mib)
