"""Child processes that are watched while they run and never outlive the coordinator."""

import os
import signal
import subprocess
import sys
import sysconfig
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple, Self, TypeVar

from bitcharge.errors import InputError, RunError

Result = TypeVar("Result")

CHECK_INTERVAL_S = 0.1
BAD_INPUT_STATUS = 2


class Child(NamedTuple):
    name: str
    process: subprocess.Popen[bytes]
    log: Path

    @property
    def has_started(self) -> bool:
        """Each program logs a line once it is listening or looking for the station."""
        return self.log.stat().st_size > 0


def program(name: str) -> list[str]:
    """The installed command where there is one, so that a process list shows its name."""
    script = Path(sysconfig.get_path("scripts"), name)
    return [sys.executable, str(script)] if script.is_file() else module(name.replace("-", "_"))


def module(name: str) -> list[str]:
    return [sys.executable, "-m", f"bitcharge.{name}"]


class Children:
    def __enter__(self) -> Self:
        self._scratch = TemporaryDirectory(prefix="bitcharge-")
        self.folder = Path(self._scratch.name)
        self._running: list[Child] = []
        self._leaving: list[Child] = []
        self._started = 0
        self._checked_s = 0.0
        return self

    def __exit__(self, *_: object) -> None:
        children = self._running + self._leaving
        for child in children:
            child.process.kill()
        for child in children:
            _reap(child)
        self._scratch.cleanup()

    def start(self, name: str, command: Sequence[object], piped: bool = False) -> Child:
        self._started += 1
        log = self.folder / f"{self._started}.log"
        # The user's own settings for a real charger must not leak into an experiment.
        environment = {k: v for k, v in os.environ.items() if not k.startswith("BITCHARGE_")}
        stream = subprocess.PIPE if piped else subprocess.DEVNULL
        with log.open("wb") as errors:
            process = subprocess.Popen(
                [*map(str, command), "--parent", str(os.getpid())],
                stdin=stream,
                stdout=stream,
                stderr=errors,
                env=environment,
                bufsize=0,
                # Ctrl-C then reaches only us, and is not mistaken for the children crashing.
                process_group=0,
            )
        self._running.append(Child(name, process, log))
        return self._running[-1]

    def stop(self, child: Child) -> None:
        """Ask a child to leave in order, without waiting for it."""
        self._running.remove(child)
        self._leaving.append(child)
        child.process.terminate()

    def check(self) -> None:
        for child in [child for child in self._leaving if child.process.poll() is not None]:
            self._leaving.remove(child)
            _reap(child)
        for child in self._running:
            if (status := child.process.poll()) is not None:
                # What a child finds wrong with its input, such as a rule, is wrong with ours.
                failure = InputError if status == BAD_INPUT_STATUS else RunError
                raise failure(
                    f"{child.name} {_fate(status)}, so the run stops.{_last_words(child)}"
                )

    def wait_for(
        self,
        condition: Callable[[], Result | None],
        what: str,
        timeout_s: float,
        interval_s: float = 0.02,
    ) -> Result:
        """Return the first true value of `condition()`, unless a child ends before that."""
        deadline_s = time.monotonic() + timeout_s
        while not (result := condition()):
            if (now_s := time.monotonic()) > self._checked_s + CHECK_INTERVAL_S:
                self._checked_s = now_s
                self.check()
            if now_s > deadline_s:
                raise RunError(f"gave up after waiting {timeout_s:.0f} s for {what}")
            time.sleep(interval_s)
        return result


def _reap(child: Child) -> None:
    with child.process:
        pass


def _fate(status: int) -> str:
    if status < 0:
        return f"was killed by a signal ({signal.strsignal(-status)})"
    return f"exited with status {status}"


def _last_words(child: Child) -> str:
    lines = child.log.read_text(errors="replace").strip().splitlines()
    return f" Its last message: {lines[-1]}" if lines else ""
