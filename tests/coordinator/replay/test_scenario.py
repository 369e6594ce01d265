import pytest

from bitcharge.coordinator.replay.report import page
from bitcharge.coordinator.replay.scenario import Scenario
from bitcharge.coordinator.replay.sizing import size
from bitcharge.coordinator.replay.study import run_study
from bitcharge.errors import InputError
from tests.settings import replay_flags_with

MORNING = "2025-03-03 08:00,2025-03-03 12:00,10"


@pytest.fixture
def read(tmp_path):
    def scenario(*rows, header="arrival,departure,kwh", **flags):
        for name, content in flags.items():
            if name in ("capacity_file", "solar"):
                flags[name] = tmp_path / f"{name}.csv"
                flags[name].write_text(content)
        if "capacity_file" in flags:
            flags["capacity_file"] = [flags["capacity_file"]]
        (tmp_path / "log.csv").write_text("\n".join([header, *rows]))
        return Scenario.read(replay_flags_with(tmp_path / "log.csv", **flags))

    return scenario


def starts(scenario):
    return [scenario.log.clock.local(int(s)).isoformat() for s in scenario.unlimited.start_s]


def test_slots_follow_the_local_clock(read):
    scenario = read("2025-03-03T08:50+05:45,2025-03-03T10:59+05:45,5", slot=60)
    assert starts(scenario) == ["2025-03-03T08:00:00+05:45", "2025-03-03T09:00:00+05:45"]


def test_hour_that_a_clock_change_repeats_is_played_twice(read):
    scenario = read("2024-10-27T01:00+02:00,2024-10-27T04:00+01:00,5", slot=60)
    hours = [start[11:13] + start[19:22] for start in starts(scenario)]
    assert hours == ["01+02", "02+02", "02+01", "03+01"]


def test_idle_months_take_no_slots(read):
    assert len(starts(read(MORNING, "2025-11-03 08:00,2025-11-03 09:00,3"))) == 48 + 12


def test_limit_is_the_lower_of_flag_and_table_plus_solar(read):
    tables = {
        "capacity_file": "time,kw\n00:00,20\n09:30,4\n11:00,20",
        "solar": "time,kw\n00:00,0\n10:00,3\n18:00,0",
    }
    scenario = read(MORNING, slot=60, **tables)
    assert scenario.under(10).capacity_w.tolist() == [10_000, 4_000, 7_000, 13_000]
    assert scenario.under(None).capacity_w.tolist() == [20_000, 4_000, 7_000, 23_000]
    alone = read(MORNING, slot=60, solar=tables["solar"])
    assert alone.under(None).capacity_w.tolist() == [0, 0, 3_000, 3_000]


def test_sessions_beyond_the_chargers_get_a_warning_that_names_the_flag(read):
    rapid = "2025-03-03 08:00,2025-03-03 08:30,20"
    assert ["--max-rate 6.656" in text for text in read(MORNING, rapid).warnings] == [True]
    assert not read(MORNING, rapid, max_rate=50).warnings
    assert "--slot" in read(MORNING, rapid, max_rate=50, slot=60).warnings[0]


def test_limit_below_the_minimum_rate_gets_a_warning(read):
    assert "--min-rate" in read(MORNING, capacity=4, min_rate=4.2).warnings[0]
    assert not read(MORNING, capacity=4.2, min_rate=4.2).warnings


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ({"capacity": float("nan")}, "--capacity"),
        ({"capacity": -1}, "--capacity"),
        ({"max_rate": 0}, "--max-rate"),
        ({"min_rate": 7}, "--min-rate"),
        ({"slot": 0}, "--slot"),
        ({"goal": "money"}, "--goal"),
        ({"algo": "magic"}, "--algo"),
        ({"plan_on": "hope"}, "--plan-on"),
        ({"plan_on": "estimated"}, "--column estimated"),
    ],
)
def test_bad_flag_is_named(read, flags, named):
    with pytest.raises(InputError, match=named):
        read(MORNING, **flags)


def test_log_past_the_stated_size_is_refused(read):
    with pytest.raises(InputError, match=r"at most 12,000,000.*--slot"):
        read(*(f"2025-01-01 08:00,2025-02-25 08:00,{kwh}" for kwh in range(1, 200)), slot=1)


def test_size_is_the_limit_that_the_energy_needs(read):
    scenario = read(MORNING, "2025-03-03 08:00,2025-03-03 12:00,14", slot=30)
    assert 0.95 * 6 <= size(scenario, 1.0).capacity_kw <= 6.1


def test_size_says_why_a_share_is_out_of_reach(read):
    with pytest.raises(InputError, match=r"only 0\.5 .*--max-rate"):
        size(read(MORNING, "2025-03-03 08:00,2025-03-03 08:30,20"), 0.95)
    with pytest.raises(InputError, match="--capacity-file"):
        size(read(MORNING, capacity_file="1"), 0.95)


@pytest.mark.parametrize("capacity_kw", [0, 5])
@pytest.mark.parametrize("row", [MORNING[:-2] + "0", "2025-03-03 08:01,2025-03-03 08:03,0.1"])
def test_log_with_nothing_to_deliver_still_gets_a_report(read, row, capacity_kw):
    study = run_study(read(row), capacity_kw)
    assert study.ours.delivered_kwh == 0
    assert "Drivers fully served" in page(study)


def test_names_from_the_log_stay_text_in_the_report(read):
    scenario = read(MORNING + ",<script>x</script>", header="arrival,departure,kwh,station")
    html = page(run_study(scenario, 1))
    assert "&lt;script&gt;x" in html
    assert "<script" not in html
