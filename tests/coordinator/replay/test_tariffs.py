from dataclasses import replace

import numpy as np
import pytest

from bitcharge.coordinator.replay.bill import bill_of
from bitcharge.coordinator.replay.flags import Flags
from bitcharge.coordinator.replay.hindsight import hindsight_cost, hindsight_kwh
from bitcharge.coordinator.replay.outcome import limit_use, outcome_of
from bitcharge.coordinator.replay.problem import Policy
from bitcharge.coordinator.replay.scenario import Scenario
from bitcharge.errors import InputError
from bitcharge.ev_client.bidding.preferences import Promise
from tests.coordinator.replay.problems import replay
from tests.coordinator.replay.test_commands import EXAMPLES, coordinator

CHEAP = Policy(promise=Promise(first_kwh=0))
NIGHT = "time,price\n00:00,0.1\n05:00,0.3"
EVENING = "2025-03-03 18:00,2025-03-04 08:00,10"
DAY = "2025-03-03 07:00,2025-03-03 18:00,10"
SUN = "time,kw\n00:00,0\n10:00,4\n15:00,0"
SITE = """
[circuits.main]
amps = 10
[bays.A]
circuit = "main"
wiring = "L1 L2 L3"
max_amps = 16
[bays.B]
circuit = "main"
wiring = "L1 L2 L3"
max_amps = 16
"""


@pytest.fixture
def read(tmp_path):
    def scenario(*sessions, policy=CHEAP, **flags):
        rows = [f"{session},{'AB'[at % 2]}" for at, session in enumerate(sessions)]
        flags["file"] = "\n".join(["arrival,departure,energy_kwh,bay", *rows])
        for name in flags.keys() & {"file", "tariff", "solar", "site_file"}:
            (tmp_path / name).write_text(flags[name])
            flags[name] = tmp_path / name
        return Scenario.read(Flags(slot=30, given_policy=policy, **flags))

    return scenario


def played(scenario, capacity_kw=None):
    problem = scenario.under(capacity_kw)
    schedule = replay(problem, scenario.flags.policy)
    limit_use(problem, schedule)
    outcome = outcome_of(problem, schedule)
    return outcome, bill_of(problem, outcome.load_kw, scenario.log.clock, 2.0)


@pytest.mark.parametrize("flags", [{}, {"min_rate": 1.4}, {"site_file": SITE, "min_rate": 4.2}])
def test_cars_wait_for_the_night_and_pay_what_hindsight_would(read, flags):
    scenario = read(EVENING, EVENING, tariff=NIGHT, **flags)
    outcome, bill = played(scenario, 7)
    assert outcome.served_share == 1
    assert bill.cost == pytest.approx(2.0) == hindsight_cost(scenario.under(7))
    at_once = read(EVENING, EVENING, tariff=NIGHT, policy=replace(CHEAP, when="now"), **flags)
    assert played(at_once, 7)[1].cost == pytest.approx(6.0)


def test_silent_drivers_wait_only_with_a_default_departure(read):
    timed = Policy(promise=Promise(first_kwh=0, default_depart="07:00"))
    scenarios = [read(EVENING, tariff=NIGHT, plan_on="silent", policy=p) for p in (CHEAP, timed)]
    assert [played(each, 7)[1].cost for each in scenarios] == pytest.approx([3.0, 1.0])


def test_the_first_energy_waits_only_for_an_hour_within_its_promise(read):
    late = read(EVENING.replace("18:00", "23:00"), tariff=NIGHT, max_rate=5, policy=Policy())
    assert played(late, 7)[0].load_kw[:4].tolist() == [0, 0, 5, 5]
    outcome, bill = played(read(EVENING, tariff=NIGHT, max_rate=5, policy=Policy()), 7)
    assert outcome.load_kw[:3].tolist() == [5, 5, 0]
    assert bill.cost == pytest.approx(5 * 0.3 + 5 * 0.1)


@pytest.mark.parametrize("flags", [{}, {"min_rate": 1.4}, {"site_file": SITE}])
def test_waiting_cars_take_the_sun_and_nothing_else(read, flags):
    scenario = read(DAY, DAY[:-2] + "5", tariff="00:00,0.3", solar=SUN, feed_in=0.08, **flags)
    _, bill = played(scenario, None if "site_file" in flags else 20)
    assert (bill.solar_kwh, bill.grid_kwh) == pytest.approx((15, 0))
    assert bill.cost == pytest.approx(15 * 0.08) == hindsight_cost(scenario.under(20))


