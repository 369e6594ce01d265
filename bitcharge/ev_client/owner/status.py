"""The snapshot as JSON. Programs read these keys, so none may change."""

from datetime import UTC, datetime
from typing import Any

from bitcharge.ev_client.owner.overview import Snapshot
from bitcharge.ev_client.owner.view import BayView


def as_json(snapshot: Snapshot) -> dict[str, Any]:
    return {
        "bays": [bay_as_json(bay) for bay in snapshot.bays],
        "troubles": [
            {"kind": each.kind, "names": each.names, "detail": each.detail or None}
            for each in snapshot.troubles
        ],
    }


def bay_as_json(bay: BayView) -> dict[str, Any]:
    need = bay.need
    card = bay.refused_card
    return {
        "bay": bay.name,
        "box": bay.socket.box,
        "connector": bay.socket.connector,
        "plugged": bay.plugged,
        "kw": bay.kw,
        "measured": bay.is_measured,
        "lines": {line: draw._asdict() for line, draw in bay.lines.items()} or None,
        "delivered_kwh": bay.delivered_kwh,
        "need": need
        and {"kind": need.kind, "energy_kwh": need.energy_kwh, "depart": _iso(need.depart_unix_s)},
        "reason": bay.reason,
        "waiting_s": round(bay.waiting_s),
        "priority": bay.rules.priority,
        "enabled": bay.rules.enabled,
        "energy_kwh": bay.rules.energy_kwh,
        "depart": bay.rules.depart,
        "refused_card": card and {"time": _iso(card.unix_s), "card": card.text},
        "events": [{"time": _iso(event.unix_s), "event": event.what} for event in bay.events],
    }


def _iso(unix_s: float) -> str:
    return datetime.fromtimestamp(round(unix_s), UTC).isoformat()
