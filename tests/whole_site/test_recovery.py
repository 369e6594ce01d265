"""What a bay's return must not do to the others."""

from dataclasses import replace

from tests.whole_site.oracle import judge
from tests.whole_site.plan import Kind, Mishap
from tests.whole_site.play import play
from tests.whole_site.small_plans import URGENT, site, with_need


def test_a_car_that_left_during_a_crash_takes_no_neighbours_place():
    plan = site(10, [(20, 3), (100, 3)], Mishap(Kind.CRASH, 60, 240, "owner0"))
    urgent, neighbour = with_need(plan, 0, URGENT).visits
    record = play(replace(plan, visits=(replace(urgent, end_s=80), neighbour)))
    assert judge(record).breaches == {}
    assert {moment.sockets[1].drawn_amps for moment in record.moments if moment.at_s > 200} == {10}
