"""Settings are frozen dataclasses. A `Flag` on a field is the one place that declares it.

    lease_s: Annotated[float, Flag(CARS, "--lease S", "How long a grant lasts.")] = 10.0

gives the flag `--lease`, the variable BITCHARGE_LEASE, the profile key `lease` and a line of
help. A field that is itself such a dataclass adds its own flags.
"""

import math
from dataclasses import fields, is_dataclass
from typing import Annotated, Any, NamedTuple, TypeVar, get_args, get_origin

import typer

from bitcharge.errors import InputError

Number = float | None
Text = str | None
Settings = TypeVar("Settings")


class Group(NamedTuple):
    """A heading in `--help`. The everyday groups come first."""

    title: str
    everyday: bool = True


LAB = Group("")
"""Flags between the coordinator and its children, which are no part of the interface."""


class Flag(NamedTuple):
    group: Group
    usage: str
    """The flag, and a word for its value if it takes one."""
    help: str = ""
    within: tuple[float, float, str] | None = None
    """The lowest and the highest value, and their unit."""
    keyword: bool = False
    """The value is one of a few words, which a profile may write in any case."""

    @property
    def name(self) -> str:
        return self.usage.split()[0]

    @property
    def key(self) -> str:
        return self.name.removeprefix("--").replace("-", "_")


class Declared(NamedTuple):
    flag: Flag
    hint: Any
    """The field's type. That of a flag which may be repeated is a tuple."""
    default: object

    @property
    def repeats(self) -> bool:
        return get_origin(self.hint) is tuple

    @property
    def kind(self) -> type:
        """The type of one value."""
        kind: type = (*get_args(self.hint), self.hint)[0]
        return kind


def _own_flags(settings: Any) -> dict[str, Declared]:
    return {
        field.name: Declared(get_args(field.type)[1], get_args(field.type)[0], field.default)
        for field in fields(settings)
        if get_origin(field.type) is Annotated
    }


def _parts(settings: Any) -> dict[str, Any]:
    return {field.name: field.type for field in fields(settings) if is_dataclass(field.type)}


def declared_in(settings: type) -> dict[str, Declared]:
    """Every flag of these settings and of their parts, by key."""
    parts = [each for part in _parts(settings).values() for each in declared_in(part).values()]
    return {each.flag.key: each for each in (*_own_flags(settings).values(), *parts)}


def parse(settings: type[Settings], values: dict[str, Any]) -> Settings:
    """Build the settings from each flag's value, by key."""
    arguments = {}
    for name, declared in _own_flags(settings).items():
        value = values[declared.flag.key]
        if declared.flag.within:
            check_range(declared.flag.name, value, *declared.flag.within)
        arguments[name] = tuple(value or ()) if declared.repeats else value
    parts = {name: parse(part, values) for name, part in _parts(settings).items()}
    return settings(**arguments, **parts)


def given_flags(settings: object) -> dict[str, object]:
    """The flags of one dataclass that are not at their defaults, with their values."""
    return {
        declared.flag.name: getattr(settings, name)
        for name, declared in _own_flags(settings).items()
        if getattr(settings, name) != declared.default
    }


def as_arguments(settings: object) -> list[str]:
    """The command line that gives these settings to another process."""
    return [
        flag if each is True else f"{flag}={each}"
        for flag, value in given_flags(settings).items()
        for each in (value if isinstance(value, tuple) else [value])
    ]


def option(flag: Flag, **more: Any) -> Any:
    if flag.group is LAB:
        return typer.Option(flag.name, hidden=True)
    return typer.Option(
        flag.name,
        help=flag.help,
        metavar=flag.usage.partition(" ")[2] or None,
        envvar=f"BITCHARGE_{flag.key.upper()}",
        show_default=False,
        show_envvar=False,
        **more,
    )


def check_range(flag: str, value: float | None, low: float, high: float, unit: str = "") -> None:
    if value is not None and not (math.isfinite(value) and low <= value <= high):
        limits = f"{low:,.10g} to {high:,.10g} {unit}".strip()
        raise InputError(f"{flag} is {value:.10g}; give a number from {limits}")
