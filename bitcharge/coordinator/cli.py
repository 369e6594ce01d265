"""The `coordinator` program."""

import sys
from importlib import import_module

from bitcharge.common.process.loading import loading
from bitcharge.common.process.program import VersionFlag, add_command, new_app, run_app

COMMANDS = ("demo", "run", "simulate", "replay", "size", "log", "game", "paper", "bench")


def _options(version: VersionFlag = False) -> None:
    """Launch fleets, replay charging logs and measure the results.

    Example: coordinator run --evs 10 --out out/first
    """


def main() -> None:
    app = new_app()
    app.callback()(_options)
    # Loading only the command that was asked for keeps the others' imports out of its start-up.
    for name in [name for name in COMMANDS if sys.argv[1:2] == [name]] or COMMANDS:
        with loading():
            module = import_module(f"bitcharge.coordinator.commands.{name}")
        # No variables: one that is meant for a station, such as BITCHARGE_CAPACITY, must not
        # change an experiment.
        add_command(app, module.command, name=name, variables=False)
    run_app(app, "coordinator")
