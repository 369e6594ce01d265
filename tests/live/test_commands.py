import resource
import signal
import socket
import subprocess
import sys

import pytest

from tests.support import program, run, wait_for


@pytest.mark.parametrize(
    ("command", "named"),
    [
        ("station serve --capacity nan", "--capacity"),
        ("station serve --capacity -1", "--capacity"),
        ("station serve --lease 0", "--lease"),
        ("station serve --port 65535", "--port"),
        ("station serve --host 0.0.0.0 --capacity 5", "--insecure"),
        ("station serve --host 0.0.0.0 --insecure", "--capacity"),
        ("station serve --keys nowhere", "station keygen"),
        ("station serve --surplus-only", "--meter"),
        ("ev-client --station host:port", "--station"),
        ("ev-client --algo fastest", "--algo"),
        ("ev-client --energy 20", "--depart"),
        ("ev-client --min-rate 12 --max-rate 11", "--min-rate"),
        ("ev-client --key nowhere", "nowhere"),
        ("ev-client --follow 5", "--ocpp-port"),
        ("coordinator run --evs 1001", "simulate"),
    ],
)
def test_bad_input_exits_with_status_2_and_names_the_cause(command, named, tmp_path):
    result = run(*command.split(), cwd=tmp_path)
    assert (result.returncode, result.stdout) == (2, "")
    assert named in result.stderr
    assert "Traceback" not in result.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["station", "ev-client", "coordinator"])
def test_each_program_has_a_version_and_help_with_an_example(name):
    assert run(name, "--version").stdout.startswith("bitcharge ")
    assert f"Example: {name}" in run(name, "--help").stdout


def test_a_taken_port_is_named(site):
    with socket.create_server(("127.0.0.1", site.port + 1)):
        result = run("station", "serve", "--port", site.port)
    assert result.returncode == 1
    assert f"port {site.port + 1} is already in use" in result.stderr


def test_a_flag_overrides_the_environment_which_overrides_the_profile(site, monkeypatch):
    profile = site.folder / "car.toml"
    profile.write_text("max-rate = 7\neta = 0.5\nchi = 20\n")
    monkeypatch.setenv("BITCHARGE_ETA", "0.25")
    monkeypatch.setenv("BITCHARGE_CHI", "30")
    monkeypatch.setenv("BITCHARGE_CAPACITY", "40")
    station = site.station()
    ev = site.ev("--profile", profile, "--chi", 40)
    wait_for(lambda: ev.kw == 7, "the profile's rate")
    assert "eta 0.25, chi 40" in ev.log
    assert "capacity 40 kW" in station.log


def test_a_wrong_value_in_a_profile_names_the_file_and_the_setting(tmp_path):
    (tmp_path / "car.toml").write_text('max_rate = "fast"\n')
    result = run("ev-client", "--profile", "car.toml", cwd=tmp_path)
    assert result.returncode == 2
    assert "car.toml: max_rate must be a number" in result.stderr


def test_a_car_stops_once_it_has_the_energy_that_it_needs(site):
    site.station()
    ev = site.ev("--energy", 0.002, "--depart", "23:59", "--max-rate", 11)
    wait_for(lambda: "has the energy" in ev.log, "the need to be met")
    assert ev.lines[-1]["kw"] == 0 < max(line["kw"] for line in ev.lines)


def test_sigint_stops_a_command_that_was_started_with_it_ignored(tmp_path):
    command = [program("coordinator"), "simulate", "--algo", "daimd", "--rounds", "10000000"]

    def as_in_a_background_job():
        signal.signal(signal.SIGINT, signal.SIG_IGN)

    options = {"cwd": tmp_path, "stderr": subprocess.PIPE, "preexec_fn": as_in_a_background_job}
    with subprocess.Popen(command, **options) as coordinator:
        try:
            assert coordinator.stderr.read(1), "no progress was shown"
            coordinator.send_signal(signal.SIGINT)
            assert coordinator.wait(timeout=30) != 0
        finally:
            coordinator.kill()


def test_too_few_open_files_lower_the_stated_maximum(site):
    command = [program("station"), "serve", "--port", str(site.port)]

    def limit():
        resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))

    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=limit) as station:
        try:
            assert any("at most 64 EVs" in line for line in station.stderr)
        finally:
            station.kill()


@pytest.mark.parametrize("side", ["station", "ev_client"])
def test_neither_side_loads_a_heavy_library_at_start(side):
    at_exit = "import atexit, sys; atexit.register(lambda: print(*sys.modules))"
    code = f"{at_exit}; from bitcharge.{side}.cli import main; main()"
    loaded = set(
        subprocess.check_output([sys.executable, "-c", code, "--version"], text=True).split()
    )
    assert "zmq" in loaded
    assert not {"numpy", "scipy", "matplotlib", "rich", "ocpp", "asyncio"} & loaded
