"""Checks a conversation against the JSON schemas of its version of OCPP."""

import json
from decimal import Decimal

from ocpp.messages import MessageType, get_validator


def check_conversation(frames):
    """Take (direction, frame) pairs of one box, and return the actions that were called."""
    calls, actions = {}, set()
    version = "2.0.1" if any('"evseId"' in frame for _, frame in frames) else "1.6"
    for direction, frame in frames:
        kind, unique_id, *rest = json.loads(frame, parse_float=Decimal)
        assert kind != MessageType.CallError, frame
        assert isinstance(unique_id, str) and len(unique_id) <= 36
        if kind == MessageType.Call:
            action = calls[direction, unique_id] = rest[0]
            actions.add(action)
        else:
            action = calls["in" if direction == "out" else "out", unique_id]
        get_validator(kind, action, version, parse_float=Decimal).validate(rest[-1])
    return actions
