"""What a box does by itself is excused as far as the manual goes, and no further."""

from dataclasses import replace

from bitcharge.ev_client.wallbox.connector import phases
from tests.whole_site.oracle import judge
from tests.whole_site.oracle.verdict import Check
from tests.whole_site.plan import Kind, Mishap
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
