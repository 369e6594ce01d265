"""The units, as far as they can be tried without a running systemd."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.deploy.checkout import ROOT
from tests.ev_client.wallbox.test_wallbox_server import write_certificate
from tests.support import free_port, run, wait_for

UNITS = ROOT / "deploy" / "systemd"
STATION, EV = "bitcharge-station.service", "bitcharge-ev@.service"
DROP_INS = {STATION: (), EV: ("site.conf", "tls.conf")}


def text_of(unit):
    """With its drop-ins, and the programs that are installed here."""
    text = "".join((UNITS / name).read_text() for name in (unit, *DROP_INS[unit]))
    return text.replace("/opt/bitcharge/bin", str(Path(sys.executable).parent)).replace("\\\n", "")


def values(text, setting):
    return re.findall(rf"(?m)^{setting}=(.*)", text)


def verify(folder, unit, text):
    if not shutil.which("systemd-analyze"):
        pytest.skip("systemd-analyze is not installed")
    (folder / unit).write_text(text)
    instance = folder / unit.replace("@", "@bay1")
    result = subprocess.run(["systemd-analyze", "verify", instance], capture_output=True, text=True)
    # A misspelt setting only earns a warning, and other units of this machine may earn some too.
    complaints = [line for line in result.stderr.splitlines() if "bitcharge" in line]
    return result.returncode, complaints


@pytest.mark.parametrize("unit", [STATION, EV])
def test_systemd_accepts_the_unit_and_would_notice_a_slip(tmp_path, unit):
    text = text_of(unit)
    assert verify(tmp_path, unit, text) == (0, [])
    assert verify(tmp_path, unit, text.replace("Restart=", "Restrat="))[1]
    assert "time-sync.target" in " ".join(values(text, "After")).split()


@pytest.mark.parametrize(
    ("settings", "command"),
    [("station.env", ["station", "serve"]), ("charger.env", ["ev-client"])],
)
def test_every_sample_setting_is_one_that_the_program_reads(settings, command):
    names = set(re.findall(r"BITCHARGE_(\w+)=", (UNITS / settings).read_text()))
    flags = set(re.findall(r"--([a-z-]+)", run(*command, "--help").stdout))
    assert names
    assert {name.lower().replace("_", "-") for name in names} <= flags


def test_the_station_makes_itself_no_authority_and_keeps_one_that_it_is_given(tmp_path):
    [line] = values(text_of(STATION), "ExecStartPre")

    def start(keys):
        command = shlex.split(line.replace("$$", "$"))
        subprocess.run(command, env=os.environ | {"BITCHARGE_KEYS": str(keys)}, check=True)
        return {path.name: path.read_text() for path in keys.glob("*.*")}

    made = start(tmp_path / "made")
    assert set(made) == {"station.secret", "station.public"}
    assert start(tmp_path / "made") == made
    run("station", "keygen", tmp_path / "given", "--authority", tmp_path / "stick")
    assert set(start(tmp_path / "given")) == {*made, "authority.public"}


def test_an_instance_serves_a_site_s_bays_over_tls_from_its_credentials_alone(
    site, tmp_path, monkeypatch
):
    etc, credentials, port = tmp_path / "etc", tmp_path / "credentials", free_port()
    etc.mkdir()
    credentials.mkdir()
    text = text_of(EV).replace("%i", "garage").replace("%S", str(tmp_path))
    text = re.sub(r"/run/credentials/%n|\$\{CREDENTIALS_DIRECTORY}", str(credentials), text)
    cert, key = write_certificate(tmp_path)
    shutil.copy(cert, etc / "garage.tls-cert.pem")
    key.rename(etc / "garage.tls-key.pem")
    shutil.copy(ROOT / "examples/site.toml", etc)
    (etc / "garage.passwords.toml").write_text('garage-1 = "one"')
    run("station", "keygen", tmp_path / "keys")
    run("station", "enrol", "garage", "--keys", tmp_path / "keys", "--out", etc / "garage.key")

    for name, path in (each.split(":") for each in values(text, "LoadCredential")):
        (etc / Path(path).relative_to("/etc/bitcharge")).rename(credentials / name)
    [(_, *flags)] = map(str.split, values(text, "ExecStart"))
    with monkeypatch.context() as patch:
        for setting in (*values(text, "Environment"), "BITCHARGE_BAY=G1 G2"):
            patch.setenv(*setting.split("="))
        ev = site.ev(*flags, "--ocpp-port", port)
    wait_for(lambda: "serving 2 bays" in ev.log, "the bays", 60)
    site.start(
        "wallbox-simulator", f"wss://127.0.0.1:{port}/garage-1", "--ca", cert, "--password", "one"
    )
    wait_for(lambda: "has connected" in ev.log, "the wallbox", 60)
    [state] = values(text, "StateDirectory")
    assert (tmp_path / state / "state.sqlite").exists()