def test_sun_that_earns_more_than_the_night_costs_is_exported(read):
    long_stay = "2025-03-03 07:00,2025-03-04 08:00,10"
    scenarios = [read(long_stay, tariff=NIGHT, solar=SUN, feed_in=each) for each in (0.05, 0.2)]
    assert [played(each, 7)[1].solar_kwh for each in scenarios] == pytest.approx([10, 0])


def test_the_sun_comes_on_top_of_a_site_s_roots(read):
    noon = "2025-03-03 10:00,2025-03-03 12:00,40"
    scenario = read(noon, noon, site_file=SITE, solar=SUN)
    outcome, bill = played(scenario)
    assert outcome.peak_kw == pytest.approx(6.9 + 4, rel=0.002)
    assert bill.demand_cost == pytest.approx(2 * 6.9, rel=0.003)
    assert hindsight_kwh(scenario.under(None)) == pytest.approx(2 * 10.9, rel=0.002)


def test_each_month_has_its_own_peak(read):
    days = [DAY.replace("03-03", day) for day in ("03-03", "03-04", "04-01")]
    assert played(read(*days, max_rate=5), 7)[1].demand_cost == 2 * (5 + 5)


def test_prices_change_nothing_before_they_are_published(read):
    def load_kw(next_day):
        rows = ["2025-03-03 00:00,0.3", "2025-03-03 16:00,0.2", f"2025-03-04 00:00,{next_day}"]
        tariff = "\n".join(["time,price", *rows, "2025-03-04 12:00,0.3", "2025-03-05 00:00,0.3"])
        stay = "2025-03-03 09:00,2025-03-04 08:00,90"
        return played(read(stay, tariff=tariff), 7)[0].load_kw

    differs = np.flatnonzero(load_kw(0.01) != load_kw(0.9))
    assert 9 + differs[0] / 2 >= 13
    assert load_kw(0.01)[0] > 0


def test_a_tariff_of_other_dates_lends_its_days_with_a_warning(read):
    rows = [f"2024-06-03 {hour:02}:00,{0.1 if hour < 5 else 0.3}" for hour in range(24)]
    scenario = read(EVENING, tariff="\n".join(rows))
    assert "borrow" in scenario.warnings[0]
    assert played(scenario, 7)[1].cost == pytest.approx(1.0)
    with pytest.raises(InputError, match="less than a day"):
        read(EVENING, tariff="\n".join(rows[:5]))


def test_the_command_reports_each_method_s_cost_beside_hindsight_s(tmp_path):
    result, messages = coordinator(
        *("replay", EXAMPLES / "sessions.csv", "--to", "2025-03-03", "--slot", 30),
        *("--capacity", 60, "--tariff", EXAMPLES / "tariff.csv", "--out", tmp_path),
        *("--solar", EXAMPLES / "solar.csv", "--feed-in", 0.05, "--demand-charge", 9),
    )
    assert "read as cents for a kWh" in messages
    assert result["hindsight_cost"] < result["cost"] < result["baselines"]["at_once"]["cost"]
    assert result["grid_kwh"] + result["solar_kwh"] == pytest.approx(result["delivered_kwh"])
    assert "Load against price" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(("capacity_kw", "share"), [(35, 0.68), (50, 0.82), (100, 0.9)])
def test_real_sessions_get_most_of_the_saving_and_are_still_served(shared_data, capacity_kw, share):
    log, tariff = shared_data / "flats-2019-11.csv", shared_data / "prices-2019-11.csv"
    flags = Flags(log, tariff=tariff, max_rate=7.36, min_rate=1.38, slot=15, given_policy=CHEAP)
    scenario = Scenario.read(flags)
    at_once = replace(scenario, flags=replace(flags, given_policy=replace(CHEAP, when="now")))
    (ours, bill), (usual, usual_bill) = (played(each, capacity_kw) for each in (scenario, at_once))
    problem = scenario.under(capacity_kw)
    best = hindsight_cost(problem) / hindsight_kwh(problem)
    price, usual_price = bill.cost / ours.delivered_kwh, usual_bill.cost / usual.delivered_kwh
    assert usual_price - price >= share * (usual_price - best)
    assert ours.served_share >= usual.served_share - 0.005
    assert ours.pauses.mean() <= 0.6
