"""How a site behaves, in virtual time."""

import itertools

import pytest

from bitcharge.common.wire.messages import Ack, Hello, Join, Report
from bitcharge.ev_client.bidding.preferences import Preferences
from bitcharge.station.protocol.status import Phase, status_of
from tests.faults.world import SlowCharger, World
from tests.settings import preferences_with
from tests.support import decode_reply, encode


def started(capacity_kw, cars, settings=None, **config):
    world = World(seed=7, capacity_kw=capacity_kw, **config)
    world.start_station(first_run=True)
    for _ in range(cars):
        world.add_car(preferences_with(**(settings or {"max_rate_kw": 11})))
    return world


def watch(world):
    """Collects every different set of grants from now on, as (time, watts of each car)."""
    seen = []

    def note():
        grants = [car.grant_w for car in world.cars]
        if not seen or grants != seen[-1][1]:
            seen.append((world.now_s, grants))

    note()
    world.after_each_event = note
    return seen


def status(world):
    return status_of(world.station, world.host.now_s)


def test_a_steady_fleet_gets_no_grant_changes_and_one_round_a_second():
    world = started(22, 5)
    world.run_for(3)
    seen, rounds = watch(world), status(world).counters.rounds
    world.run_for(120)
    assert len(seen) == 1
    assert sum(seen[0][1]) == pytest.approx(22_000, rel=0.002)
    assert status(world).counters.rounds - rounds <= 121


def test_an_arrival_is_served_at_once_and_stops_nobody():
    world = started(22, 3)
    world.run_for(5.4)
    world.add_car(Preferences(max_rate_kw=11))
    seen = watch(world)
    world.run_for(0.5)
    assert seen[-1][1] == pytest.approx([5_500] * 4, abs=20)
    assert min(min(grants[:3]) for _, grants in seen) > 5_400


def test_a_car_that_leaves_frees_its_share_at_once_and_a_lost_one_after_its_lease():
    world = started(12, 4)
    world.run_for(3)
    world.cars[0].ev.leave()
    world.run_for(0.6)
    assert [car.grant_w for car in world.cars] == pytest.approx([0, 4e3, 4e3, 4e3], abs=20)
    world.cars[1].alive = False
    world.run_for(8)
    assert [car.grant_w for car in world.cars[2:]] == pytest.approx([4e3, 4e3], abs=20)
    assert status(world).lost_evs == 1
    world.run_for(4)
    assert [car.grant_w for car in world.cars] == pytest.approx([0, 0, 6e3, 6e3], abs=20)


def test_a_newcomer_is_served_while_a_lost_share_is_still_in_reserve():
    world = started(12, 3, lease_s=60)
    world.run_for(8)
    world.cars[0].alive = False
    world.run_for(5)
    world.add_car(Preferences(max_rate_kw=11))
    world.run_for(2)
    assert [car.grant_w for car in world.cars] == pytest.approx([4e3, *[2_667] * 3], abs=20)


def test_cars_that_come_back_one_by_one_are_not_counted_twice():
    world = started(20, 5)
    world.run_for(8)
    seen = watch(world)
    for index, spell_s in enumerate((2.5, 4, 5.5)):
        world.cars[index].deaf = True
        world.at(spell_s, setattr, world.cars[index], "deaf", False)
    world.run_for(20)
    assert min(min(grants) for _, grants in seen) > 3_980


def test_a_quick_restart_interrupts_nobody_and_raises_nobody_for_a_lease():
    world = started(22, 4)
    world.run_for(3)
    world.add_car(Preferences(max_rate_kw=11)).deaf = True
    seen = watch(world)
    world.start_station()
    world.cars[-1].deaf = False
    world.run_for(10)
    assert len(seen) == 1
    assert status(world).phase is Phase.WAITING
    world.run_for(1.5)
    assert seen[-1][1] == pytest.approx([4_400] * 5, abs=20)


def test_a_restart_with_a_shorter_lease_waits_for_the_longer_one():
    world = started(22, 3, lease_s=30)
    world.run_for(3)
    world.cars[0].alive = False
    world.start_station(lease_s=2)
    seen = watch(world)
    world.run_for(35)
    assert max(sum(grants) for _, grants in seen) <= 22_000
    assert seen[-1][1] == pytest.approx([0, 11e3, 11e3], abs=20)


