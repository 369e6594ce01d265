"""Checks parsed JSON against a type of the schema. It runs at start-up only, never on a save."""

import sys
from collections.abc import Mapping
from functools import cache
from types import NoneType, UnionType
from typing import (
    Annotated,
    Any,
    NamedTuple,
    NotRequired,
    TypeVar,
    Union,
    cast,
    get_args,
    get_origin,
    get_type_hints,
    is_typeddict,
)

Stored = TypeVar("Stored")

_JSON_WORDS = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "a text",
    list: "a list",
    dict: "an object",
}


class BadRecord(ValueError):
    """It names the place, and never the value there, which may be a driver's."""

    def __init__(self, place: str, problem: str) -> None:
        super().__init__(f"{place.removeprefix('.') or 'it'} {problem}")


class Between(NamedTuple):
    """For `Annotated`: the numbers that are allowed, with both ends."""

    low: float
    high: float

    def allows(self, value: float) -> bool:
        return self.low <= value <= self.high


class OneOf:
    """For `Annotated`: the texts that are allowed."""

    def __init__(self, *choices: str) -> None:
        self._choices = choices

    def allows(self, value: str) -> bool:
        return value in self._choices


_FINITE = Between(-sys.float_info.max, sys.float_info.max)


def read(kind: type[Stored], found: object) -> Stored:
    """What `kind` declares of `found`, and no more. Raises `BadRecord`."""
    return cast(Stored, _read(kind, found, ""))


def salvage(kind: type[Stored], found: object, blank: Stored) -> tuple[Stored, list[BadRecord]]:
    """As much of an object as can be read, and what was wrong with the rest.

    A list loses only its bad items. Any other bad key gets the value that it has in `blank`.
    """
    if not isinstance(found, dict):
        return blank, [BadRecord("", "is not an object")]
    values = dict(cast(Mapping[str, Any], blank))
    problems = []
    for key, field_kind in _fields(cast(type, kind)).items():
        if get_origin(field_kind) is list and isinstance(found.get(key), list):
            values[key] = []
            for index, item in enumerate(found[key]):
                try:
                    values[key].append(_read(get_args(field_kind)[0], item, f"{key}[{index}]"))
                except BadRecord as problem:
                    problems.append(problem)
        else:
            try:
                values |= _read_keys({key: field_kind}, found, "")
            except BadRecord as problem:
                problems.append(problem)
    return cast(Stored, values), problems


@cache
def _fields(kind: type) -> dict[str, Any]:
    return get_type_hints(kind, include_extras=True)


def _read(kind: Any, found: Any, place: str) -> Any:
    origin = get_origin(kind)
    arguments = get_args(kind)
    if kind is Any:
        return found
    if origin in (Union, UnionType):
        [present_kind] = [each for each in arguments if each is not NoneType]
        return None if found is None else _read(present_kind, found, place)
    if origin is Annotated:
        return _read_limited(arguments[0], arguments[1], found, place)
    if origin is list:
        items = enumerate(_expect(list, found, place))
        return [_read(arguments[0], item, f"{place}[{index}]") for index, item in items]
    if origin is dict:
        entries = _expect(dict, found, place).items()
        return {key: _read(arguments[1], item, f"an entry of {place}") for key, item in entries}
    if is_typeddict(kind):
        return _read_keys(_fields(kind), _expect(dict, found, place), place)
    if issubclass(kind, tuple):
        # Read as an object, so that a message names the field and not its position.
        by_name = dict(zip(_fields(kind), _expect(list, found, place), strict=False))
        return kind(**_read_keys(_fields(kind), by_name, place))
    if kind is float:
        return _read_limited(float, _FINITE, found, place)
    return _expect(kind, found, place)


def _read_keys(fields: Mapping[str, Any], found: Mapping[str, Any], place: str) -> dict[str, Any]:
    values = {}
    for key, kind in fields.items():
        is_optional = get_origin(kind) is NotRequired
        if key in found:
            value_kind = get_args(kind)[0] if is_optional else kind
            values[key] = _read(value_kind, found[key], f"{place}.{key}")
        elif not is_optional:
            raise BadRecord(f"{place}.{key}", "is missing")
    return values


def _read_limited(kind: type, limit: Between | OneOf, found: Any, place: str) -> Any:
    if not limit.allows(_expect(kind, found, place)):
        raise BadRecord(place, "has a value that it cannot have")
    return found


def _expect(kind: type, found: Any, place: str) -> Any:
    # Compared exactly, since `isinstance` would take true for a number.
    is_whole_float = kind is float and type(found) is int and _FINITE.allows(found)
    if type(found) is not kind and not is_whole_float:
        raise BadRecord(place, f"is not {_JSON_WORDS[kind]}")
    return found
