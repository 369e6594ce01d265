import json
import subprocess

import pytest

from bitcharge.common.wire.signal import Signal
from bitcharge.coordinator.experiments.fleet_file import read_fleet
from bitcharge.errors import InputError
from bitcharge.ev_client.bidding.bidder import Bidder
from tests.settings import preferences_with
from tests.support import program

HEADER = "id,utility,eta,chi,psi,price,weight,max_rate\n"
ROWS = "Zoë,log,0.5,20,,,,11\n007,sigmoid,2,,6.5,0.25,3,22\nvan,step,,,4,,,7.4\n"


def saved(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "fleet.csv"
    path.write_bytes(text.encode(encoding))
    return path


def simulate_command(tmp_path, *flags):
    command = [program("coordinator"), "simulate", "--out", tmp_path / "out", *flags]
    return subprocess.run(command, capture_output=True, text=True, timeout=120)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (HEADER + ROWS, "utf-8"),
        ((HEADER + ROWS).replace(",", ";").replace(".", ",").replace("\n", "\r\n"), "utf-16"),
        ("My fleet\n\n" + HEADER.upper() + ROWS.replace("log", " Log "), "utf-8-sig"),
    ],
)
def test_a_fleet_file_reads_the_same_however_it_was_saved(tmp_path, text, encoding):
    fleet = read_fleet(saved(tmp_path, text, encoding))
    assert fleet.ids == ("Zoë", "007", "van")
    assert fleet.kinds.tolist() == ["log", "sigmoid", "step"]
    assert (fleet.price.tolist(), fleet.weight.tolist()) == ([0, 0.25, 0], [1, 3, 1])
    assert (fleet.max_rate_kw.tolist(), fleet.psi[1:].tolist()) == ([11, 22, 7.4], [6.5, 4])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + "a,log,NaN,20,,,,11\n", "line 2: eta needs a number"),
        (HEADER + "a,log,1,20,,,nan,11\n", "line 2: weight needs a number"),
        (HEADER + "a,log,1,20,,,,inf\n", "line 2: max_rate needs a number"),
        (HEADER + ROWS + "a,log,1,20,,,,-11\n", "line 5: max_rate must be .* not -11"),
        (HEADER + ROWS + "van,log,1,20,,,,11\n", "line 5: duplicate id .*van.* line 4"),
        (HEADER + "a,sigmoid,1,20,,,,11\n", "line 2: psi needs a number"),
        (HEADER + "a,linear,1,20,,,,11\n", "line 2: the utility .*linear.* is not known"),
        (HEADER + ",log,1,20,,,,11\n", "line 2: the id is empty"),
        (HEADER + "a,log,1,20,,,,7,4\n", "line 2: it has 9 cells"),
        (HEADER, "has no EVs"),
        ("id,utility,eta,chi\na,log,1,20\n", "max_rate.* is missing"),
        ("id,utility,chi,max_rate\na,log,20,11\n", "eta.* is missing"),
        (HEADER.replace("weight", "wieght") + ROWS, "weight.* is missing"),
        (HEADER.replace("max_rate", "max_rate (W)") + ROWS, "max_rate.* is missing"),
    ],
)
def test_a_bad_fleet_file_is_refused_with_the_place_and_the_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=f"fleet.csv.*{message}"):
        read_fleet(saved(tmp_path, text))


@pytest.mark.parametrize(
    ("settings", "flag"),
    [
        ({"eta": float("nan")}, "--eta"),
        ({"max_rate_kw": 0}, "--max-rate"),
        ({"min_rate_kw": 12, "max_rate_kw": 11}, "--min-rate"),
        ({"dwell_s": -1}, "--dwell"),
        ({"algo": "best"}, "--algo"),
        ({"rule": "mine"}, "--rule"),
        ({"goal": "speed"}, "--goal"),
        ({"utility": "linear"}, "--utility"),
        ({"utility": "log", "psi": 3}, "--psi"),
        ({"energy_kwh": 20}, "--depart"),
        ({"energy_kwh": 20, "depart_s": 0, "eta": 1}, "--eta"),
    ],
)
def test_a_bad_setting_is_refused_by_the_name_of_its_flag(settings, flag):
    with pytest.raises(InputError, match=flag):
        preferences_with(**settings)


def test_a_utility_that_was_not_given_is_called_a_demo():
    assert "demo sigmoid utility" in preferences_with(algo="qaimd").describe()
    assert "demo" not in preferences_with(eta=2, chi=9).describe()


def test_identical_cars_without_a_seed_still_break_their_tie():
    at_their_price = Signal(gamma=20.2, exceeded=False, search=0, gate=20.2)
    cars = [Bidder(preferences_with(utility="step", psi=5), 0.0) for _ in range(60)]
    assert {car.request_kw(at_their_price) for car in cars} == {0, 5}


def test_simulate_writes_its_files_and_prints_only_json(tmp_path):
    fleet = saved(tmp_path, HEADER + ROWS)
    done = simulate_command(tmp_path, "--fleet", fleet, "--capacity", "18", "--json")
    result = json.loads(done.stdout)
    assert list(result["granted"]) == ["Zoë", "007", "van"]
    assert result["equal_split_efficiency"] < 0.999 < result["efficiency"] < 1.0001
    written = {path.name for path in (tmp_path / "out").iterdir()}
    assert written == {"rounds.csv", "evs.csv", "report.html"}


def test_simulate_refuses_a_bad_flag_and_writes_nothing(tmp_path):
    done = simulate_command(tmp_path, "--evs", "0")
    assert (done.returncode, done.stdout) == (2, "")
    assert "--evs" in done.stderr
    assert "Traceback" not in done.stderr
    assert not (tmp_path / "out").exists()
