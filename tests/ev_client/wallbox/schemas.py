"""Checks a conversation against the JSON schemas of OCPP 1.6."""

import json
from decimal import Decimal

from ocpp.messages import MessageType, get_validator


def check_conversation(frames):
    """Take (direction, frame) pairs of one box, and return the actions that were called."""
    calls, actions = {}, set()
    for direction, frame in frames:
        kind, unique_id, *rest = json.loads(frame, parse_float=Decimal)
        assert kind != MessageType.CallError, frame
        assert isinstance(unique_id, str) and len(unique_id) <= 36
        if kind == MessageType.Call:
            action = calls[direction, unique_id] = rest[0]
            actions.add(action)
        else:
            action = calls["in" if direction == "out" else "out", unique_id]
        get_validator(kind, action, "1.6", parse_float=Decimal).validate(rest[-1])
    return actions