def test_newcomers_that_crash_in_a_loop_do_not_stall_the_others():
    world = started(20, 4)
    world.run_for(8)

    def join_and_crash():
        car = world.add_car(Preferences(max_rate_kw=11))
        world.at(world.random.choice((0.015, 0.03, 0.06)), setattr, car, "alive", False)

    world.every(0.2, join_and_crash)
    seen = watch(world)
    world.run_for(10)
    world.set_capacity(40_000)
    world.run_for(3)
    assert min(min(grants[:4]) for _, grants in seen) > 2_000
    assert min(seen[-1][1][:4]) > 7_000
    assert status(world).counters.incomplete_rounds > 5


def test_a_large_fleet_is_given_time_to_re_key():
    world = started(500, 100)
    world.run_for(2)
    world.cars[0].ev.leave()
    while world.cars[0].alive:
        world.run_for(0.001)
    for car in world.cars:
        car.frozen = True
        world.at(world.config.patience_s + 0.1, car.thaw)
    world.run_for(2)
    assert (status(world).evs, status(world).counters.incomplete_rounds) == (99, 0)


def test_a_capacity_drop_is_obeyed_within_a_second_even_if_no_round_can_complete():
    world = started(20, 4)
    world.run_for(8)
    world.cars[0].frozen = True
    world.set_capacity(10_000)
    assert status(world).phase is Phase.SEARCHING
    world.run_for(0.5)
    assert [car.grant_w for car in world.cars[1:]] == pytest.approx([2_500] * 3, abs=20)


def test_a_drop_that_outruns_the_search_stops_few_of_the_cars_at_their_minimum():
    world = started(30 * 4.2, 30, {"max_rate_kw": 11, "min_rate_kw": 4.14})
    world.delay_s = 0.02
    world.run_for(20)
    seen = watch(world)
    world.set_capacity(110_000)
    world.run_for(1)
    assert world.granted_w <= 110_000
    world.run_for(10)
    assert seen[0][1].count(0) == 0 and seen[-1][1].count(0) == 4
    assert max(grants.count(0) for _, grants in seen) <= 12


def test_the_capacity_can_go_to_zero_and_back():
    world = started(20, 4)
    for capacity_w in (20_000, 0, 20_000):
        world.set_capacity(capacity_w)
        world.run_for(1)
        assert world.granted_w == pytest.approx(capacity_w, rel=0.002)


@pytest.mark.parametrize("algo", ["search", "daimd"])
def test_a_raise_waits_for_a_slow_charger_and_then_comes(algo):
    world = started(11, 0)
    slow = world.add_car(preferences_with(max_rate_kw=11, algo=algo), SlowCharger(follow_s=5))
    world.run_for(3)
    late = world.add_car(preferences_with(max_rate_kw=11, algo=algo))
    for _ in range(200):
        world.run_for(0.1)
        assert slow.charger.draw_w(slow.now_s) + late.grant_w <= 11_000
    assert late.grant_w > 2_000


@pytest.mark.parametrize(("hours", "first"), [(2.1, True), (24, False)])
def test_a_stated_need_goes_before_a_default_car_when_it_is_urgent(hours, first):
    world = started(11, 1)
    stated = world.add_car(Preferences(energy_kwh=20, depart_s=hours * 3600, max_rate_kw=11))
    world.run_for(3)
    assert (stated.grant_w > 8_000) if first else (stated.grant_w < 3_000)


def test_a_stray_message_of_another_run_does_not_disturb_an_ev():
    world = started(22, 3)
    world.run_for(3.5)
    seen, world.received = watch(world), []
    world.send_down(Hello(b"stranger"))
    world.run_for(15)
    assert len(seen) == 1
    assert {type(decode_reply(data)) for data in world.received} == {Report}


def test_an_ev_past_the_maximum_is_turned_away_with_the_reason():
    world = started(22, 4, max_evs=3)
    world.run_for(3)
    [refused] = [car for car in world.cars if not car.grant_w]
    assert "as many EVs as it can" in refused.notices[0]


def test_a_join_with_a_useless_key_is_not_let_into_the_roster():
    world = started(22, 3)
    world.run_for(3)
    world.send_up(encode(Join(world.cars[0].ev.call.run, b"t" * 8, bytes(32), 1, 0, 0)))
    world.run_for(3)
    assert (status(world).counters.incomplete_rounds, status(world).counters.rejected_messages) == (
        0,
        1,
    )


