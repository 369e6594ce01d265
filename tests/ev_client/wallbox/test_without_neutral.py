"""Wallboxes on a grid with no neutral: no line is over, and the cars use the room."""

import pytest

from bitcharge.common.site.site_file import parse_site
from bitcharge.coordinator.wallbox_simulator.habits import Meter, Ocpp, Unit
from bitcharge.ev_client.wallbox.connector.phases import PinUse
from bitcharge.ev_client.wallbox.connector.readings import MeterReader
from bitcharge.ev_client.wallbox.events import CURRENT, POWER
from bitcharge.ev_client.wallbox.settings import Rating
from tests.ev_client.wallbox.virtual import FOLLOW_S, VirtualSite
from tests.no_neutral import ROTATED, VOLTAGE_V, line_amps, phasors, site_text


class Grid(VirtualSite):
    """Its boxes stand on 3 x 230 V, whatever its site file says."""

    def __init__(self, amps, wirings, min_peers=1, seed=1, true_wirings=None, **text):
        wiring = site_text(amps, wirings, **text)
        super().__init__(1000, lease_s=60, min_peers=min_peers, seed=seed, wiring=wiring)
        self._wirings = true_wirings or wirings

    def add(self, *phases, wishes=None, **habits):
        """A box for each of the next bays, with a car of so many phases ready to come."""
        added = []
        for car_phases in phases:
            box_id = str(len(self.bays))
            added.append(self.box(box_id, wishes, car_phases=car_phases, neutral=False, **habits))
        return added

    def add_box(self, client, box, bays):
        box.habits.voltage_v = VOLTAGE_V
        box.connectors[1].habits.voltage_v = VOLTAGE_V
        return super().add_box(client, box, bays)

    def cars(self):
        cars = zip(self._wirings, (bay.box.car for bay in self.bays), strict=False)
        return [(wiring, car.phases, car.amps) for wiring, car in cars if car]

    def currents(self):
        return {("main", line): current for line, current in phasors(self.cars()).items()}

    @property
    def amps(self):
        return [bay.amps for bay in self.bays]


def plug_in(bays):
    return [bay.plug_in() for bay in bays]


HABITS = [
    {},
    {"meters_n": True},
    {"unit": Unit.WATTS},
    {"ocpp": Ocpp.V201, "meter_lag_s": 4},
]


@pytest.mark.parametrize("habits", HABITS, ids=str)
def test_one_phase_cars_at_rotated_bays_get_what_the_phasor_sum_leaves(habits):
    site = Grid(20, ROTATED)
    plug_in(site.add(1, 1, 1, **habits))
    site.run(200)
    assert min(site.amps) >= 10 and sum(site.amps) >= 33 and site.fullest <= 1


def test_one_phase_cars_that_come_one_by_one_stop_no_other():
    site = Grid(18, ROTATED)
    for bay in site.add(1, 1, 1):
        bay.plug_in()
        site.run(60)
    assert site.amps == [10, 10, 10] and site.fullest <= 1
    assert [bay.stops for bay in site.bays] == [0, 0, 0]


@pytest.mark.parametrize("habits", HABITS, ids=str)
@pytest.mark.parametrize(("phases", "amps"), [(1, 16), (2, 9), (3, 16)])
def test_a_lone_car_fills_its_fullest_line(phases, amps, habits):
    site = Grid(16, ROTATED[1:2])
    plug_in(site.add(phases, **habits))
    site.run(120)
    assert site.amps == [amps] and site.bays[0].stops == 0 and site.fullest <= 1


@pytest.mark.parametrize(
    ("phases", "meters_n", "amps"), [(1, False, 16), (3, True, 16), (1, True, 9), (3, False, 9)]
)
def test_currents_alone_measure_a_car_only_where_no_other_shows_the_same(phases, meters_n, amps):
    site = Grid(16, ROTATED[:1])
    plug_in(site.add(phases, meter=Meter.CURRENT, meters_n=meters_n))
    site.run(90)
    assert site.amps == [amps] and site.fullest <= 1


