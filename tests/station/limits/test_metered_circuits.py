"""What meters leave of a circuit's limits, with cars that draw all that is left to them."""

import cmath
import math

import pytest

from bitcharge.common.process.notices import BURST, REPEAT_S
from bitcharge.common.site.loads import LINES, TOTAL, UNEVEN
from bitcharge.common.site.site_file import parse_site
from bitcharge.common.site.wiring import CAPACITY, Limit
from bitcharge.errors import InputError
from bitcharge.station.limits.meter import MeterSettings, metered_circuits
from bitcharge.station.limits.present import PresentLimits
from bitcharge.station.limits.source import LimitSource
from bitcharge.station.protocol.status import Use

URL = "mqtt://localhost/t?"


class Board:
    """One circuit, with one-phase cars on each line. Everything is in amps at 230 V."""

    def __init__(self, limits="amps = 32", options="", meters=3, **settings):
        urls = f"meter = {[URL + options] * meters}"
        text = f"[circuits.main]\n{limits}\n{urls}\n[bays]\nA = {{ circuit = 'main' }}"
        site = parse_site(text.encode(), "site.toml")
        self.stated = PresentLimits(site.limits)
        circuits = metered_circuits(MeterSettings(**settings), site, self.use_of)
        self.source, self.meters = LimitSource({}, [self], circuits), circuits[0].meters
        self.building, self.wanted, self.cars = [0, 0, 0], [0, 0, 0], [0, 0, 0]
        self.shows = lambda line, amps: amps
        self.use = None
        """What the station says of every limit, in place of the cars' true draw."""
        self.now_s = self.peak_amps = 0

    def read(self, now_s):
        return self.stated

    def use_of(self, limit):
        if self.use is not None:
            return self.use
        amps = sum(self.cars) if limit.part == TOTAL else self.cars[LINES.index(limit.part[-2:])]
        return Use(round(230 * amps), round(230 * amps))

    def left(self, parts=LINES):
        return [round(self.limits[Limit("main", part)] / 230, 1) for part in parts]

    def run(self, seconds=30):
        for _ in range(seconds):
            self.now_s += 1
            lines = [own + cars for own, cars in zip(self.building, self.cars, strict=True)]
            self.peak_amps = max(self.peak_amps, *lines)
            for line, meter in enumerate(self.meters):
                amps = self.shows(line, lines[line] if len(self.meters) > 1 else sum(lines))
                if amps is not None:
                    meter.deliver(230 * amps)
            self.limits, self.faults = self.source.read(self.now_s)
            if any(self.wanted):
                self.cars = list(map(min, self.wanted, self.left()))
        return self


def test_each_line_loses_its_own_load_and_the_total_all_three():
    board = Board("amps = [32, 32, 25]\nkw = 20")
    board.building, board.wanted = [9, 20, 0], [32, 32, 32]
    assert board.run(120).left() == [23, 12, 25] == board.cars
    assert board.limits[Limit("main", TOTAL)] == 20_000 - 29 * 230
    assert (board.peak_amps, board.faults) == (32, ())
    board.building = [9, 2, 20]
    assert board.run(2).left() == [23, 12, 5]
    assert board.run().left() == [23, 30, 5]


def test_meters_that_do_not_see_the_cars_are_taken_as_they_are():
    board = Board(options="cars=excluded")
    board.building, board.wanted = [10, 0, 40], [32, 32, 32]
    board.shows = lambda line, _: board.building[line]
    assert (board.run(120).left(), board.faults) == ([22, 32, 0], ())


def test_one_lost_meter_brings_the_fallback_on_its_line_and_the_total():
    board = Board("amps = 32\nkw = 20", fallback_kw=4.14, timeout_s=5).run(5)
    board.shows = lambda line, amps: None if line == 1 else amps
    assert board.run().left() == [32, 6, 32]
    assert board.limits[Limit("main", TOTAL)] == 4140
    (fault,) = board.faults
    assert "main L2" in fault and "falling back to 6 A" in fault


@pytest.mark.parametrize("shows", [abs, float], ids=["unsigned", "signed"])
def test_export_on_a_line_is_not_counted_unless_asked_for(shows):
    board = Board()
    board.building, board.wanted = [-10, -10, 0], [63, 0, 0]
    board.shows = lambda _, amps: shows(amps)
    assert (board.run(120).left(), board.faults) == ([32, 22, 32], ())


@pytest.mark.parametrize("shows", [abs, float], ids=["unsigned", "signed"])
def test_export_that_is_counted_never_puts_a_line_over(shows):
    board = Board(options="export=counted")
    board.building, board.wanted = [-10, 0, 0], [63, 0, 0]
    board.shows = lambda _, amps: shows(amps)
    assert (board.run(120).left(), board.peak_amps) == ([42, 32, 32], 32)


@pytest.mark.parametrize("export_amps", range(1, 25, 3))
def test_unsigned_amps_that_fall_as_the_cars_start_are_believed(export_amps):
    board = Board()
    board.building = [-export_amps, 0, 0]
    board.shows = lambda _, amps: abs(amps) + board.now_s % 2 / 10
    board.run().wanted = [16, 0, 0]
    assert all(not board.run(1).faults for _ in range(120)) and board.cars[0] == 16


