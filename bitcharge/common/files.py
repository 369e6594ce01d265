"""Writing a file whole or not at all."""

import os
import tempfile
from pathlib import Path


def write_whole(path: Path, text: str, mode: int = 0o600, owner_uid: int | None = None) -> None:
    """No reader sees a part of the text, and nobody else can read it before `mode` applies."""
    with tempfile.NamedTemporaryFile("w", dir=path.parent, prefix=".new-", delete=False) as file:
        try:
            if owner_uid is not None:
                os.fchown(file.fileno(), owner_uid, -1)
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
            os.fchmod(file.fileno(), mode)
            os.replace(file.name, path)
        except OSError:
            os.unlink(file.name)
            raise
