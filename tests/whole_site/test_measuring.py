"""The tools that measure a whole site see what they claim to see."""

import pytest

from tests.whole_site.busy_site import Score
from tests.whole_site.parks import Layout, VirtualPark
from tests.whole_site.real_logs import METERED, Run, Stay, has_room, replayed


@pytest.mark.parametrize(
    ("line_amps", "lines", "fits"),
    [
        ([19, 19, 19], [0, 1, 2], True),
        ([19, 20, 19], [0, 1, 2], False),
        ([19, 20, 19], [0], True),
        ([15, 0, 0], [0], False),
        ([24, 0, 0], [1], True),
    ],
)
def test_room_is_judged_on_the_lines_that_a_car_uses(line_amps, lines, fits):
    assert has_room(METERED, line_amps, lines) == fits


def two_stays():
    return [
        Stay(bay=0, phases=3, arrival_s=0, departure_s=1800, energy_kwh=0.5),
        Stay(bay=1, phases=3, arrival_s=0, departure_s=1800, energy_kwh=0.5),
    ]


def test_a_car_that_waits_for_a_full_line_does_not_wait_beside_room():
    layout = Layout(bays=2, amps=6.5)
    live = Run(layout, two_stays(), building=None, seed=1).play()
    assert live.waiting_s > 400
    assert live.beside_room_s < 60
    ideal = replayed(layout, two_stays(), midnight_s=1_800_057_600)
    for name, value in live.figures().items():
        assert value == pytest.approx(ideal[name], abs=0.01), name


def test_cars_without_a_station_wait_beside_room():
    stay = Stay(bay=0, phases=1, arrival_s=0, departure_s=600, energy_kwh=5)
    live = Run(Layout(bays=1, amps=16), [stay], building=None, seed=1)
    live.park.site.station = None
    live.play()
    assert live.beside_room_s == live.waiting_s > 590
    assert live.beside_lasting_room_s == pytest.approx(540, abs=20)


def test_the_usable_power_is_the_lesser_of_the_room_and_the_cars_on_each_line():
    park = VirtualPark(Layout(bays=2, amps=20))
    park.plug_in(0, phases=3)
    park.plug_in(1, phases=1)
    score = Score()
    score.count(park, passed_s=1)
    assert (score.drawn_amp_s, score.usable_amp_s) == (0, 16 + 20 + 16)
