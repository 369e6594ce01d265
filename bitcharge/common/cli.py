"""What the three programs do alike: logging, `--version` and exit statuses."""

import logging
import signal
import sys
from types import FrameType
from typing import Annotated

import typer

from bitcharge.common.errors import InputError, RunError
from bitcharge.common.version import __version__


def _print_version(asked: bool) -> None:
    if asked:
        print(f"bitcharge {__version__}")
        raise typer.Exit


VersionFlag = Annotated[
    bool,
    typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version."),
]


def new_app() -> typer.Typer:
    # Tracebacks with local variables would print a driver's settings, and rich is slow to load.
    return typer.Typer(
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )


def _terminate(number: int, _frame: FrameType | None) -> None:
    # An exception, unlike the default action, runs the clean-up of whatever is under way.
    raise SystemExit(128 + number)


def run_app(app: typer.Typer, name: str) -> None:
    """Run a program, and turn its expected failures into a message and an exit status."""
    logging.basicConfig(format="%(asctime)s %(message)s", datefmt="%H:%M:%S", stream=sys.stderr)
    logging.getLogger("bitcharge").setLevel(logging.INFO)
    signal.signal(signal.SIGTERM, _terminate)
    # A script's background job starts with SIGINT ignored, and could not be stopped by it.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        app(prog_name=name)
    except (InputError, RunError, OSError) as error:
        print(f"{name}: error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
