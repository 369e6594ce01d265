"""Finds a researcher's own rule or utility, and names it when it fails."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path

from bitcharge.errors import InputError
from bitcharge.ev_client.bidding.ops import Ops, Values

PACKAGE_FOLDER = Path(__file__).parents[2]


class OwnCodeError(InputError):
    """A rule or a utility from outside this package has failed."""


def is_reference(name: str) -> bool:
    """Whether this is MODULE:NAME, and not the name of something built in."""
    return ":" in name


def load(flag: str, reference: str) -> object:
    """What MODULE:NAME names on Python's path."""
    module_name, _, name = reference.partition(":")
    parts = [*module_name.split("."), name]
    if not all(part.isidentifier() for part in parts) or module_name.endswith(".py"):
        raise InputError(
            f"{flag} {reference!r} is not of the form MODULE:NAME. For Mine in lab/ideas.py, "
            f"set PYTHONPATH=lab and give {flag} ideas:Mine."
        )
    with blaming(f"{flag} {reference}: importing {module_name}"):
        try:
            module = import_module(module_name)
        except ModuleNotFoundError as error:
            if not f"{module_name}.".startswith(f"{error.name}."):
                raise  # The module is there, and lacks something that it imports.
            raise OwnCodeError(
                f"{flag} {reference}: there is no module {module_name} on Python's path. "
                "Add its folder to PYTHONPATH."
            ) from None
    if not hasattr(module, name):
        raise InputError(f"{flag} {reference}: the module {module_name} has no {name}.")
    return getattr(module, name)


@contextmanager
def blaming(culprit: str) -> Iterator[None]:
    """Turn any failure into one message, which says whose it is and where it happened."""
    try:
        yield
    except OwnCodeError:
        # A rule has called a utility, which is named already.
        raise
    except Exception as error:
        what = " ".join(f"{type(error).__name__}: {error}".split())
        raise OwnCodeError(f"{culprit} raised {what}{_place(error)}") from error


def refuse_nan(culprit: str, values: Values, ops: Ops) -> None:
    # Only NaN differs from itself, in a float and in an array alike.
    if ops.any(values != values):
        raise OwnCodeError(f"{culprit} gave NaN. It must give a number for every EV.")


def _place(error: Exception) -> str:
    """The line of the researcher's file, which is the first that the call reaches beyond ours."""
    for frame in traceback.extract_tb(error.__traceback__):
        path = Path(frame.filename)
        is_machinery = frame.filename.startswith("<frozen") or path.parent.name == "importlib"
        if not (is_machinery or path.is_relative_to(PACKAGE_FOLDER)):
            return f" ({path.name}, line {frame.lineno})"
    return ""
