"""CURVE keys on disk.

A station's folder holds `station.secret`, `station.public` and one `chargers/NAME.public` for
each charger that it admits. A charger gets one file, with its own pair and the station's public
key. Every file is a small JSON object with a format number.
"""

import json
import os
import re
import tempfile
from pathlib import Path
from typing import NamedTuple

import zmq
from zmq.utils import z85

from bitcharge.errors import InputError

FORMAT = 1
MAX_KEY_FILE_BYTES = 4096

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}")
_Z85_KEY = re.compile(f"[{re.escape(z85.Z85CHARS.decode())}]{{40}}")


class ChargerKey(NamedTuple):
    public: str
    secret: str
    station: str
    """The station's public key."""


def _write(path: Path, mode: int, **keys: str) -> None:
    """Create a file whole or not at all, and never readable by others on the way."""
    with tempfile.NamedTemporaryFile("w", dir=path.parent, prefix=".new-", delete=False) as file:
        file.write(json.dumps({"format": FORMAT, **keys}, indent=2) + "\n")
        file.flush()
        os.fsync(file.fileno())
    os.chmod(file.name, mode)
    os.replace(file.name, path)


def _read(path: Path, names: tuple[str, ...], made_by: str) -> list[str]:
    remedy = f"`station {made_by}` makes one"
    if not os.path.isfile(path):
        raise InputError(f"{path}: no such key file; {remedy}")
    try:
        with path.open("rb") as file:
            fields = json.loads(file.read(MAX_KEY_FILE_BYTES))
        if fields["format"] != FORMAT:
            raise InputError(f"{path}: this key file is from a later release; upgrade bitcharge")
        keys = [fields[name] for name in names]
        if all(_Z85_KEY.fullmatch(key) and z85.decode(key) for key in keys):
            return keys
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except Exception:  # JSON, a missing field and Z85 each fail in their own way.
        pass
    raise InputError(f"{path}: damaged, or not the kind of key file needed here; {remedy}")


def _new_pair() -> tuple[str, str]:
    public, secret = zmq.curve_keypair()
    return public.decode(), secret.decode()


def _charger_path(folder: Path, name: str) -> Path:
    if not _NAME.fullmatch(name):
        raise InputError(f"{name!r} cannot name a charger; use up to 64 letters, digits, - _ or .")
    return folder / "chargers" / f"{name}.public"


def create_station_keys(folder: Path) -> bool:
    """Return False if the folder has a key already, which every enrolled charger depends on."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; name a folder for the keys")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    (folder / "chargers").mkdir(exist_ok=True)
    is_new = not (folder / "station.secret").exists()
    if is_new:
        _write(folder / "station.secret", 0o600, secret=_new_pair()[1])
    if is_new or not (folder / "station.public").exists():
        public = zmq.curve_public(read_station_secret(folder).encode()).decode()
        _write(folder / "station.public", 0o644, public=public)
    return is_new


def read_station_secret(folder: Path) -> str:
    return _read(folder / "station.secret", ("secret",), f"keygen {folder}")[0]


def enrol(folder: Path, name: str, key_file: Path) -> None:
    listed = _charger_path(folder, name)
    [station] = _read(folder / "station.public", ("public",), f"keygen {folder}")
    if listed.exists():
        raise InputError(f"{name} is enrolled already; choose another name, or revoke it first")
    if key_file.exists():
        raise InputError(f"{key_file} exists already; remove it, or choose another --out")
    if not key_file.parent.is_dir():
        raise InputError(f"--out: the folder {key_file.parent} does not exist")
    public, secret = _new_pair()
    _write(key_file, 0o600, public=public, secret=secret, station=station)
    _write(listed, 0o644, public=public)


def revoke(folder: Path, name: str) -> None:
    try:
        _charger_path(folder, name).unlink()
    except FileNotFoundError:
        raise InputError(f"{name} is not enrolled; see {folder / 'chargers'}") from None


def read_charger_key(path: Path) -> ChargerKey:
    return ChargerKey(*_read(path, ChargerKey._fields, "enrol NAME"))


def read_enrolled_key(path: Path) -> str:
    return _read(path, ("public",), "enrol NAME")[0]
