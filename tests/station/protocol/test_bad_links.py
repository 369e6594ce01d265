"""Slow links and fallbacks, in virtual time."""

import pytest

from bitcharge.common.site.site_file import parse_site
from bitcharge.common.wire.messages import MAX_LEASE_S, Ack, Join, Report
from bitcharge.ev_client.bidding.preferences import Preferences
from bitcharge.ev_client.protocol.footprint import Footprint
from bitcharge.station.protocol.slow_lane import PROBATION_S
from tests.faults.world import SlowCharger, World
from tests.station.protocol.test_site import started, status, watch
from tests.support import decode_reply, encode
from tests.trees import loads_w


def stall_for_ever(world, car):
    car.stalled_until_s = world.now_s + 4
    world.at(world.random.uniform(7, 9), stall_for_ever, world, car)


def ten_cars(trips_s=(), stalling=0):
    world = started(60, 10)
    for car, trip_s in zip(world.cars, trips_s, strict=False):
        car.delay_s = trip_s / 2
    for car in world.cars[:stalling]:
        world.at(world.random.uniform(0, 8), stall_for_ever, world, car)
    return world


@pytest.mark.parametrize(
    "links", [{"trips_s": [0.4]}, {"trips_s": [1.2]}, {"stalling": 3}], ids=str
)
def test_bad_links_hold_up_no_search_spoil_no_round_and_stop_no_car(links):
    world = ten_cars(**links)
    world.run_for(40)
    seen, spoilt, world.received = watch(world), status(world).counters.incomplete_rounds, []
    epoch = world.cars[-1].ev.call.epoch
    world.set_capacity(90_000)
    world.run_for(0.5)
    assert world.cars[-1].grant_w == pytest.approx(9_000, abs=20)
    world.run_for(60)
    assert seen[-1][1] == pytest.approx([9_000] * 10, abs=20)
    assert all(min(grants) > 5_900 and sum(grants) <= 90_000 for _, grants in seen)
    assert (status(world).counters.incomplete_rounds, world.cars[-1].ev.call.epoch) == (
        spoilt,
        epoch,
    )
    replies = list(map(decode_reply, world.received))
    slow = {reply.token for reply in replies if isinstance(reply, Ack)}
    assert len(slow) == links.get("stalling", 1)
    assert not any(reply.token in slow for reply in replies if isinstance(reply, Report))


def test_a_slow_bay_obeys_a_lower_limit_within_a_second():
    world = ten_cars([1.2])
    world.run_for(20)
    world.set_capacity(20_000)
    world.run_for(1)
    assert world.granted_w <= 20_000
    world.run_for(2)
    assert [car.grant_w for car in world.cars] == pytest.approx([2_000] * 10, abs=20)


def test_a_link_that_has_mended_gets_its_optimal_share_again_without_a_stop():
    world = started(30, 4)
    keen = world.add_car(Preferences(max_rate_kw=11, weight=5))
    keen.delay_s = 0.3
    world.run_for(15)
    assert keen.grant_w == 6_000
    seen, keen.delay_s = watch(world), 0.0
    world.run_for(PROBATION_S + 5)
    assert keen.grant_w == 11_000
    assert all(min(grants) > 0 and sum(grants) <= 30_000 for _, grants in seen)


def test_where_all_links_are_slow_the_timeouts_stretch_and_the_allocation_is_optimal():
    world = started(30, 4)
    keen = world.add_car(Preferences(max_rate_kw=11, weight=5))
    for car in world.cars:
        car.delay_s = 0.75
    world.run_for(100)
    assert (keen.grant_w, world.granted_w) == (11_000, pytest.approx(30_000, abs=30))


def test_an_ev_of_an_earlier_release_on_a_slow_link_is_waited_for():
    world = ten_cars([1.2])
    send_up = world.send_up

    def as_released(data):
        reply = decode_reply(data)
        send_up(encode(reply._replace(knows_slow_lane=False)) if isinstance(reply, Join) else data)

    world.send_up = as_released
    world.run_for(80)
    assert [car.grant_w for car in world.cars] == pytest.approx([6_000] * 10, abs=20)


