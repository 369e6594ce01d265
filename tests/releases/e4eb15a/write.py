"""Wrote the files beside it. It runs on the code of e4eb15a alone: see README.md."""

import json
import shutil
import sqlite3
import sys
from contextlib import closing
from pathlib import Path
from unittest.mock import patch

from bitcharge.common.wire import keys
from bitcharge.coordinator.wallbox_simulator.habits import Ocpp
from bitcharge.ev_client.driver.desk import Desk, Need, Visit
from bitcharge.ev_client.state.signs import issue_signs
from bitcharge.ev_client.wallbox.billing.backlog import Backlog
from bitcharge.ev_client.wallbox.billing.relay import Relay
from tests.ev_client.wallbox.backend import Books
from tests.ev_client.wallbox.test_billing import Billed
from tests.ev_client.wallbox.virtual import EPOCH_S, Bay, VirtualSite
from tests.support import Site, wait_for

HERE = Path(__file__).parent
OUT = Path(sys.argv[1])
PHONE = "fixture-phone-00000000"


class BilledBox(Billed):
    """A box of the site, with a relay that writes to its store."""

    def __init__(self, site, bay):
        Books.__init__(self)
        self.site = site
        self.disk = bay.store
        self.up = True
        self.deaf = False
        self.replies = []
        bay.reboot()
        bay.connect()
        self.relay = Relay(bay.central, Backlog("billed", bay.store, {}), known_only=False)
        self.relay.attach()
        bay.between = self._exchange
        site.run(5)


def connect_under_own_id(bay):
    bay.linked = True
    bay.central.connect(bay.bays[0].box, bay.site.now_s, f"ocpp{bay.habits.ocpp}")
    bay.box.connect(bay.site.now_s)


Bay.connect = connect_under_own_id


def new_site():
    return VirtualSite(60, lease_s=60, wiring=(HERE / "bays.toml").read_text())


def interrupt(site):
    site.limit_kw = 0
    site.run(30)
    site.limit_kw = 60


def claim(site, bay, name, folder, energy_kwh):
    sign = issue_signs(folder, [name], [])[name]
    desk = Desk(bay.evs, bay.chargers)
    desk.ask(Visit(name, sign, PHONE, Need(energy_kwh, 1_800_030_000.0)), print)
    with patch("time.time", lambda: EPOCH_S + site.now_s):
        desk.see(site.now_s)


def billed(folder):
    site = new_site()
    bay = site.box("billed", state=folder, car_phases=1, refuses=("level0",))
    back_end = BilledBox(site, bay)
    back_end.call("ChangeConfiguration", key="MeterValueSampleInterval", value="120")
    # One session is billed, except for a stop that the back end will not take.
    bay.plug_in()
    site.run(30)
    back_end.failing = {"StopTransaction"}
    bay.unplug()
    site.run(4000)
    back_end.bad_cards = {"blocked-card"}
    bay.central.receive(json.dumps([2, "a", "Authorize", {"idTag": "blocked-card"}]), site.now_s)
    site.run(5)
    # The second begins while the back end is there, and ends while it is down.
    bay.plug_in()
    site.run(30)
    back_end.up = False
    site.run(130)
    bay.unplug()
    site.run(20)
    # The back end has heard neither of the box's reboot nor of the third.
    bay.reboot()
    bay.connect()
    site.run(20)
    bay.plug_in()
    site.run(60)
    claim(site, bay, "A", folder, 23.5)
    interrupt(site)
    site.until(lambda: bay.amps, 1000)
    site.run(60)
    bay.kill_client()


def modern(folder):
    site = new_site()
    habits = {"ocpp": Ocpp.V201, "clock_skew_s": 500, "car_phases": 2, "refuses": ("Absolute",)}
    bay = site.box("modern", state=folder, **habits).plug_in(2)
    site.run(120)
    claim(site, bay, "B", folder, 41.0)
    site.run(30)
    bay.kill_client()


def odd(folder):
    site = new_site()
    habits = {"zone_h": 2, "ignores_zone": True, "refuses": ("TxProfile",)}
    bay = site.box("odd", state=folder, **habits).plug_in()
    site.run(400)
    bay.kill_client()


def forgetful(folder):
    site = new_site()
    bay = site.box("forgetful", state=folder).plug_in()
    # Set by hand, since a box shows this fault only under rare timing.
    bay.central.box.traits.forgets = True
    site.run(60)
    bay.kill_client()


def overriding(folder):
    site = new_site()
    bay = site.box("overriding", state=folder).plug_in()
    site.run(30)
    # Set by hand, as above.
    bay.central.box.traits.overriding = True
    site.run(30)
    bay.kill_client()


def pausing(folder):
    site = new_site()
    wishes = {"energy_kwh": 12.0, "depart_s": 1_800_020_000.0}
    bay = site.box("pausing", wishes, state=folder, ends_at_zero=True).plug_in()
    site.run(60)
    interrupt(site)
    bay.kill_client()


def barring(folder):
    site = new_site()
    bay = site.box("barring", state=folder)
    bay.plug_in()
    site.run(20)
    bay.central.box.admit(bay.box.connectors[1].transaction.id, False)
    site.run(30)
    bay.kill_client()


def no_wallbox(folder):
    """Real processes, on a site of one total."""
    logs = OUT / "logs"
    logs.mkdir()
    with Site(logs) as site:
        programs = Path(sys.executable).parent
        site.station("--capacity", 7, programs=programs)
        ev = site.ev("--energy", 20, "--depart", "07:00", "--state", folder, programs=programs)
        wait_for(lambda: ev.kw > 6.9, "a grant", 5)
        first_until = ev.lines[-1]["until"]
        wait_for(lambda: ev.lines[-1]["until"] > first_until + 3, "a renewal", 15)
    shutil.rmtree(logs)


def write_keys():
    keys.create_station_keys(OUT / "keys")
    keys.create_authority(OUT / "keys", OUT / "keys" / keys.AUTHORITY_SECRET)
    for name in ("bay-1", "bay-2", "bay-3", "stolen"):
        keys.enrol(OUT / "keys", name, OUT / f"{name}.key")
    keys.revoke(OUT / "keys", "stolen")


for write in (billed, modern, odd, forgetful, overriding, pausing, barring, no_wallbox):
    folder = OUT / "state" / write.__name__.replace("_", "-")
    write(folder)
    # It names the boot of the computer that wrote it.
    (folder / "complete").unlink()
    # The last connection to close folds the write-ahead log into the file.
    with closing(sqlite3.connect(folder / "state.sqlite")) as db:
        db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
write_keys()
