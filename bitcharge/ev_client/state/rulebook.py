"""What the owner has set for each bay.

It has a file of its own beside the store's, as the signs have: a bay that is out of service must
stay so when the store is set aside as damaged.
"""

import json
import logging
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path

from bitcharge.common.files import write_whole
from bitcharge.errors import InputError
from bitcharge.ev_client.bidding.bay_rules import BayRules

logger = logging.getLogger("bitcharge")

FORMAT = 1
FILE_NAME = "bays.json"


class Rulebook:
    """One thread may change it while another reads it."""

    def __init__(self, folder: Path | None) -> None:
        """Without a folder, the rules last as long as the process."""
        self.folder = folder
        self.problem: str | None = None
        """Why the rules that were saved could not be read."""
        self._by_bay: Mapping[str, BayRules] = {}
        try:
            self._by_bay = read_rules(folder) if folder else {}
        except InputError as error:
            self.problem = str(error)
            logger.error("%s Until then every bay is in service, and none has priority.", error)

    def has_rules_for(self, bay: str) -> bool:
        return bay in self._by_bay

    def rules_for(self, bay: str) -> BayRules:
        return self._by_bay.get(bay, _NO_RULES)

    def set_rules(self, bay: str, rules: BayRules) -> None:
        """They are on the disk before they apply. Raises `OSError`, and then nothing changes."""
        changed = {**self._by_bay, bay: rules}
        by_bay = {name: each for name, each in changed.items() if each != _NO_RULES}
        if self.folder:
            path = self.folder / FILE_NAME
            if self.problem and path.exists():
                path.replace(f"{path}.damaged")
            bays = {name: asdict(each) for name, each in by_bay.items()}
            write_whole(path, json.dumps({"format": FORMAT, "bays": bays}, indent=1) + "\n")
        self.problem = None
        self._by_bay = by_bay


_NO_RULES = BayRules()


def read_rules(folder: Path) -> dict[str, BayRules]:
    path = folder / FILE_NAME
    try:
        content = json.loads(path.read_bytes())
        if content["format"] == FORMAT:
            return {bay: _NO_RULES.changed(each) for bay, each in content["bays"].items()}
    except FileNotFoundError:
        return {}
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check --state.") from None
    except (InputError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        pass
    raise InputError(
        f"{path} is damaged, or from a later bitcharge. Restore it from a backup and restart, or "
        "set the bays again on the owner's page."
    )
