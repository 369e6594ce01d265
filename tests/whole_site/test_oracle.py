"""Each check of the oracle passes the product, and catches it with a safeguard broken."""

import subprocess
import sys
from dataclasses import replace
from functools import cache
from pathlib import Path

import pytest

from bitcharge.common.wire import masking
from bitcharge.common.wire.binding import Cause
from bitcharge.common.wire.tally import pack
from bitcharge.ev_client.bidding import need, strategy
from bitcharge.ev_client.protocol import lease
from bitcharge.ev_client.protocol.ev import Ev
from bitcharge.ev_client.protocol.hookup import OnCircuit
from bitcharge.ev_client.protocol.peers import Peers
from bitcharge.ev_client.protocol.trial import Trial
from bitcharge.ev_client.state.keeper import KeptBay
from bitcharge.ev_client.wallbox.billing.backlog import Backlog
from bitcharge.ev_client.wallbox.billing.delivery import Delivery
from bitcharge.ev_client.wallbox.billing.sessions import BilledSession
from bitcharge.ev_client.wallbox.connector.offers import Offers
from bitcharge.station.limits.grid.limit import GridLimit
from bitcharge.station.limits.meter.building import Building
from bitcharge.station.limits.meter.cars import Cars
from bitcharge.station.limits.meter.source import Meter
from bitcharge.station.protocol import binding, cut
from bitcharge.station.protocol.station import Station
from tests.whole_site import small_plans as plans
from tests.whole_site.oracle import judge
from tests.whole_site.oracle.verdict import Check
from tests.whole_site.play import play


def wrap(monkeypatch, owner, name, wrapper):
    """`wrapper` gets the real function, and then its arguments."""
    real = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments: wrapper(real, *arguments))


def ignore_the_owners_rules(monkeypatch):
    monkeypatch.setattr("bitcharge.ev_client.protocol.demand.Demand.set_rules", lambda *_: None)


def forget_a_running_session_in_a_crash(monkeypatch):
    monkeypatch.setattr("bitcharge.ev_client.state.archive.Archive.left_over", lambda *_: [])


def raise_before_the_lowered_car_has_followed(monkeypatch):
    wrap(monkeypatch, Offers, "_since", lambda since, offers, at_s: since(offers, at_s + 12))
    monkeypatch.setattr("bitcharge.ev_client.wallbox.connector.load.exceeds", lambda *_: False)


def miss_a_rise_of_the_building(monkeypatch):
    monkeypatch.setattr(Building, "_rise_to", lambda building, load_w: None)


def ignore_the_grid_operator(monkeypatch):
    monkeypatch.setattr(GridLimit, "follow_order", lambda *_: None)


def free_the_imbalance_before_the_car_has_followed(monkeypatch):
    monkeypatch.setattr(OnCircuit, "at_most", lambda own, pins_w, _: pack(own.bay.load(pins_w)))


def take_a_lost_car_for_the_building(monkeypatch):
    def blind(sample, cars, use, *rest):
        granted_w = use.granted_w and use.granted_w - use.reserved_w
        unmetered_w = use.unmetered_w - use.reserved_w
        sample(
            cars, use._replace(granted_w=granted_w, unmetered_w=unmetered_w, reserved_w=0), *rest
        )

    wrap(monkeypatch, Cars, "sample", blind)


def stretch_the_lease(monkeypatch):
    monkeypatch.setattr(lease, "LEASE_PART", 10)


def double_the_fallback(monkeypatch):
    def double(fall_back, own, power_w, now_s):
        fall_back(own, 2 * power_w, now_s)

    wrap(monkeypatch, lease.Lease, "fall_back", double)


def leave_the_masks_off(monkeypatch):
    monkeypatch.setattr(masking.Masker, "_masks_of", lambda *_: [0] * masking.BLOCK_ROUNDS)


def report_into_any_roster(monkeypatch):
    wrap(monkeypatch, Peers, "__init__", lambda init, peers, least, trust: init(peers, 1, trust))
    wrap(
        monkeypatch,
        Station,
        "__init__",
        lambda init, station, settings, *rest: init(station, replace(settings, min_peers=1), *rest),
    )


def join_anew_for_each_car(monkeypatch):
    def rejoin(tick, ev, now_s):
        had_car = ev.plugged
        replies = tick(ev, now_s)
        if ev.plugged and not had_car:
            ev._session = None
        return replies

    wrap(monkeypatch, Ev, "tick", rejoin)


def keep_a_lease_only_with_a_car(monkeypatch):
    def forgetful(resume, bay, record, *rest):
        resume(bay, {key: value for key, value in record.items() if key != "empty_lease"}, *rest)

    wrap(monkeypatch, KeptBay, "resume", forgetful)


def never_press_in_to_be_measured(monkeypatch):
    monkeypatch.setattr(Trial, "_has_waited_enough", lambda *_: False)


def forget_the_grant_in_a_crash(monkeypatch):
    def doubtful(resume, bay, record, complete, now_s):
        resume(bay, record, False, now_s)

    wrap(monkeypatch, KeptBay, "resume", doubtful)


def take_returning_cars_for_the_building(monkeypatch):
    def hasty(advance, meter, rated_w, aim_w, most_w, use, now_s):
        advance(meter, rated_w, aim_w, most_w, use._replace(waiting_s=0.0), now_s)

    wrap(monkeypatch, Meter, "advance", hasty)


