"""`--dry-run`: says what would be served. It writes nothing, and opens no port.

By the time it is called, the flags and every file have been read, but for those under `--state`.
"""

import json
import os
from collections.abc import Iterator, Sequence
from importlib import import_module
from pathlib import Path

from bitcharge.common.hosts import with_port
from bitcharge.common.process.extras import needs_extra
from bitcharge.errors import InputError
from bitcharge.ev_client.bidding.bay_rules import BayRules
from bitcharge.ev_client.cars import Car
from bitcharge.ev_client.settings import Settings
from bitcharge.ev_client.state.database import Database
from bitcharge.ev_client.state.rulebook import read_rules
from bitcharge.ev_client.state.signs import read_signs
from bitcharge.ev_client.state.store import FILE_NAME
from bitcharge.words import counted


def dry_run(settings: Settings, cars: Sequence[Car]) -> None:
    if settings.driver.port or settings.driver.signs or settings.owner.port:
        with needs_extra("driver", "A page"):
            import_module("bitcharge.ev_client.driver.server")
    folder = settings.process.state
    rules = _check_state(folder) if folder else {}
    services = dict(_services(settings))
    bays = {
        car.footprint.bay_name: _describe(car, rules.get(car.footprint.bay_name, BayRules()))
        for car in cars
    }
    if settings.process.json:
        print(json.dumps({"services": services, "bays": bays}))
        return
    print(f"The flags and files are in order. This would serve {counted(len(bays), 'bay')}.\n")
    for table in (services, bays):
        width = max(map(len, table))
        print(*(f"  {name:{width}}  {text}" for name, text in table.items()), "", sep="\n")


def _check_state(folder: Path) -> dict[str, BayRules]:
    nearest = next(each for each in (folder, *folder.absolute().parents) if each.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(
            f"cannot use --state {folder}: {nearest} is no folder that this user may write to."
        )
    read_signs(folder)
    Database(folder / FILE_NAME).check_format()
    return read_rules(folder)


def _services(settings: Settings) -> Iterator[tuple[str, str]]:
    wallbox = settings.wallbox
    owner = settings.owner
    process = settings.process
    key = f"with the key {settings.link.key}" if settings.link.key else "with no key"
    yield "station", f"{settings.link.address}, {key}"
    if wallbox.port is not None:
        scheme = "wss" if wallbox.tls.cert else "ws"
        yield "wallboxes", f"{scheme}://{with_port(wallbox.listen_host, wallbox.port)}/<id>"
        yield "cards", _cards(settings)
    if settings.driver.port:
        yield "driver's page", f"{settings.driver.own_url}, on signs {settings.driver.public_url}"
    if owner.port:
        guard = "with a password" if owner.password else "with no password"
        yield "owner's page", f"http://{with_port(owner.listen_host, owner.port)}, {guard}"
    yield "state", str(process.state or "none, so a restart forgets each charge")
    yield "sessions", f"kept for {process.kept_days:g} days" if process.kept_days else "not kept"


def _cards(settings: Settings) -> str:
    if settings.wallbox.billing.url:
        return "as the back end decides"
    return f"those in {settings.wallbox.cards}" if settings.wallbox.cards else "any"


def _describe(car: Car, rules: BayRules) -> str:
    bay = car.footprint.bay
    parts = []
    if bay:
        wiring = " ".join(bay.wiring) if bay.wiring else "unknown rotation"
        parts += [f"circuit {bay.circuit}", wiring, f"{bay.max_amps:g} A"]
    if bay and bay.box:
        parts.append(f"box {bay.box} socket {bay.connector}")
    if bay is None:
        parts.append(car.preferences.describe())
    if rules != BayRules():
        parts.append(str(rules))
    return ", ".join(parts)
