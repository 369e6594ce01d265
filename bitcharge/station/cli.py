"""The `station` program."""

from pathlib import Path
from typing import Annotated

import typer

from bitcharge.common.process.flags import Flag, Group
from bitcharge.common.process.program import VersionFlag, add_command, new_app, option, run_app
from bitcharge.common.site import load_site
from bitcharge.common.wire import keys as key_files
from bitcharge.station.check import describe
from bitcharge.station.serve import Settings, serve

DEFAULT_KEYS = Path("keys")

KeysFlag = Annotated[
    Path, option(Flag(Group("Keys"), "--keys DIR", "The station's key folder. Default keys."))
]
AuthorityFlag = Annotated[
    Path | None,
    option(
        Flag(
            Group("Keys"),
            "--authority FILE",
            "The secret that certifies chargers. Default: authority.secret in the key folder.",
        )
    ),
]
Name = Annotated[str, typer.Argument(help="What you call the charger. It is never sent.")]

app = new_app()
add_command(app, serve, Settings)


@app.callback()
def _options(version: VersionFlag = False) -> None:
    """The site's side of bitcharge: keeps the cars within the limit, and learns only sums.

    Example: station serve --capacity 50
    """


@app.command()
def check(file: Annotated[Path, typer.Argument(help="The site file.", metavar="FILE")]) -> None:
    """Print a site file as a tree, with each line's limit and the most that its bays could draw.

    Example: station check examples/site.toml
    """
    print("\n".join(describe(load_site(file))))


@app.command()
def keygen(
    folder: Annotated[
        Path | None, typer.Argument(help="Where the keys go.", metavar="[DIR]")
    ] = None,
    keys: KeysFlag = DEFAULT_KEYS,
    authority: AuthorityFlag = None,
) -> None:
    """Make the station's key, and the authority's that certifies chargers. Any that exists is kept.

    Example: station keygen keys
    """
    folder = folder or keys
    is_new = key_files.create_station_keys(folder)
    print(f"Made the station's key in {folder}." if is_new else f"Kept the key in {folder}.")
    secret_file = authority or folder / key_files.AUTHORITY_SECRET
    if key_files.create_authority(folder, secret_file):
        print(f"The authority's secret is {secret_file}. Only enrolling needs it.")
        print("A station that can read it can invent peers, so keep it on a USB stick.")
    elsewhere = f" --authority {authority}" if authority else ""
    print(f"Enrol each charger with: station enrol NAME --keys {folder}{elsewhere}")


@app.command()
def enrol(
    name: Name,
    keys: KeysFlag = DEFAULT_KEYS,
    out: Annotated[
        Path | None, typer.Option(help="The charger's key file. Default NAME.key.", metavar="FILE")
    ] = None,
    authority: AuthorityFlag = None,
) -> None:
    """Make a key for one charger. A running station admits it at once.

    Example: station enrol bay-1 --keys keys --out bay-1.key
    """
    out = out or Path(f"{name}.key")
    if not key_files.enrol(keys, name, out, authority):
        print(
            f"The key is not certified, since {keys} has no authority. `station keygen` adds one."
        )
    print(f"Enrolled {name}. Move {out} to that charger, and run: ev-client --key {out}")


@app.command()
def revoke(name: Name, keys: KeysFlag = DEFAULT_KEYS) -> None:
    """Withdraw a charger's key. A running station drops it, and it stops when its lease ends.

    Example: station revoke bay-1 --keys keys
    """
    was_certified = key_files.revoke(keys, name)
    print(f"Revoked {name}.")
    if was_certified:
        listed = keys / key_files.REVOKED
        print(f"If its key file is in other hands, give each ev-client --revoked {listed}")


def main() -> None:
    run_app(app, "station")
