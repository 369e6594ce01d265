"""Who may see a charge, and what they are told of it, in virtual time."""

import tomllib
from importlib.resources import files

import pytest

from bitcharge.common.pages.language import LANGUAGES
from bitcharge.ev_client.driver import desk
from bitcharge.ev_client.driver.desk import Desk, Need, NoCar, Refusal, View, Visit
from bitcharge.ev_client.protocol.reason import Reason
from tests.ev_client.wallbox.test_lines import ROTATED, site_of
from tests.ev_client.wallbox.virtual import EPOCH_S, VirtualSite, kw


def desk_of(bay):
    at = Desk(has_wallboxes=True)
    at.add(bay.ev)
    return at


@pytest.fixture
def ask(monkeypatch):
    def visit(bay, energy_kwh=None, hours=2, phone="mine", at=None):
        now_s, answers = bay.site.now_s, []
        monkeypatch.setattr(desk, "time", type("Clock", (), {"time": lambda: now_s + EPOCH_S}))
        at = at or desk_of(bay)
        need = energy_kwh and Need(energy_kwh, now_s + EPOCH_S + 3600 * hours)
        at.ask(Visit(next(iter(at.bays)), "sign", phone, need), answers.append)
        at.see(now_s)
        assert not answers, "the keeper has not saved it yet"
        at.tick(now_s)
        return answers[0]

    return visit


def test_a_claim_outlives_a_restart_and_ends_with_its_car(ask, tmp_path):
    site = VirtualSite(kw(16))
    bay = site.bay(state=tmp_path)
    assert ask(bay, 10) == NoCar(Reason.NO_CAR)
    bay.plug_in()
    site.run(30)
    assert ask(bay) == View()
    assert ask(bay, 10).delivered_kwh > 0
    site.run(0.25)
    bay.kill_client()
    bay.start_client()
    site.run(5)
    assert ask(bay).energy_kwh == 10
    assert ask(bay, phone="other") == ask(bay, 5, phone="other") == Refusal.CLAIMED
    bay.unplug()
    bay.plug_in()
    site.run(5)
    assert ask(bay) == View()
    assert ask(bay, 20, phone="other").energy_kwh == 20
    assert ask(bay) == ask(bay, 5) == Refusal.CLAIMED


def test_a_need_can_be_changed_only_so_often(ask):
    site = VirtualSite(kw(16))
    bay = site.bay().plug_in()
    site.run(2)
    at = desk_of(bay)
    answers = [ask(bay, energy_kwh, at=at) for energy_kwh in range(1, 31)]
    assert answers[20:] == [Refusal.TOO_OFTEN] * 10 and ask(bay, at=at).energy_kwh == 20
    site.run(5)
    assert ask(bay, 7, at=at).energy_kwh == 7


@pytest.mark.parametrize("wired", [False, True])
def test_the_reason_follows_what_happens_to_the_car(ask, wired):
    site = site_of(16, ROTATED) if wired else VirtualSite(kw(16))
    mine, other = (site.box(name) if wired else site.bay() for name in "01")

    def comes_to(reason, drawing, within_s=90):
        site.until(lambda: (ask(mine).reason, mine.amps > 0) == (reason, drawing), within_s)

    mine.plug_in()
    site.run(1)
    ask(mine, 40, hours=12)
    comes_to(Reason.FASTEST, True)
    site.limit_kw = kw(10)
    comes_to(Reason.SHARING, True)
    ask(mine, 0.01)
    comes_to(Reason.MET, True)
    ask(mine, 40, hours=0.001)
    comes_to(Reason.OVERDUE, True)
    site.limit_kw = 1
    comes_to(Reason.NO_ROOM, False)
    ask(mine, 40, hours=12)
    other.plug_in()
    site.run(1)
    ask(other, 5, hours=0.5)
    site.limit_kw = kw(10)
    site.until(lambda: other.amps > 0, 400)
    comes_to(Reason.WAITING, False)
    site.limit_kw, site.station = kw(32), None
    comes_to(Reason.NO_STATION, False)
    site.start_station()
    comes_to(Reason.STARTING, False)
    other.unplug()
    comes_to(Reason.FASTEST, True, 400)
    mine.box.car._habits.battery_kwh = 0
    comes_to(Reason.FULL, False, 400)
    mine.disconnect()
    comes_to(Reason.BOX_OFFLINE, False)


def test_before_any_need_a_phone_is_told_why_there_is_no_power_and_no_figure(ask):
    site = VirtualSite(1)
    bay = site.bay().plug_in()
    site.run(5)
    assert ask(bay) == View(reason=Reason.NO_ROOM)
    empty = site.bay(flags={"keeps_zero": True})
    empty.disconnect()
    site.run(1)
    assert ask(empty) == NoCar(Reason.BOX_OFFLINE)


def test_a_box_that_waits_for_a_card_is_not_taken_for_a_full_car(ask):
    site = VirtualSite(kw(16))
    bay = site.bay(waits_for_start=True).plug_in()
    site.run(90)
    assert ask(bay, 10).reason == Reason.NOT_STARTED


def test_everything_has_words_in_every_language():
    words = tomllib.loads((files(desk.__package__) / "assets" / "words.toml").read_text("utf-8"))
    assert {*Reason, *Refusal} <= set(words)
    assert {tuple(texts) for texts in words.values()} == {LANGUAGES}
