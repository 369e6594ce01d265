"""What is booked for a car on a grid with no neutral covers what it draws, beside any others."""

import random
from functools import reduce
from itertools import permutations

import pytest

from bitcharge.common.site.loads import LINES, SHAPES, line_w, plus
from bitcharge.common.site.site_file import parse_site
from tests.no_neutral import line_amps, site_text, watts_per_amp

WIRINGS = [" ".join(lines) for count in (2, 3) for lines in permutations(LINES, count)]
SITE = parse_site(site_text(63, [*WIRINGS, ""]).encode(), "site.toml")
*BAYS, UNKNOWN = SITE.bays.values()


def booked(bay, phases, amps):
    return bay.shape(phases).load(bay.power_w(amps, phases))


def booked_amps(loads):
    total = reduce(plus, loads)
    return [line_w(total, line) / SITE.voltage_v for line in range(3)]


def random_cars(draw):
    for _ in range(draw.randint(1, 4)):
        wiring, bay = draw.choice(list(zip(WIRINGS, BAYS, strict=True)))
        yield bay, (wiring, draw.randint(1, bay.phases), draw.randint(6, 32))


def test_measured_cars_are_booked_at_their_true_currents_and_power():
    draw = random.Random(1)
    for _ in range(300):
        bays, cars = zip(*random_cars(draw), strict=True)
        loads = [booked(bay, *car[1:]) for bay, car in zip(bays, cars, strict=True)]
        assert booked_amps(loads) == pytest.approx(line_amps(cars), abs=0.05)
        true_w = [amps * watts_per_amp(phases) for _, phases, amps in cars]
        assert [load[0] for load in loads] == pytest.approx(true_w, abs=5)


def test_what_is_not_known_of_a_car_or_its_rotation_is_never_booked_too_low():
    draw = random.Random(2)
    for _ in range(2000):
        bays, cars = zip(*random_cars(draw), strict=True)
        loads = []
        for bay, (_, phases, amps) in zip(bays, cars, strict=True):
            believed = draw.choice([bay, UNKNOWN]) if bay.phases == 3 else bay
            loads.append(booked(believed, draw.choice([phases, None]), amps))
            assert loads[-1][0] > amps * watts_per_amp(phases) - 5
        for booked_a, true_a in zip(booked_amps(loads), line_amps(cars), strict=True):
            assert booked_a > true_a - 0.05


@pytest.mark.parametrize("phases", [1, 3])
def test_a_car_at_the_current_of_the_limit_fits_it(phases):
    for amps in range(6, 64):
        load = booked(BAYS[-1], phases, amps)
        assert max(line_w(load, line) for line in range(3)) <= SITE.watts(amps)


def test_a_pin_and_its_car_convert_both_ways():
    for shape in SITE.shape_order:
        assert all(shape.pin_w(shape.power_w(pin_w)) == pin_w for pin_w in range(0, 5000, 7))


def test_each_shape_keeps_its_place_in_a_call():
    assert [shape.name for shape in SITE.shape_order] == list(SHAPES)


def test_a_bay_is_described_unlike_any_with_a_neutral():
    for top in ("voltage = 230", f"voltage = {SITE.voltage_v}"):
        site = parse_site(site_text(63, [*WIRINGS, ""], top).encode(), "site.toml")
        described = {bay.description for bay in site.bays.values()}
        assert described.isdisjoint(bay.description for bay in SITE.bays.values())
