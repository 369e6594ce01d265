import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import run

UNITS = Path(__file__).parents[2] / "deploy" / "systemd"


def verify(folder, unit, text):
    if not shutil.which("systemd-analyze"):
        pytest.skip("systemd-analyze is not installed")
    # It checks that the programs exist, so point the unit at the ones installed here.
    (folder / unit).write_text(text.replace("/opt/bitcharge/bin", str(Path(sys.executable).parent)))
    instance = folder / unit.replace("@", "@bay1")
    result = subprocess.run(["systemd-analyze", "verify", instance], capture_output=True, text=True)
    # A misspelt setting only earns a warning, and other units of this machine may earn some too.
    complaints = [line for line in result.stderr.splitlines() if "bitcharge" in line]
    return result.returncode, complaints


@pytest.mark.parametrize("unit", ["bitcharge-station.service", "bitcharge-ev@.service"])
def test_systemd_accepts_the_unit_and_would_notice_a_slip(tmp_path, unit):
    text = (UNITS / unit).read_text()
    assert verify(tmp_path, unit, text) == (0, [])
    assert verify(tmp_path, unit, text.replace("Restart=", "Restrat="))[1]


@pytest.mark.parametrize(
    ("settings", "command"),
    [("station.env", ["station", "serve"]), ("charger.env", ["ev-client"])],
)
def test_every_sample_setting_is_one_that_the_program_reads(settings, command):
    names = set(re.findall(r"BITCHARGE_(\w+)=", (UNITS / settings).read_text()))
    flags = set(re.findall(r"--([a-z-]+)", run(*command, "--help").stdout))
    assert names
    assert {name.lower().replace("_", "-") for name in names} <= flags
