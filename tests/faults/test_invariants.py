from dataclasses import replace

import pytest

from bitcharge.ev_client.protocol.footprint import reshaped_w
from bitcharge.ev_client.protocol.lease import Lease
from bitcharge.station.protocol.account import Account
from bitcharge.station.protocol.fallbacks import Fallbacks
from bitcharge.station.protocol.ledger import Ledger
from bitcharge.station.protocol.slow_lane import SlowLane
from bitcharge.station.protocol.station import Station
from tests.faults.scenario import Scenario, Violation, violation

SEEDS, BATCH = 300, 50


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, SEEDS, BATCH))
def test_the_invariants_hold_under_seeded_faults(first):
    for seed in range(first, first + BATCH):
        Scenario(seed).play()


@pytest.mark.parametrize("seed", [575, 1047], ids=["it lies on a line", "it ends during a search"])
def test_cars_between_two_lines_fill_the_room_beside_a_reserve(seed):
    Scenario(seed).play()


@pytest.mark.parametrize("seed", range(SEEDS, SEEDS + 10))
def test_a_few_seeds_of_each_kind(seed):
    Scenario(seed).play()


def test_a_seed_replays_exactly():
    def messages():
        scenario = Scenario(12)
        scenario.world.received = []
        scenario.play()
        return scenario.world.received

    assert messages() == messages() != []


def raise_without_waiting_for_the_lowerings(monkeypatch):
    aim_at = Lease.aim_at

    def jump(lease, target_w):
        aim_at(lease, target_w)
        lease.grant_w = target_w

    monkeypatch.setattr(Lease, "aim_at", jump)


def allow_raises_whatever_is_held(monkeypatch):
    monkeypatch.setattr(Ledger, "_blocked", lambda *_: [])


def count_the_lease_from_the_calls_arrival(monkeypatch):
    follow = Lease.follow

    def late(lease, call, now_s):
        lease.answer = replace(lease.answer, sent_s=now_s)
        follow(lease, call, now_s)

    monkeypatch.setattr(Lease, "follow", late)


def free_a_lost_share_at_once(monkeypatch):
    monkeypatch.setattr(Account, "lose", lambda *_: None)


def skip_the_wait_after_a_restart(monkeypatch):
    start = Station.__init__
    monkeypatch.setattr(
        Station,
        "__init__",
        lambda s, config, *rest: start(s, replace(config, first_run=True), *rest),
    )
    on_join = Station._on_join
    monkeypatch.setattr(
        Station, "_on_join", lambda s, join, *rest: on_join(s, join._replace(old_lease_ms=0), *rest)
    )


def never_cut(monkeypatch):
    monkeypatch.setattr(Lease, "obey_cut", lambda *_: None)


def keep_the_watts_when_a_car_turns_out_to_use_fewer_lines(monkeypatch):
    def same_watts(power_w, old, new):
        return power_w if power_w <= 3_680 * new.phases else reshaped_w(power_w, old, new)

    monkeypatch.setattr("bitcharge.ev_client.protocol.lease.reshaped_w", same_watts)


def forget_the_cars_between_two_lines(monkeypatch):
    monkeypatch.setattr("bitcharge.common.site.wiring.line_w", lambda load, line: load[1 + line])


def fall_back_as_soon_as_the_lease_ends(monkeypatch):
    monkeypatch.setattr("bitcharge.ev_client.protocol.timing.FALLBACK_AFTER_LEASES", 0.3)


def reserve_no_fallback(monkeypatch):
    monkeypatch.setattr(Fallbacks, "loads", ())


def free_a_slow_share_before_it_is_acknowledged(monkeypatch):
    plan = SlowLane.plan

    def hasty(lane, *arguments):
        plan(lane, *arguments)
        for place in lane._places.values():
            place.booked_w = place.share_w

    monkeypatch.setattr(SlowLane, "plan", hasty)


# These are tried first, only to save time.
LATE_SEEDS = {reserve_no_fallback: 89, free_a_slow_share_before_it_is_acknowledged: 138}


@pytest.mark.slow
@pytest.mark.parametrize(
    "sabotage",
    [
        raise_without_waiting_for_the_lowerings,
        allow_raises_whatever_is_held,
        count_the_lease_from_the_calls_arrival,
        free_a_lost_share_at_once,
        skip_the_wait_after_a_restart,
        never_cut,
        keep_the_watts_when_a_car_turns_out_to_use_fewer_lines,
        forget_the_cars_between_two_lines,
        fall_back_as_soon_as_the_lease_ends,
        reserve_no_fallback,
        free_a_slow_share_before_it_is_acknowledged,
    ],
)
def test_a_safeguard_that_is_broken_on_purpose_is_caught(sabotage, monkeypatch):
    sabotage(monkeypatch)
    with pytest.raises(Violation, match=r"(exceed|more than) the limit|beyond its lease"):
        for seed in [LATE_SEEDS.get(sabotage, 0), *range(1, SEEDS), 0]:
            Scenario(seed).play()


@pytest.mark.parametrize("seed", [1062, 1142])
def test_a_paused_car_with_no_minimum_starts_again(seed):
    assert violation(seed) is None