@pytest.mark.parametrize("meters_n", [False, True])
@pytest.mark.parametrize("first_line", [1, 2])
@pytest.mark.parametrize("phases", [1, 2, 3])
def test_a_box_that_names_the_lines_as_the_grid_does_overloads_none(phases, first_line, meters_n):
    site = Grid(16, [ROTATED[first_line]])
    plug_in(site.add(phases, first_line=first_line, meters_n=meters_n))
    site.run(60)
    assert site.amps[0] >= 9 and site.fullest <= 1


@pytest.mark.parametrize("true_voltage_v", [207, 253])
def test_a_two_phase_car_never_passes_for_a_three_phase_one(true_voltage_v):
    site = Grid(16, ROTATED[:1])
    (bay,) = site.add(2)
    bay.box.connectors[1].habits.voltage_v = true_voltage_v
    bay.plug_in()
    site.run(90)
    assert site.amps == [9] and site.fullest <= 1


def test_a_box_that_pools_its_watts_is_found_out_and_then_keeps_every_car_within_the_lines():
    site = Grid(16, ROTATED[:1])
    (bay,) = plug_in(site.add(1, unit=Unit.WATTS, pools_watts=True))
    site.run(120)
    assert bay.amps == 16
    site.fullest = 0.0
    for phases, amps in ((1, 16), (2, 9), (3, 16)):
        bay.unplug()
        site.run(20)
        bay.box.connectors[1].habits.car_phases = phases
        bay.habits.car_phases = phases
        bay.plug_in()
        site.run(120)
        assert bay.amps == pytest.approx(amps, abs=0.1) and site.fullest <= 1


def test_a_new_car_is_measured_although_the_others_leave_it_too_little():
    site = Grid(16, ROTATED)
    *first, last = site.add(1, 1, 1)
    plug_in(first)
    site.until(lambda: site.amps == [9, 9, 0], 120)
    last.plug_in()
    site.until(lambda: last.state.pins.phases == 1, 120)
    assert last.amps >= 6 and site.fullest <= 1


@pytest.mark.parametrize("top", ["voltage = 230", "voltage = 133", "voltage = 132.791"])
def test_a_client_whose_file_lacks_the_key_gets_no_more_than_its_fallback(top):
    """A client of an earlier release cannot read the key, and so has such a file."""
    site = Grid(20, ROTATED[:2], bay="fallback_amps = 6")
    plug_in(site.add(1))
    stations_site = site.wiring
    text = site_text(20, ROTATED[:2], top, bay="fallback_amps = 6")
    site.wiring = parse_site(text.encode(), "old.toml")
    (old,) = plug_in(site.add(2))
    site.wiring = stations_site
    site.run(200)
    assert site.amps[0] >= 6 and old.amps <= 6 and site.fullest <= 1


@pytest.mark.parametrize("unit", [Unit.AMPS, Unit.WATTS])
def test_bays_on_two_lines_are_served_without_being_measured(unit):
    site = Grid(16, ["L1 L2", "L2-L3"])
    first, second = site.add(1, 1, unit=unit, meter=Meter.NONE)
    first.plug_in()
    site.until(lambda: first.amps == 16, 20)
    second.plug_in()
    site.run(60)
    assert sum(site.amps) == 18 and site.fullest <= 1


@pytest.mark.parametrize("meter", [Meter.POWER, Meter.ENERGY, Meter.NONE])
@pytest.mark.parametrize("phases", [1, 2, 3])
def test_a_car_that_is_never_measured_is_held_as_a_two_phase_car(phases, meter, caplog):
    site = Grid(20, ROTATED[:1])
    plug_in(site.add(phases, meter=meter))
    site.run(300)
    assert site.amps == [11] and site.fullest <= 1 and "fault" not in caplog.text


@pytest.mark.parametrize("known", [True, False])
def test_a_mix_of_cars_all_charge_and_fill_a_line(known):
    wirings = [*ROTATED, "L3 L2 L1"]
    site = Grid(50, wirings if known else [""] * 4, true_wirings=wirings)
    plug_in(site.add(3, 1, 2, 1))
    site.run(200)
    assert min(site.amps) >= 6 and (0.9 if known else 0.6) < site.fullest_now()
    assert site.fullest <= 1


