"""The estimate of the building's load, from readings and the cars' sums."""

from bitcharge.station.limits.meter.building import FALL_AFTER_S, Building
from bitcharge.station.limits.meter.cars import Cars
from bitcharge.station.protocol.status import Use

LIMIT_W = 20_000
BUILDING_W = 1000
CAR_W = 4000


def test_a_car_that_is_heard_again_between_two_readings_is_not_taken_for_the_building():
    cars = Cars()
    building = Building(cars, step_w=100)
    heard = Use(CAR_W, CAR_W)
    unheard = Use(0, CAR_W, unmetered_w=CAR_W)
    for now_s in range(60):
        cars.sample(heard if now_s < 30 else unheard, now_s)
        building.take_reading(BUILDING_W + CAR_W, LIMIT_W, now_s)
        building.advance(LIMIT_W, FALL_AFTER_S, now_s)
    cars.sample(heard, 59.5)
    building.advance(LIMIT_W, FALL_AFTER_S, 59.5)
    assert building.load_w == BUILDING_W