@pytest.mark.parametrize("asker", ["station", "ev"])
def test_below_min_peers_cars_charge_on_equal_shares_and_send_no_report(asker):
    world = started(12, 0, min_peers=3 if asker == "station" else 1)
    world.received = []
    for max_rate_kw in (11, 3.7):
        world.add_car(Preferences(max_rate_kw=max_rate_kw), min_peers=3 if asker == "ev" else 1)
    world.run_for(5)
    kinds = {type(decode_reply(data)) for data in world.received}
    assert Ack in kinds
    assert Report not in kinds
    assert [car.grant_w for car in world.cars] == [6_000, 3_700]
    seen = watch(world)
    third = world.add_car(Preferences(max_rate_kw=11))
    world.run_for(3)
    assert status(world).phase is Phase.SETTLED
    third.alive = False
    world.run_for(15)
    assert seen[-1][1] == [6_000, 3_700, 0]
    assert all(min(grants[:2]) > 0 and sum(grants) <= 12_000 for _, grants in seen)


def test_an_ev_sends_no_report_to_a_station_that_ignores_its_min_peers():
    world = started(12, 0)
    send_up, world.received = world.send_up, []

    def without_the_wish(data):
        reply = decode_reply(data)
        send_up(encode(reply._replace(min_peers=1)) if isinstance(reply, Join) else data)

    world.send_up = without_the_wish
    car = world.add_car(Preferences(), min_peers=3)
    world.run_for(5)
    assert Report not in {type(decode_reply(data)) for data in world.received}
    assert "sending no report" in car.notices[0]


def test_an_ev_answers_a_repeated_call_with_the_same_bytes():
    world = started(22, 4)
    world.received, world.loss, world.duplication = [], 0.05, 0.3
    world.run_for(30)
    reports = [r for r in map(decode_reply, world.received) if isinstance(r, Report)]
    assert len({(r.token, r.round) for r in reports}) == len(set(reports)) < len(reports)


def test_two_cars_that_start_together_never_exceed_the_feed_and_share_it_equally():
    amp_kw = 3 * 0.23
    world = started(16 * amp_kw, 2, {"max_rate_kw": 16 * amp_kw, "min_rate_kw": 6 * amp_kw})
    seen = watch(world)
    world.run_for(10)
    assert max(sum(grants) for _, grants in seen) <= 16 * 690
    assert seen[-1][1] == pytest.approx([8 * 690] * 2, rel=0.01)


def test_a_latecomer_gets_an_equal_part_and_not_the_leftover():
    settings = {"max_rate_kw": 16 * 0.69, "min_rate_kw": 6 * 0.69}
    world = started(35 * 0.69, 2, settings)
    world.run_for(10)
    world.add_car(preferences_with(**settings))
    world.run_for(2)
    assert [car.grant_w for car in world.cars] == pytest.approx([35 * 230] * 3, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("capacity_kw", "min_rate_kw"), [(9, 4.2), (15 * 0.69, 6 * 0.69)])
def test_three_cars_take_fair_turns_where_two_minimums_fit(capacity_kw, min_rate_kw):
    evening_s = 3 * 3600
    world = started(capacity_kw, 3, {"max_rate_kw": 11, "min_rate_kw": min_rate_kw}, tick_s=1.0)
    world.run_for(5)
    seen = watch(world)
    world.run_for(evening_s)
    spans = [
        (end_s - start_s, grants)
        for (start_s, grants), (end_s, _) in itertools.pairwise([*seen, (world.now_s, None)])
    ]
    assert all(w == 0 or w >= round(min_rate_kw * 1000) for _, grants in spans for w in grants)
    assert max(sum(grants) for _, grants in spans) <= round(capacity_kw * 1000)
    assert sum(s for s, grants in spans if grants.count(0) == 1) > 0.999 * evening_s
    for car in range(3):
        share = sum(s * grants[car] for s, grants in spans) / (evening_s * capacity_kw * 1000)
        assert share == pytest.approx(1 / 3, abs=0.04)
        turns = itertools.groupby(spans, lambda span, car=car: span[1][car] > 0)
        lengths = [(on, sum(s for s, _ in run)) for on, run in turns][1:-1]
        assert min(s for on, s in lengths if on) >= 295
        assert max(s for on, s in lengths if not on) <= 900
