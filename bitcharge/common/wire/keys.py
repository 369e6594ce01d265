"""CURVE keys on disk.

A station's folder holds `station.secret`, `station.public` and one `chargers/NAME.public` for
each charger that it admits. A charger gets one file, with its own pair and the station's public
key. Every file is a small JSON object with a format number.

The folder may also hold `authority.public`, and `revoked.json` with the signers of revoked
chargers. A charger's file then has an `identity`, which releases without certificates pass over.
"""

import json
import os
import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import zmq
from zmq.utils import z85

from bitcharge.common.files import write_whole
from bitcharge.common.wire.certificates import SIGNER_BYTES, Identity, public_of
from bitcharge.errors import InputError

FORMAT = 1
IDENTITY_FORMAT = 1
MAX_KEY_FILE_BYTES = 1 << 20
AUTHORITY_SECRET, REVOKED = "authority.secret", "revoked.json"

Content = TypeVar("Content")

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}")
_Z85_KEY = re.compile(f"[{re.escape(z85.Z85CHARS.decode())}]{{40}}")


class ChargerKey(NamedTuple):
    public: str
    secret: str
    station: str
    """The station's public key."""
    identity: Identity | None = None


def _write(path: Path, mode: int, **keys: object) -> None:
    write_whole(path, json.dumps({"format": FORMAT, **keys}, indent=2) + "\n", mode)


def _read(path: Path, take: Callable[[Any], Content], made_by: str) -> Content:
    remedy = f"`station {made_by}` makes one"
    if not os.path.isfile(path):
        raise InputError(f"{path}: no such key file; {remedy}")
    try:
        with path.open("rb") as file:
            fields = json.loads(file.read(MAX_KEY_FILE_BYTES))
        identity_format = fields.get("identity", {}).get("format", IDENTITY_FORMAT)
        if (fields["format"], identity_format) != (FORMAT, IDENTITY_FORMAT):
            raise InputError(f"{path}: this key file is from a later release; upgrade bitcharge")
        return take(fields)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except Exception:  # JSON, a missing field, hex and Z85 each fail in their own way.
        raise InputError(
            f"{path}: damaged, or not the kind of key file needed here; {remedy}"
        ) from None


def _curve(name: str, fields: Any) -> str:
    if not (_Z85_KEY.fullmatch(fields[name]) and z85.decode(fields[name])):
        raise ValueError
    return str(fields[name])


def _signing(text: str) -> bytes:
    if len(key := bytes.fromhex(text)) != SIGNER_BYTES:
        raise ValueError
    return key


def _charger_key(fields: Any) -> ChargerKey:
    identity = None
    if "identity" in fields:
        identity = Identity(*(bytes.fromhex(fields["identity"][name]) for name in Identity._fields))
        if not identity.signer_of(identity.credential(b"", b""), b"", b""):
            raise ValueError
    public, secret, station = (_curve(name, fields) for name in ("public", "secret", "station"))
    return ChargerKey(public, secret, station, identity)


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


def create_authority(folder: Path, secret_file: Path) -> bool:
    """Return False if the folder has one already. One secret may serve several stations."""
    if (folder / "authority.public").exists():
        return False
    if not secret_file.parent.is_dir():
        raise InputError(f"--authority: the folder {secret_file.parent} does not exist")
    if not secret_file.exists():
        _write(secret_file, 0o600, signing_secret=os.urandom(SIGNER_BYTES).hex())
    public = public_of(_read_authority_secret(secret_file))
    _write(folder / "authority.public", 0o644, signer=public.hex())
    return True


def _read_authority_secret(path: Path) -> bytes:
    return _read(path, lambda fields: _signing(fields["signing_secret"]), "keygen")


def _new_identity(folder: Path, secret_file: Path) -> Identity | None:
    public_file = folder / "authority.public"
    if not public_file.exists() and not secret_file.exists():
        return None
    if not secret_file.exists():
        raise InputError(f"{secret_file} is not here; name the authority's secret with --authority")
    identity = Identity.issue(os.urandom(SIGNER_BYTES), _read_authority_secret(secret_file))
    if identity.authority != _read(public_file, lambda f: _signing(f["signer"]), "keygen"):
        raise InputError(f"{secret_file} is the secret of another authority than {public_file}")
    return identity


def read_station_secret(folder: Path) -> str:
    return _read(folder / "station.secret", partial(_curve, "secret"), f"keygen {folder}")


def enrol(folder: Path, name: str, key_file: Path, authority_file: Path | None = None) -> bool:
    """Return whether the key is certified, as it is where the folder has an authority."""
    listed = _charger_path(folder, name)
    station = _read(folder / "station.public", partial(_curve, "public"), f"keygen {folder}")
    if listed.exists():
        raise InputError(f"{name} is enrolled already; choose another name, or revoke it first")
    if key_file.exists():
        raise InputError(f"{key_file} exists already; remove it, or choose another --out")
    if not key_file.parent.is_dir():
        raise InputError(f"--out: the folder {key_file.parent} does not exist")
    public, secret = _new_pair()
    own: dict[str, object] = {"public": public, "secret": secret, "station": station}
    listing = {"public": public}
    if identity := _new_identity(folder, authority_file or folder / AUTHORITY_SECRET):
        parts = {part: value.hex() for part, value in identity._asdict().items()}
        own["identity"] = {"format": IDENTITY_FORMAT, **parts}
        listing["signer"] = identity.signer.hex()
    _write(key_file, 0o600, **own)
    _write(listed, 0o644, **listing)
    return identity is not None


def revoke(folder: Path, name: str) -> bool:
    """Return whether it had a certificate, which is then listed as revoked."""
    listed, revoked = _charger_path(folder, name), folder / REVOKED
    if not listed.exists():
        raise InputError(f"{name} is not enrolled; see {folder / 'chargers'}")
    signer = None
    with suppress(InputError):  # It has none, or the file is damaged, and must go all the same.
        signer = _read(listed, lambda fields: _signing(fields["signer"]), "enrol NAME")
    if signer:
        signers = {signer, *(read_revoked(revoked) if revoked.exists() else ())}
        _write(revoked, 0o644, signers=sorted(each.hex() for each in signers))
    listed.unlink()
    return signer is not None


def read_revoked(path: Path) -> frozenset[bytes]:
    return _read(path, lambda fields: frozenset(map(_signing, fields["signers"])), "revoke NAME")


def read_charger_key(path: Path) -> ChargerKey:
    return _read(path, _charger_key, "enrol NAME")


def read_enrolled_key(path: Path) -> str:
    return _read(path, partial(_curve, "public"), "enrol NAME")
