"""Real stations and EVs on loopback, judged from what the EVs themselves print."""

import json
import subprocess
import sys
import time
from pathlib import Path

from bitcharge.common.site.wiring import ONE_TOTAL
from bitcharge.common.wire.codec import codec_for
from bitcharge.coordinator.live.ports import free_port

__all__ = ["Process", "Site", "free_port", "peak_kw", "power_kw", "program", "run", "wait_for"]

encode, decode_broadcast, decode_reply = codec_for(ONE_TOTAL)


def program(name):
    return str(Path(sys.executable).with_name(name))


def run(name, *arguments, **options):
    """Run a command to its end."""
    command = [program(name), *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=170, **options)


def wait_for(condition, what="the condition", timeout_s=30):
    """Return the first true value of `condition()`."""
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, f"{what} did not come within {timeout_s} s"
        time.sleep(0.02)
    return result


def power_kw(lines, moment):
    """What one EV's lines allow it to draw at a Unix time."""
    past = [line for line in lines if line["time"] <= moment]
    return past[-1]["kw"] if past and moment < past[-1]["until"] else 0.0


def peak_kw(logs, start=0.0):
    """The highest sum of grants from `start` on. A sum can rise only where a line begins."""
    moments = {start} | {line["time"] for lines in logs for line in lines if line["time"] > start}
    return max(round(sum(power_kw(lines, moment) for lines in logs), 6) for moment in moments)


class Process(subprocess.Popen):
    def __init__(self, stem, path, arguments):
        self._out, self._err = stem.with_suffix(".out"), stem.with_suffix(".err")
        with self._out.open("w") as out, self._err.open("w") as err:
            command = [str(path), *map(str, arguments)]
            super().__init__(command, stdin=subprocess.DEVNULL, stdout=out, stderr=err)

    @property
    def log(self):
        return self._err.read_text()

    @property
    def lines(self):
        return [json.loads(line) for line in self._out.read_text().split("\n")[:-1]]

    @property
    def kw(self):
        return power_kw(self.lines, time.time())


class Site:
    """Starts processes that share one port, and ends them all on exit."""

    def __init__(self, folder):
        self.folder = folder
        self.port = free_port()
        self.processes = []
        self.evs = []

    def start(self, name, *arguments, programs=None):
        """`programs` is the folder of another installation."""
        path = programs / name if programs else program(name)
        process = Process(self.folder / f"{name}-{len(self.processes)}", path, arguments)
        self.processes.append(process)
        return process

    def station(self, *arguments, first_run=True, **options):
        skip_wait = ["--first-run"] if first_run else []
        return self.start(
            "station", "serve", "--port", self.port, *skip_wait, *arguments, **options
        )

    def lab_station(self, *arguments):
        """The station that takes the flags of an experiment."""
        command = ["-m", "bitcharge.coordinator.experiments.station", "serve", "--first-run"]
        arguments = [*command, "--port", self.port, *arguments]
        self.processes.append(Process(self.folder / "lab-station", sys.executable, arguments))
        return self.processes[-1]

    def ev(self, *arguments, **options):
        address = f"127.0.0.1:{self.port}"
        self.evs.append(
            self.start("ev-client", "--station", address, "--json", *arguments, **options)
        )
        return self.evs[-1]

    def total_kw(self):
        logs, now = [ev.lines for ev in self.evs], time.time()
        return round(sum(power_kw(lines, now) for lines in logs), 6)

    def peak_kw(self, start=0.0):
        return peak_kw([ev.lines for ev in self.evs], start)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.processes:
            process.kill()
        for process in self.processes:
            process.wait()
            print(f"--- {' '.join(process.args[1:])}\n{process.log[-3000:]}")


def die_once(monkeypatch, owner, name):
    """The next call of this function fails by a fault of our own. Its job restarts at once."""
    real = getattr(owner, name)
    faults = [RuntimeError("a fault of ours")]

    def dying(*arguments):
        if faults:
            raise faults.pop()
        return real(*arguments)

    monkeypatch.setattr(owner, name, dying)
    monkeypatch.setattr("bitcharge.common.process.background.RESTART_S", 0)
