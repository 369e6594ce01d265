"""A full car is offered power now and then, in case it wants more. That costs no other a pause."""

from tests.whole_site.parks import Layout
from tests.whole_site.real_logs import Run, Stay

HOUR_S = 3600


def test_a_car_that_was_full_before_its_first_energy_takes_no_place_from_a_charging_car():
    # Past three hours, a first energy that is still lacking would come ahead of everything.
    full = Stay(bay=0, phases=3, arrival_s=0, departure_s=12 * HOUR_S, energy_kwh=0.5)
    other = Stay(bay=1, phases=3, arrival_s=900, departure_s=4 * HOUR_S, energy_kwh=40)
    Run(Layout(bays=2, amps=10, lease_s=300), [full, other], building=None, seed=1).play()
    assert full.delivered_kwh == 0.5
    assert other.starts == 1
