"""Where billing's records outlive the process. `stored/schema.py` declares them and their names."""

import hashlib
import json
from collections.abc import Mapping
from typing import Protocol

from bitcharge.ev_client.wallbox.conversation.calls import Payload


class Journal(Protocol):
    def read_billing(self) -> dict[str, Payload] | None:
        """All records, or None while they cannot be read. Until then nothing is kept."""

    def keep(self, records: Mapping[str, Payload | None], now_s: float) -> None:
        """All or none. None deletes."""

    def flush(self) -> bool:
        """Wait for the disk, and return whether all is on it."""


class NoJournal:
    """Without `--state`."""

    def read_billing(self) -> dict[str, Payload] | None:
        return {}

    def keep(self, records: Mapping[str, Payload | None], now_s: float) -> None:
        pass

    def flush(self) -> bool:
        return False


def read_by_box(journal: Journal) -> dict[str, dict[str, Payload]] | None:
    """Each box's records, by name."""
    records = journal.read_billing()
    if records is None:
        return None
    boxes: dict[str, dict[str, Payload]] = {}
    for key, record in sorted(records.items()):
        box_id, _, name = key.rpartition("/")
        boxes.setdefault(box_id, {})[name] = record
    return boxes


def digest(value: object) -> str:
    """A short name for a card or a payload, which does not give it away."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:20]
