"""The site file and the keys of the release mean today what they meant then."""

import json
import shutil

import pytest

from bitcharge.common.site.site_file import read_site
from bitcharge.common.wire import keys
from tests.releases.frozen import RELEASE
from tests.support import run, wait_for


def test_every_key_of_the_site_file_arrives():
    site = read_site(RELEASE / "site.toml")
    circuits = {
        name: (each.parent, each.amps, each.kw, each.imbalance_amps, each.meters)
        for name, each in site.circuits.items()
    }
    line_meters = tuple(f"mqtt://127.0.0.1/garage/l{line}" for line in (1, 2, 3))
    assert circuits == {
        "main": ("", (63, 63, 50), 40, 20, ("mqtt://127.0.0.1/site/power",)),
        "garage": ("main", (32, 32, 32), None, None, line_meters),
        "yard": ("main", None, 22, None, ()),
    }
    bays = {name: (bay.max_amps, bay.box, bay.connector) for name, bay in site.bays.items()}
    assert bays == {
        "G1": (20, "twin", 2),
        "G2": (16, "twin", 1),
        "Y1": (32, "single", 1),
        "Y2": (16, None, 1),
    }
    # The circuit, the wiring, the voltage and the fallback, as an EV and its station compare them.
    assert {name: bay.description for name, bay in site.bays.items()} == {
        "G1": "garage/L2 L3 L1/235/6",
        "G2": "garage/L3/235/0",
        "Y1": "yard/L1-L2/235/0",
        "Y2": "yard//235/0",
    }


@pytest.fixture
def key_folder(tmp_path):
    return shutil.copytree(RELEASE / "keys", tmp_path / "keys")


def signer_in(key_file):
    certificate = json.loads(key_file.read_text())["identity"]["certificate"]
    return bytes.fromhex(certificate)[:32]


def test_the_revoked_list_is_read_and_added_to(key_folder):
    stolen = signer_in(RELEASE / "stolen.key")
    assert keys.read_revoked(key_folder / "revoked.json") == {stolen}
    assert run("station", "revoke", "bay-1", "--keys", key_folder).returncode == 0
    revoked = keys.read_revoked(key_folder / "revoked.json")
    assert revoked == {stolen, signer_in(RELEASE / "bay-1.key")}


def test_old_keys_and_one_from_the_old_authority_trust_each_other(site, key_folder):
    new_key = site.folder / "new.key"
    enrolment = run("station", "enrol", "new", "--keys", key_folder, "--out", new_key)
    assert enrolment.returncode == 0
    assert "not certified" not in enrolment.stdout
    site.station("--keys", key_folder, "--capacity", 18)
    # Each reports only among three bays whose certificates it has checked.
    trust = ("--min-peers", 3, "--revoked", key_folder / "revoked.json")
    key_files = [RELEASE / "bay-1.key", RELEASE / "bay-2.key", new_key]
    evs = [site.ev("--key", key_file, *trust) for key_file in key_files]
    stolen = site.ev("--key", RELEASE / "stolen.key")
    wait_for(lambda: all(abs(ev.kw - 6) < 0.1 for ev in evs), "three equal shares", 60)
    wait_for(lambda: "does not know this charger's key" in stolen.log, "the refusal", 60)
    assert stolen.kw == 0
