"""Flags of the station and the EV, which can also come from the environment."""

import math
from typing import Any

import typer

from bitcharge.common.errors import InputError


def option(flag: str, help_text: str, metavar: str | None = None) -> Any:
    variable = "BITCHARGE_" + flag.removeprefix("--").replace("-", "_").upper()
    return typer.Option(flag, help=help_text, metavar=metavar, envvar=variable, show_default=False)


def lab_option(flag: str) -> Any:
    """A flag between the coordinator and its children, which is no part of the interface."""
    return typer.Option(flag, hidden=True)


def check_range(flag: str, value: float | None, low: float, high: float, unit: str = "") -> None:
    if value is not None and not (math.isfinite(value) and low <= value <= high):
        limits = f"{low:,.10g} to {high:,.10g} {unit}".strip()
        raise InputError(f"{flag} is {value:.10g}; give a number from {limits}")
