"""The commands of the `station` program."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

from bitcharge.common.process.flags import Flag, Group
from bitcharge.common.process.program import VersionFlag, add_command, new_app
from bitcharge.common.site import load_site
from bitcharge.common.wire import keys as key_files
from bitcharge.station.check import describe
from bitcharge.station.serve import serve

DEFAULT_KEYS = Path("keys")

SITE = Group("The site")
KEYS = Group("Keys")

KeysFlag = Annotated[
    Path,
    Flag(KEYS, "--keys DIR", "The station's key folder. Default keys.", variable="BITCHARGE_KEYS"),
]
AuthorityFlag = Annotated[
    Path | None,
    Flag(
        KEYS,
        "--authority FILE",
        "The secret that certifies chargers. Default: authority.secret in the key folder.",
        variable="BITCHARGE_AUTHORITY",
    ),
]
Name = Annotated[str, Flag(KEYS, "NAME", "What you call the charger. It is never sent.")]


@dataclass(frozen=True)
class CheckFlags:
    file: Annotated[Path, Flag(SITE, "FILE", "The site file.")]


@dataclass(frozen=True)
class KeygenFlags:
    folder: Annotated[Path | None, Flag(KEYS, "[DIR]", "Where the keys go.")] = None
    keys: KeysFlag = DEFAULT_KEYS
    authority: AuthorityFlag = None


@dataclass(frozen=True)
class EnrolFlags:
    name: Name
    keys: KeysFlag = DEFAULT_KEYS
    out: Annotated[
        Path | None, Flag(KEYS, "--out FILE", "The charger's key file. Default NAME.key.")
    ] = None
    authority: AuthorityFlag = None


@dataclass(frozen=True)
class RevokeFlags:
    name: Name
    keys: KeysFlag = DEFAULT_KEYS


def _options(version: VersionFlag = False) -> None:
    """The site's side of bitcharge: keeps the cars within the limit, and learns only sums.

    Example: station serve --capacity 50
    """


def check(flags: CheckFlags) -> None:
    """Print a site file as a tree, with each line's limit and the most that its bays could draw.

    Example: station check examples/site.toml
    """
    print("\n".join(describe(load_site(flags.file))))


def keygen(flags: KeygenFlags) -> None:
    """Make the station's key, and the authority's that certifies chargers. Any that exists is kept.

    Example: station keygen keys
    """
    folder = flags.folder or flags.keys
    is_new = key_files.create_station_keys(folder)
    print(f"Made the station's key in {folder}." if is_new else f"Kept the key in {folder}.")
    secret_file = flags.authority or folder / key_files.AUTHORITY_SECRET
    if key_files.create_authority(folder, secret_file):
        print(f"The authority's secret is {secret_file}. Only enrolling needs it.")
        print("A station that can read it can invent peers, so keep it on a USB stick.")
    elsewhere = f" --authority {flags.authority}" if flags.authority else ""
    print(f"Enrol each charger with: station enrol NAME --keys {folder}{elsewhere}")


def enrol(flags: EnrolFlags) -> None:
    """Make a key for one charger. A running station admits it at once.

    Example: station enrol bay-1 --keys keys --out bay-1.key
    """
    out = flags.out or Path(f"{flags.name}.key")
    if not key_files.enrol(flags.keys, flags.name, out, flags.authority):
        print(
            f"The key is not certified, since {flags.keys} has no authority. "
            "`station keygen` adds one."
        )
    print(f"Enrolled {flags.name}. Move {out} to that charger, and run: ev-client --key {out}")


def revoke(flags: RevokeFlags) -> None:
    """Withdraw a charger's key. A running station drops it, and it stops when its lease ends.

    Example: station revoke bay-1 --keys keys
    """
    was_certified = key_files.revoke(flags.keys, flags.name)
    print(f"Revoked {flags.name}.")
    if was_certified:
        listed = flags.keys / key_files.REVOKED
        print(f"If its key file is in other hands, give each ev-client --revoked {listed}")


def station_app() -> typer.Typer:
    app = new_app()
    app.callback()(_options)
    add_command(app, serve)
    add_command(app, check, variables=False)
    add_command(app, keygen, variables=False)
    add_command(app, enrol, variables=False)
    add_command(app, revoke, variables=False)
    return app
