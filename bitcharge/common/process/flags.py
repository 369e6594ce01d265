"""Settings are frozen dataclasses. A `Flag` on a field is the one place that declares it.

    lease_s: Annotated[float, Flag(CARS, "--lease S", "How long a grant lasts.")] = 10.0

gives the flag `--lease`, the variable BITCHARGE_LEASE, the profile key `lease` and a line of
help. A field that is itself such a dataclass adds its own flags. A usage with no dashes, such as
"FILE", is an argument, and a field with no default must be given.
"""

from collections.abc import Iterator, Mapping
from dataclasses import Field, fields, is_dataclass
from enum import IntEnum, auto
from keyword import iskeyword
from typing import Annotated, Any, NamedTuple, TypeVar, get_args, get_origin

from bitcharge.errors import InputError

Number = float | None
Text = str | None
Settings = TypeVar("Settings")


class Use(IntEnum):
    """Who needs a group of flags, in the order of `--help`."""

    EVERYDAY = auto()
    OCCASIONAL = auto()
    OTHER = auto()
    RESEARCH = auto()


class Group(NamedTuple):
    """A heading in `--help`."""

    title: str
    use: Use = Use.EVERYDAY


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
    variable: str | None = None
    """Its variable in the environment, even in a command whose other flags have none."""

    @property
    def name(self) -> str:
        return self.usage.split()[0]

    @property
    def is_argument(self) -> bool:
        return not self.usage.startswith("--")

    @property
    def key(self) -> str:
        key = self.name.strip("-[]").replace("-", "_").lower()
        # It also names a parameter of a function, which `from` cannot.
        return f"{key}_" if iskeyword(key) else key


class Declared(NamedTuple):
    flag: Flag
    hint: Any
    """The field's type. That of a flag which may be repeated is a tuple."""
    default: object
    """`MISSING` if it must be given."""

    @property
    def repeats(self) -> bool:
        return get_origin(self.hint) is tuple

    @property
    def kind(self) -> type:
        """The type of one value."""
        kind: type = (*get_args(self.hint), self.hint)[0]
        return kind

    def checked(self, value: Any) -> Any:
        """The value as its field holds it. One outside the flag's range is refused."""
        if self.flag.within:
            check_range(self.flag.name, value, *self.flag.within)
        return tuple(value or ()) if self.repeats else value


def _declared(field: Field[Any]) -> Declared | None:
    if get_origin(field.type) is not Annotated:
        return None
    hint, flag = get_args(field.type)
    return Declared(flag, hint, field.default)


def own_flags(settings: Any) -> dict[str, Flag]:
    """The flags of one dataclass, without those of its parts, by the name of their field."""
    declarations = {field.name: _declared(field) for field in fields(settings)}
    return {name: declared.flag for name, declared in declarations.items() if declared}


def declared_in(settings: Any) -> dict[str, Declared]:
    """Every flag of these settings and of their parts, by key, in the order of the fields."""
    found = {}
    for field in fields(settings):
        declared = _declared(field)
        if declared:
            found[declared.flag.key] = declared
        elif is_dataclass(field.type):
            found.update(declared_in(field.type))
    return found


def parse(settings: type[Settings], values: Mapping[str, Any]) -> Settings:
    """Build the settings from the flags' values, by key. One that is left out has its default."""
    arguments = {}
    for field in fields(settings):  # type: ignore[arg-type]
        declared = _declared(field)
        if declared and declared.flag.key in values:
            arguments[field.name] = declared.checked(values[declared.flag.key])
        elif isinstance(field.type, type) and is_dataclass(field.type):
            arguments[field.name] = parse(field.type, values)
    return settings(**arguments)


def _given(settings: Any) -> Iterator[tuple[Flag, Any]]:
    """The flags of these settings and of their parts that are not at their defaults."""
    for field in fields(settings):
        declared = _declared(field)
        value = getattr(settings, field.name)
        if declared and value != declared.default:
            yield declared.flag, value
        elif is_dataclass(field.type):
            yield from _given(value)


def given_flags(settings: object) -> list[str]:
    """The names of the flags that are not at their defaults."""
    return [flag.name for flag, _ in _given(settings)]


def as_values(settings: object) -> dict[str, Any]:
    """What `parse` makes these settings from."""
    return {flag.key: value for flag, value in _given(settings)}


def as_arguments(settings: object) -> list[str]:
    """The command line that gives these settings to another process."""
    arguments = []
    for flag, value in _given(settings):
        if value is True:
            arguments.append(flag.name)
        elif isinstance(value, tuple):
            arguments += [f"{flag.name}={each}" for each in value]
        else:
            arguments.append(f"{flag.name}={value}")
    return arguments


def check_range(flag: str, value: float | None, low: float, high: float, unit: str = "") -> None:
    if value is None or low <= value <= high:
        return
    # A whole number may be too large for a float.
    shown = str(value) if isinstance(value, int) else f"{value:.10g}"
    limits = f"{low:,.10g} to {high:,.10g} {unit}".strip()
    raise InputError(f"{flag} is {shown}; give a number from {limits}")
