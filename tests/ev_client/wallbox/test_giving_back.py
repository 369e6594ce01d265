"""A car that draws less than it is offered gives the rest back, and gets it again."""

import pytest

from bitcharge.coordinator.wallbox_simulator.habits import Meter, Unit
from bitcharge.station.protocol.status import status_of
from tests.ev_client.wallbox.virtual import EPOCH_S, FOLLOW_S, VirtualSite, kw


def two_cars(limit_amps, max_amps=32, **habits):
    site = VirtualSite(kw(limit_amps))
    modest, hungry = site.bay(max_amps, **habits), site.bay(32)
    return site, modest.plug_in(), hungry.plug_in()


@pytest.mark.parametrize("meter", [Meter.FULL, Meter.POWER, Meter.CURRENT, Meter.ENERGY])
def test_a_car_limited_by_its_cable_gives_back_the_rest_until_it_wants_more(meter):
    site, modest, hungry = two_cars(32, car_amps=10, meter=meter)
    site.until(lambda: hungry.amps >= 19, 100)
    site.run(120)
    assert modest.amps == 10 and hungry.amps >= 19
    modest.habits.car_amps = 32
    site.until(lambda: modest.amps >= 15, 90)
    assert site.peak_kw() <= kw(32)


def test_a_tapering_car_gives_back_step_by_step_and_all_when_full():
    site, modest, hungry = two_cars(32, max_amps=16, battery_kwh=1)
    site.until(lambda: hungry.amps >= 25, 500)
    assert modest.amps > 0
    site.until(lambda: modest.amps == 0, 200)
    site.until(lambda: hungry.amps == 32, 2 * FOLLOW_S + 5)
    assert site.peak_kw() <= kw(32) and modest.stops == 1


@pytest.mark.parametrize("meter", [Meter.FULL, Meter.NONE])
def test_a_full_car_that_wants_power_again_gets_it(meter):
    site, modest, hungry = two_cars(32, battery_kwh=0, meter=meter)
    site.until(lambda: hungry.amps == 32, 60)
    modest.habits.battery_kwh = None
    site.until(lambda: modest.amps >= 15, 8 * FOLLOW_S)
    assert site.peak_kw() <= kw(32)


@pytest.mark.parametrize(
    "habits",
    [{}, {"meter": Meter.POWER}, {"unit": Unit.WATTS}, {"meter": Meter.POWER, "max_amps": 32}],
    ids=str,
)
def test_a_single_phase_car_keeps_its_current_and_gives_back_the_other_phases(habits):
    site, modest, hungry = two_cars(32, **{"max_amps": 16, **habits}, car_phases=1, car_amps=16)
    site.run(200)
    stops = modest.stops
    site.run(100)
    assert modest.amps == 16 and hungry.amps >= 25
    assert stops == modest.stops == 0 and site.peak_kw() <= kw(32)


def test_a_car_that_brings_in_its_other_phases_is_counted_in_full_again():
    site, modest, _ = two_cars(32, max_amps=16, car_phases=1)
    site.run(90)
    modest.habits.car_phases = 3
    site.run(1)
    site.until(lambda: site.grid_kw <= kw(32), 10)
    since_s = site.now_s
    site.run(60)
    assert site.peak_kw(since_s) <= kw(32) and modest.amps >= 15


@pytest.mark.parametrize("habits", [{}, {"car_amps": 8}, {"car_phases": 1}], ids=str)
def test_the_energy_that_the_car_takes_counts_against_the_need(habits):
    site = VirtualSite(22)
    need = {"energy_kwh": 0.4, "depart_s": EPOCH_S + site.now_s + 7200}
    bay = site.bay(wishes=need, **habits).plug_in()
    site.until(lambda: bay.stops, 500)
    assert bay.box.car.charged_kwh == pytest.approx(0.4, abs=0.025)


def test_unplugging_frees_the_share_at_once_and_the_bay_stays_as_cover():
    site, leaving, staying = two_cars(32)
    site.run(30)
    leaving.unplug()
    site.until(lambda: staying.box.offered_amps == 32, 2)
    assert status_of(site.station, site.now_s).evs == 2
    leaving.plug_in()
    site.until(lambda: leaving.amps >= 15, FOLLOW_S + 5)
    assert site.peak_kw() <= kw(32)
