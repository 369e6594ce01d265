"""The secret in each bay's link.

They have a file of their own beside the store's: printed signs must outlast a store that is set
aside as damaged, and `--signs` writes them while another process holds the store.
"""

import json
import os
import secrets
from collections.abc import Collection
from pathlib import Path

from bitcharge.common.files import write_whole
from bitcharge.errors import InputError

FORMAT = 1
FILE_NAME = "signs.json"
SECRET_BYTES = 16


def read_signs(folder: Path) -> dict[str, str]:
    """By bay. A bay without a site file is named ""."""
    path = folder / FILE_NAME
    try:
        content = json.loads(path.read_bytes())
        signs: dict[str, str] = content["bays"]
        if content["format"] == FORMAT and all(isinstance(each, str) for each in signs.values()):
            return signs
    except FileNotFoundError:
        return {}
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check --state.") from None
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        pass
    raise InputError(
        f"{path} is damaged, or from a later bitcharge. Restore it from a backup, or delete it "
        "and print all signs again."
    )


def issue_signs(folder: Path, bays: Collection[str], replaced: Collection[str]) -> dict[str, str]:
    """The secrets of these bays. A new one is on the disk before it is returned."""
    known = read_signs(folder)
    lacking = [bay for bay in bays if bay in replaced or bay not in known]
    if lacking:
        known |= {bay: secrets.token_urlsafe(SECRET_BYTES) for bay in lacking}
        try:
            _write(folder, json.dumps({"format": FORMAT, "bays": known}, indent=1))
        except OSError as error:
            raise InputError(f"cannot write to --state {folder}: {error.strerror}") from None
    return {bay: known[bay] for bay in bays}


def _write(folder: Path, text: str) -> None:
    folder.mkdir(0o700, parents=True, exist_ok=True)
    # The service that reads it runs as the folder's owner.
    owner_uid = folder.stat().st_uid if os.geteuid() == 0 else None
    write_whole(folder / FILE_NAME, text + "\n", owner_uid=owner_uid)