def test_a_three_phase_car_that_goes_on_with_two_after_a_pause_is_measured_anew():
    site = Grid(16, ROTATED[:1])
    (bay,) = plug_in(site.add(3, wishes={"dwell_s": 0}))
    site.until(lambda: bay.amps == 16, 90)
    site.limit_kw = 0
    site.run(FOLLOW_S + 5)
    bay.box.connectors[1].habits.car_phases = 2
    site.limit_kw = 1000
    site.run(100)
    assert bay.amps == 9 and site.fullest <= 1


def test_a_limit_in_kw_counts_each_car_at_its_true_power():
    site = Grid(63, ROTATED[:2], main="kw = 7")
    plug_in(site.add(1, 3))
    site.run(150)
    assert site.grid_kw > 6.5 and site.peak_kw() <= 7


def test_a_limit_on_imbalance_holds_one_phase_cars_and_no_three_phase_car():
    site = Grid(63, [ROTATED[0]] * 3, main="imbalance_amps = 20")
    plug_in(site.add(3, 1, 1))
    for _ in range(400):
        site.run(0.5)
        amps = line_amps(site.cars())
        assert max(amps) - min(amps) <= 20
    assert site.amps[0] == 16 and sum(site.amps[1:]) >= 19


def test_line_meters_leave_the_cars_what_the_building_does():
    urls = [f"mqtt://localhost/{line}" for line in range(3)]
    site = Grid(32, ROTATED, main=f"meter = {urls}")
    site.building_amps = {"L1": 12, "L2": 12, "L3": 12}
    plug_in(site.add(1, 1, 1))
    site.run(200)
    for _ in range(100):
        site.run(1)
        assert max(site._true_readings()) <= 32
    assert sum(site.amps) >= 30


def test_fallbacks_keep_the_lines_when_the_station_is_gone():
    site = Grid(26, ROTATED, bay="fallback_amps = 6")
    plug_in(site.add(1, 2, 3, unit=Unit.WATTS))
    site.run(100)
    site.station = None
    site.run(300)
    assert site.amps == [6, 6, 6] and site.fullest <= 1


def test_equal_shares_keep_the_lines():
    site = Grid(40, ROTATED, min_peers=5)
    plug_in(site.add(1, 2, 3))
    site.run(200)
    assert min(site.amps) >= 7 and site.fullest <= 1
    assert [bay.stops for bay in site.bays] == [0, 0, 0]


@pytest.mark.parametrize("phases", [1, 3])
def test_without_the_key_no_line_is_freed_and_the_log_says_why(phases, caplog):
    site = Grid(20, ROTATED, top="voltage = 133")
    plug_in(site.add(phases, phases, phases))
    site.run(300)
    assert min(site.amps) >= 6 and sum(site.amps) <= 20 and site.fullest <= 1
    assert "neutral = false" in caplog.text


@pytest.mark.parametrize("true_voltage_v", [190, 265])
def test_power_that_is_a_little_off_its_currents_frees_lines_as_ever(true_voltage_v, caplog):
    site = VirtualSite(1000, lease_s=60, wiring=site_text(16, ROTATED, top=""))
    bays = [site.box(str(number), car_phases=1) for number in range(3)]
    for bay in bays:
        bay.box.connectors[1].habits.voltage_v = true_voltage_v
        bay.plug_in()
    site.run(150)
    assert min(bay.amps for bay in bays) >= 15 and "neutral" not in caplog.text


@pytest.mark.parametrize(("odd_readings", "pins"), [(1, 1), (2, None)])
def test_lines_are_taken_back_once_two_readings_in_a_row_are_unexplained(odd_readings, pins):
    rating = Rating(3, 230, 16, follow_s=12, by_pin=True)
    meter = MeterReader(rating)
    use = PinUse(rating)
    for number, power_w in enumerate([2300, 2300, *[4000] * odd_readings]):
        values = {POWER: {"": power_w}, CURRENT: {"L1": 10, "L2": 0, "L3": 0}}
        use.observe(meter.read(values, 15 * number, 3), None)
    assert use.count == pins
