"""Settings from flat keywords, so that a test need not know which part holds each one."""

from dataclasses import fields, is_dataclass, replace

from bitcharge.common.process.flags import declared_in, own_flags, parse
from bitcharge.coordinator.replay.flags import Flags
from bitcharge.coordinator.replay.problem import Policy
from bitcharge.ev_client.bidding.preferences import Preferences
from bitcharge.ev_client.wallbox import WallboxSettings


def changed(settings, **values):
    """A copy with these values, each named by its field or by its flag's key."""
    result = _take(settings, values)
    assert not values, f"no such settings: {list(values)}"
    return result


def _take(settings, values):
    flags = own_flags(settings)
    parts = [field.name for field in fields(settings) if is_dataclass(field.type)]
    changes = {}
    for field in fields(settings):
        if field.name in values and field.name not in parts:
            changes[field.name] = values.pop(field.name)
        elif field.name in flags and flags[field.name].key in values:
            changes[field.name] = values.pop(flags[field.name].key)
    for name in parts:
        changes[name] = _take(getattr(settings, name), values)
    return replace(settings, **changes)


def preferences_with(**values):
    return changed(Preferences(), **values)


def wallbox_with(port, **values):
    return changed(WallboxSettings(port), **values)


def policy_with(**values):
    return changed(Policy(), **values)


def replay_flags_with(file, **values):
    """As the command line makes them, from values that are named by their flags' keys."""
    assert values.keys() <= declared_in(Flags).keys()
    return parse(Flags, {"file": file, **values})