def test_a_slow_wallbox_among_many_empty_bays_gets_enough_to_start():
    world = started(30, 19)
    box = world.add_car(Preferences(max_rate_kw=11, min_rate_kw=4.14), SlowCharger(tail_s=14))
    box.delay_s = 0.3
    world.run_for(20)
    assert box.ev.is_slow and box.grant_w >= 4_140


def with_fallbacks(bays, **config):
    text = "[circuits.main]\namps = 20\n[bays]\n" + "".join(
        f'{name} = {{ circuit = "main", wiring = "L1", fallback_amps = 6 }}\n' for name in "ABC"
    )
    world = World(seed=3, **config)
    world.wire(parse_site(text.encode(), "site.toml"))
    for name in bays:
        wishes = Preferences(max_rate_kw=3.68, min_rate_kw=1.38)
        world.add_car(wishes, footprint=Footprint(world.site.bays[name], 1))
    return world


@pytest.mark.parametrize("ways", [["deaf"], ["mute"], ["deaf", "mute"]], ids=" and ".join)
def test_a_bay_that_is_cut_off_falls_back_and_returns_and_no_other_is_paused(ways):
    world = with_fallbacks("ABC")
    world.start_station(first_run=True)
    world.run_for(5)
    seen = watch(world)
    for cut, wanted_amps in ((True, [6, 7, 7]), (False, [20 / 3] * 3)):
        for way in ways:
            setattr(world.cars[0], way, cut)
        world.run_for(30)
        assert [w / 230 for w in seen[-1][1]] == pytest.approx(wanted_amps, abs=0.05)
    assert all(min(grants[1:]) >= 1_380 and sum(grants) <= 4_600 for _, grants in seen)
    assert [grants[0] > 0 for _, grants in seen].count(False) <= 3


def test_a_bay_that_has_never_heard_a_station_outwaits_the_longest_lease_there_can_be():
    world = with_fallbacks("A", tick_s=30)
    world.run_for(2 * MAX_LEASE_S)
    assert world.granted_w == 0
    world.run_for(0.4 * MAX_LEASE_S)
    assert world.granted_w == 1_380


def test_cars_at_an_angle_to_a_reserved_fallback_are_raised_to_fill_their_line():
    bays = {"unheard": "L3-L1", "A": "L3-L1", "B": "L1-L2"}
    text = "[circuits.main]\namps = 20\n[bays]\n" + "".join(
        f'{name} = {{ circuit = "main", wiring = "{legs}", max_amps = 32, fallback_amps = 6 }}\n'
        for name, legs in bays.items()
    )
    world = World(seed=3)
    world.wire(parse_site(text.encode(), "site.toml"))
    world.start_station(first_run=True)
    for name, weight in (("B", 1), ("A", 9)):
        wishes = Preferences(max_rate_kw=12.7, weight=weight)
        world.add_car(wishes, footprint=Footprint(world.site.bays[name], 1))
        world.run_for(5)
    powers_w = [int(6 * 230 * 3**0.5), world.cars[1].grant_w, world.cars[0].grant_w]
    cars = [
        (bay, bay.wiring, [w]) for bay, w in zip(world.site.bays.values(), powers_w, strict=True)
    ]
    assert world.cars[1].grant_w > world.cars[0].grant_w
    assert 19 < loads_w(world.site, cars)["main", "L1"] / 230 <= 20


@pytest.mark.parametrize("witness", ["a survivor", "a new wallbox"])
def test_a_restarted_station_waits_for_a_wallbox_whose_ev_died_with_it(witness):
    world = started(11, 0)
    box = world.add_car(Preferences(max_rate_kw=11), SlowCharger(tail_s=14))
    other = world.add_car(Preferences(max_rate_kw=11)) if witness == "a survivor" else None
    world.run_for(5)
    box.alive = False
    world.start_station()
    other = other or world.add_car(Preferences(max_rate_kw=11), SlowCharger(tail_s=14))
    for _ in range(300):
        world.run_for(0.1)
        assert box.charger.draw_w(box.now_s) + other.grant_w <= 11_000
    assert other.grant_w == 11_000
