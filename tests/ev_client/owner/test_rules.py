"""Priority, out of service and a bay's own default need, in virtual time."""

from datetime import datetime

import pytest

from bitcharge.errors import InputError
from bitcharge.ev_client.bidding.bay_rules import BayRules
from bitcharge.ev_client.protocol.reason import Reason, reason_of
from bitcharge.ev_client.state.rulebook import FILE_NAME, Rulebook
from tests.ev_client.wallbox.test_lines import ROTATED, site_of
from tests.ev_client.wallbox.virtual import VirtualSite, kw

# With no utility, a wallbox's car is a silent driver's.
SILENT = {"utility": None}


def two_cars(wired):
    site = site_of(16, ROTATED) if wired else VirtualSite(kw(16))
    bays = [site.box(name) if wired else site.bay(wishes=SILENT) for name in "01"]
    for bay in bays:
        bay.plug_in()
    site.until(lambda: all(bay.amps for bay in bays), 90)
    return site, *bays


def state_need(bay, energy_kwh, within_h):
    demand = bay.ev.demand
    demand.state_need(energy_kwh, demand.clock_s(bay.site.now_s) + 3600 * within_h)


@pytest.mark.parametrize("wired", [False, True])
def test_priority_goes_ahead_of_a_top_up_and_behind_a_first_energy_that_is_due(wired):
    site, first, other = two_cars(wired)
    other.ev.demand.bidder.recount(5.0)
    state_need(other, 8, within_h=0.2)
    site.until(lambda: other.amps >= 10, 60)
    first.ev.demand.set_rules(BayRules(priority=True))
    site.until(lambda: first.amps == 16, 60)
    other.unplug()
    other.plug_in()
    site.run(2)
    state_need(other, 8, within_h=0.2)
    site.until(lambda: other.amps >= 10, 90)
    assert site.peak_kw() <= kw(16)


def test_priority_lifts_a_car_that_bids_by_a_utility():
    site = VirtualSite(kw(16))
    first, _ = (site.bay().plug_in() for _ in range(2))
    site.run(30)
    first.ev.demand.set_rules(BayRules(priority=True))
    site.until(lambda: first.amps >= 10, 60)


def test_a_full_car_with_priority_pauses_no_other():
    site, first, other = two_cars(wired=False)
    site.limit_kw = kw(10)
    first.ev.demand.set_rules(BayRules(priority=True))
    first.habits.battery_kwh = 0
    site.until(lambda: other.amps == 10, 400)
    stops = other.stops
    site.run(1500, 2)
    assert other.stops == stops


def test_a_bay_out_of_service_gives_nothing_to_this_car_or_the_next_and_counts_no_pause():
    site, first, other = two_cars(wired=True)
    first.ev.demand.set_rules(BayRules(enabled=False))
    site.until(lambda: (first.amps, other.amps) == (0, 16), 40)
    assert reason_of(first.ev, site.now_s) is Reason.OUT_OF_SERVICE
    assert first.ev.demand.charge.stops == 0
    first.unplug()
    first.plug_in()
    starts = first.starts
    site.run(120)
    assert first.starts == starts
    first.ev.demand.set_rules(BayRules())
    site.until(lambda: first.amps > 0, 60)


def test_a_bay_out_of_service_takes_no_fallback():
    text = """
    circuits.main.amps = 16
    bays.A = { circuit = "main", wiring = "L1", box = "0", fallback_amps = 6 }
    """
    site = VirtualSite(None, wiring=text)
    bay = site.box("0").plug_in()
    site.station = None
    site.until(lambda: bay.amps == 6, 90)
    bay.ev.demand.set_rules(BayRules(enabled=False))
    site.until(lambda: not bay.amps, 10)
    bay.kill_client()
    site.run(120)
    assert bay.starts == 1


def test_a_default_need_is_for_silent_drivers_from_now_on():
    site, silent, spoken = two_cars(wired=False)
    state_need(spoken, 8, within_h=9)
    for bay in (silent, spoken):
        bay.ev.demand.set_rules(BayRules(energy_kwh=30, depart="07:00"))
    assert spoken.ev.demand.charge.energy_kwh == 8
    spoken.unplug()
    spoken.plug_in()
    site.run(2)
    for bay in (silent, spoken):
        charge = bay.ev.demand.charge
        assert charge.energy_kwh == 30
        assert f"{datetime.fromtimestamp(charge.depart_s + 1):%H:%M}" == "07:00"
        assert 0 < charge.depart_s - charge.arrived_s <= 86_400
    silent.ev.demand.set_rules(BayRules())
    assert silent.ev.demand.charge.energy_kwh == 10


@pytest.mark.parametrize(
    "changes",
    [
        {"priority": 1},
        {"enabled": "false"},
        {"energy_kwh": True},
        {"energy_kwh": 0},
        {"energy_kwh": float("nan")},
        {"depart": "25:00"},
        {"depart": "2027-01-01T07:00"},
        {"depart": 7},
        {"prio": True},
    ],
)
def test_a_bad_rule_is_refused_by_name(changes):
    with pytest.raises(InputError, match=next(iter(changes))):
        BayRules().changed(changes)


def test_rules_outlive_the_process_and_a_damaged_file_is_named_and_kept(tmp_path, caplog):
    rules = BayRules().changed({"enabled": False, "depart": "7:00", "energy_kwh": 12})
    Rulebook(tmp_path).set_rules("A", rules)
    Rulebook(tmp_path).set_rules("B", BayRules(priority=True))
    assert Rulebook(tmp_path).rules_for("A") == BayRules(False, False, 12.0, "07:00")
    (tmp_path / FILE_NAME).write_text("{")
    damaged = Rulebook(tmp_path)
    assert "is damaged" in caplog.text and damaged.rules_for("A") == BayRules()
    damaged.set_rules("A", rules)
    assert (tmp_path / f"{FILE_NAME}.damaged").read_text() == "{" and damaged.problem is None
