"""What a box does by itself is excused as far as the manual goes, and no further."""

from dataclasses import replace

from bitcharge.ev_client.wallbox.box.watts import WattSpread
from bitcharge.ev_client.wallbox.connector import phases
from tests.whole_site.oracle import judge
from tests.whole_site.oracle.verdict import Check
from tests.whole_site.plan import Kind, Mishap, Visit
from tests.whole_site.play import play
from tests.whole_site.small_plans import site, with_habits

A_CAR_BESIDE_A_LOST_BAY = site(
    32, [(20, 1), None], Mishap(Kind.BOX_OFFLINE, 25, 100, "box1"), end_s=120
)


def test_a_pause_to_switch_phases_is_excused_only_at_a_box_that_makes_them():
    record = play(with_habits(A_CAR_BESIDE_A_LOST_BAY, switch_pause_s=10))
    assert not judge(record).breaches
    assert Check.LOST_BAY in judge(replace(record, plan=A_CAR_BESIDE_A_LOST_BAY)).breaches


def test_a_second_pause_to_switch_phases_is_not_excused(monkeypatch):
    monkeypatch.setattr(phases, "SWITCH_FOLLOWS", 0)
    monkeypatch.setattr(phases.Phases, "stop_stating", lambda _: None)
    record = play(with_habits(A_CAR_BESIDE_A_LOST_BAY, switch_pause_s=10))
    assert Check.LOST_BAY in judge(record).breaches


def test_only_the_first_overload_by_a_box_that_pools_its_watts_is_excused(monkeypatch):
    plan = with_habits(site(10, [None], end_s=150), pools_watts=True, unit="W")
    car = {"car_phases": 1}
    plan = replace(plan, visits=(Visit("B0", 20, 80, car), Visit("B0", 100, 3600, car)))
    record = play(plan)
    assert max(moment.sockets[0].drawn_amps for moment in record.moments) == 16
    assert not judge(record).breaches

    monkeypatch.setattr(WattSpread, "phases", lambda _, told: told)
    assert 100 < judge(play(plan)).breaches[Check.LIMIT].at_s < 110


def test_a_box_that_clears_too_much_is_excused_only_while_it_is_set_up():
    plan = site(10, [(20, 3)], Mishap(Kind.CRASH, 40, 110, "owner0"), end_s=160)
    record = play(with_habits(plan, clears_all=True, reply_delay_s=0.5))
    assert not judge(record).breaches
    assert Check.LIMIT in judge(replace(record, plan=plan)).breaches
    assert Check.LIMIT in judge(replace(record, mishaps=[])).breaches