def test_a_clamp_that_is_on_backwards_does_no_harm():
    board = Board()
    board.building, board.wanted = [10, 10, 10], [63, 63, 63]
    board.shows = lambda _, amps: -amps
    assert (board.run(120).left(), board.peak_amps) == ([22, 22, 22], 32)


def test_a_car_on_another_line_than_its_bay_s_wiring_says_brings_the_fallback():
    board = Board().run(5)
    board.wanted = [16, 0, 0]
    board.shows = lambda line, _: 5 + board.now_s % 2 / 10 + (line == 1) * board.cars[0]
    assert board.run(120).left()[0] == 0
    assert "main L1" in board.faults[0] and "wiring" in board.faults[0]


def test_the_building_s_imbalance_leaves_less_for_one_phase_cars():
    board = Board("amps = 63\nimbalance_amps = 20")
    board.building = [18, 10, 40]
    assert board.run().left(UNEVEN) == [12, 20, -10]


@pytest.mark.parametrize(
    ("options", "building", "left"),
    [("", 10, 22), ("lines=even", 30, 22), ("", -10, 32), ("lines=even", -30, 32)],
)
def test_a_total_counts_on_every_line_and_its_export_on_none(options, building, left):
    board = Board("amps = 32\nkw = 11.5", options, meters=1)
    board.building = [building, 0, 0]
    assert board.run().left() == [left] * 3
    assert board.limits[Limit("main", TOTAL)] == 11_500 - 230 * building


def test_a_circuit_with_only_kw_can_be_metered_on_its_lines():
    board = Board("kw = 11.5")
    board.building = [10, 5, 5]
    assert board.run().limits[Limit("main", TOTAL)] == 6900


def test_the_flag_s_meter_needs_no_capacity_beside_a_site_file():
    board = Board(meters=0, url=URL)
    board.building = [10, 0, 0]
    assert board.run().limits[CAPACITY] == 3 * 32 * 230 - 2300


def test_surplus_only_needs_a_total():
    board = Board(meters=1, surplus_only=True)
    board.building = [-10, -5, -5]
    assert board.run().limits[Limit("main", TOTAL)] == 4600
    with pytest.raises(InputError, match="total watts"):
        Board(surplus_only=True)
    with pytest.raises(InputError, match="need --meter"):
        Board(meters=0, fallback_kw=4)


def test_a_change_or_fault_of_the_stated_limit_passes_straight_through():
    board = Board()
    board.building = [2, 2, 2]
    board.run().stated = PresentLimits(dict.fromkeys(board.stated.limits, 2300), ("it is gone",))
    assert (board.run(1).left(), board.faults) == ([8, 8, 8], ("it is gone",))


def test_the_building_is_blamed_only_for_what_a_usable_meter_shows():
    board = Board(timeout_s=5)
    board.building = [9, 0.2, 5]
    board.wanted = [32, 32, 32]
    board.run()
    assert board.source.building == {Limit("main", "L1"): 9 * 230, Limit("main", "L3"): 5 * 230}
    board.shows = lambda line, amps: None if line == 0 else amps
    assert list(board.run().source.building) == [Limit("main", "L3")]


def test_the_building_is_not_blamed_for_a_car_that_no_report_shows():
    board = Board()
    board.building = [9, 0, 0]
    board.run()
    board.use = Use(0, 9 * 230, unmetered_w=9 * 230)
    assert board.run().source.building == {}


def test_a_problem_that_keeps_changing_its_words_does_not_fill_the_log(caplog):
    caplog.set_level("INFO", "bitcharge")
    board = Board(meters=1)
    board.shows = lambda *_: board.meters[0].complain(f"{board.now_s} is not a power")
    board.run(600)
    assert len(caplog.messages) <= 1 + BURST + 600 / REPEAT_S


def test_export_that_is_taken_for_load_is_named_with_its_remedy(caplog):
    caplog.set_level("INFO", "bitcharge")
    board = Board("amps = 18")
    board.building = [-12, -0.2, 3]
    assert (board.run(600).left()[0], board.faults) == (6, ())
    [hint] = board.source.hints
    assert "main L1" in hint and "export=counted" in hint
    assert [line for line in caplog.messages if "export" in line] == [hint]
    board.building = [2, 0, 3]
    assert board.run(60).source.hints == ()


def test_export_that_is_counted_needs_no_hint():
    board = Board(options="export=counted")
    board.building = [-12, 0, 0]
    assert board.run().source.hints == ()


@pytest.mark.parametrize("unit", ["A", "W"])
def test_a_car_between_two_lines_hides_none_of_the_building(unit):
    board = Board("amps = 63\nkw = 40", f"unit={unit}")
    car_amps = cmath.rect(32, math.radians(30))
    board.use = Use(230 * 32, 230 * 32, across_w=round(230 * car_amps.imag))
    line_amps = car_amps + 20
    board.shows = lambda line, amps: abs(line_amps) if unit == "A" else line_amps.real
    assert board.run().left() == pytest.approx([43] * 3, abs=0.21)
    assert board.limits[Limit("main", TOTAL)] <= 40_000 - 3 * 20 * 230