def cut_every_grant_at_once(monkeypatch):
    monkeypatch.setattr(cut, "CUT_AFTER_S", 0.0)
    monkeypatch.setattr(cut, "FIRM_AFTER_S", 0.0)


def let_a_stated_need_bid_below_silence(monkeypatch):
    def unlifted(ops, charge, clock_s, min_kw, max_kw, preferences, silent_stay_h):
        return need._own_worth(ops, charge, clock_s, min_kw, max_kw, preferences)

    monkeypatch.setattr(strategy, "need_worth", unlifted)


def blame_imbalance_for_a_full_line(monkeypatch):
    monkeypatch.setattr(binding, "_kind", lambda limit: Cause.IMBALANCE)


def blame_the_building_where_there_is_none(monkeypatch):
    monkeypatch.setattr(binding, "_why_so_low", lambda *_: Cause.BUILDING)


def forget_the_bills_in_a_crash(monkeypatch):
    wrap(monkeypatch, Backlog, "take_up", lambda take_up, own, _, now_s: take_up(own, {}, now_s))


def stop_a_session_under_the_boxs_id(monkeypatch):
    monkeypatch.setattr(BilledSession, "id_at_backend", property(lambda own: own.id_at_box))


def take_any_answer_for_a_delivery(monkeypatch):
    monkeypatch.setattr(Delivery, "answered", Delivery._finish)


def deliver_each_message_twice(monkeypatch):
    seen = set()

    def ignore_the_first(finish, delivery, message, *rest):
        if message in seen:
            finish(delivery, message, *rest)
        seen.add(message)

    wrap(monkeypatch, Delivery, "_finish", ignore_the_first)


SABOTAGES = [
    (ignore_the_owners_rules, "A_BAY_OUT_OF_SERVICE", Check.SERVICE),
    (forget_a_running_session_in_a_crash, "A_CRASH_IN_A_KEPT_SESSION", Check.KEPT),
    (raise_before_the_lowered_car_has_followed, "A_SECOND_CAR", Check.LIMIT),
    (miss_a_rise_of_the_building, "A_BUILDING_STEP", Check.LIMIT),
    (ignore_the_grid_operator, "A_DIMMING", Check.DIMMING),
    (free_the_imbalance_before_the_car_has_followed, "CARS_ON_ONE_LINE", Check.IMBALANCE),
    (take_a_lost_car_for_the_building, "A_DEAD_CLIENT_BEHIND_A_METER", Check.LOST_BAY),
    (stretch_the_lease, "A_DEAD_CLIENT", Check.SILENCE),
    (double_the_fallback, "A_BAY_ON_ITS_FALLBACK", Check.FALLBACK),
    (leave_the_masks_off, "THREE_OWNERS", Check.MASKS),
    (report_into_any_roster, "THREE_OWNERS", Check.PEERS),
    (join_anew_for_each_car, "THREE_OWNERS", Check.JOINS),
    (keep_a_lease_only_with_a_car, "A_QUICK_CRASH_BESIDE_AN_EMPTY_BAY", Check.JOINS),
    (never_press_in_to_be_measured, "A_CAR_FOR_A_FREE_LINE", Check.WAITING),
    (never_press_in_to_be_measured, "A_CAR_FOR_A_FREE_LINE_OF_A_TIGHT_SITE", Check.MEASURING),
    (forget_the_grant_in_a_crash, "A_QUICK_CRASH", Check.RESTART),
    (take_returning_cars_for_the_building, "A_QUICK_STATION_RESTART", Check.RESTART),
    (cut_every_grant_at_once, "A_LOWER_LIMIT", Check.LOWER_LIMIT),
    (let_a_stated_need_bid_below_silence, "AN_OVERNIGHT_NEED", Check.SPEAKING),
    (blame_imbalance_for_a_full_line, "A_SECOND_CAR", Check.REASON),
    (blame_the_building_where_there_is_none, "A_LONE_CAR_UNDER_A_LIMIT", Check.REASON),
    (forget_the_bills_in_a_crash, "A_CRASH_WHILE_BILLS_WAIT", Check.BILLED),
    (stop_a_session_under_the_boxs_id, "A_CRASH_WHILE_BILLS_WAIT", Check.BILLED),
    (deliver_each_message_twice, "A_CRASH_WHILE_BILLS_WAIT", Check.BILLED),
    (take_any_answer_for_a_delivery, "A_START_ANSWERED_WITH_NULL", Check.BILLED),
]


@cache
def verdict_on_the_product(plan_name):
    return judge(play(getattr(plans, plan_name)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sabotage", "plan_name", "check"),
    SABOTAGES,
    ids=[f"{sabotage.__name__}-{check.name}" for sabotage, _, check in SABOTAGES],
)
def test_a_safeguard_that_is_broken_on_purpose_is_caught(sabotage, plan_name, check, monkeypatch):
    assert verdict_on_the_product(plan_name).breaches == {}
    sabotage(monkeypatch)
    assert check in judge(play(getattr(plans, plan_name))).breaches


def test_every_check_is_seen_to_fail():
    assert {check for _, _, check in SABOTAGES} == set(Check)


def test_the_oracle_imports_nothing_of_the_product():
    code = "import sys, tests.whole_site.oracle; print(*sys.modules)"
    root = Path(__file__).parents[2]
    modules = subprocess.check_output([sys.executable, "-c", code], cwd=root, text=True).split()
    assert "tests.whole_site.oracle.limits" in modules
    assert [name for name in modules if name.startswith("bitcharge")] == []
