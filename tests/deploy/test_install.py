"""What a user gets from pip, with no checkout and no development tools to lean on."""

import json
import subprocess
import sys

import pytest

from tests.deploy.checkout import copy_sources, git_url, output_of
from tests.station.web.client import fetch, metrics
from tests.support import free_port, wait_for

pytestmark = [
    pytest.mark.install,
    pytest.mark.timeout(600),
    pytest.mark.usefixtures("away_from_the_checkout"),
]


def wheel(sources):
    # By way of the source archive, so that a file missing from either is noticed.
    output_of(sys.executable, "-m", "build", sources)
    [built] = (sources / "dist").glob("*.whl")
    return built


@pytest.fixture(
    scope="module",
    params=[
        pytest.param(source, marks=pytest.mark.xdist_group(source.__name__))
        for source in (wheel, git_url)
    ],
)
def installed(request, tmp_path_factory):
    """The folder of programs of an environment that holds only bitcharge and what it asks for."""
    folder = tmp_path_factory.mktemp("install")
    sources = copy_sources(folder / "sources")
    output_of(sys.executable, "-m", "venv", folder / "venv")
    programs = folder / "venv" / "bin"
    output_of(programs / "pip", "install", "--no-compile", request.param(sources), cwd=folder)
    sources.rename(folder / "out-of-reach")
    return programs


def test_a_run_of_ten_evs_converges_and_writes_its_report(installed, tmp_path):
    command = [installed / "coordinator", "run", "--evs", 10, "--json", "--out", "result"]
    summary = json.loads(output_of(*command))
    assert len(summary["granted"]) == 10
    assert summary["efficiency"] > 0.99
    assert "<svg" in (tmp_path / "result" / "report.html").read_text()
    assert len((tmp_path / "result" / "rounds.csv").read_text().splitlines()) > 1


def test_the_status_page_is_served(installed):
    port, http_port = free_port(), free_port()
    flags = f"--capacity 33 --port {port} --http-port {http_port}".split()
    with subprocess.Popen([installed / "station", "serve", *flags]) as station:
        try:
            wait_for(lambda: fetch(http_port, "/healthz").code == 200, "a healthy station")
            assert '<dd id="capacity">33.0' in fetch(http_port, "/").text
            assert metrics(http_port)["capacity_watts"] == 33_000
        finally:
            station.terminate()


def test_a_missing_extra_gives_the_install_command(installed):
    port = free_port()
    for extra, command in {
        "ocpp": f"ev-client --station 127.0.0.1:{port} --ocpp-port {free_port()}",
        "driver": f"ev-client --station 127.0.0.1:{port} --driver-port {free_port()} --state state",
        "meter": f"station serve --port {port} --capacity 9 --meter mqtt://127.0.0.1:{port}/power",
    }.items():
        name, *flags = command.split()
        result = subprocess.run(
            [installed / name, *flags], capture_output=True, text=True, timeout=60
        )
        assert result.returncode != 0
        assert f"bitcharge[{extra}]" in result.stderr
        assert "Traceback" not in result.stderr
