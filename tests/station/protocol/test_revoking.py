"""A revoked EV keeps its grant until its lease ends, so that power must stay reserved."""

import pytest

from bitcharge.ev_client.bidding.preferences import Preferences
from tests.faults.world import World


@pytest.mark.parametrize("has_answered", [False, True])
def test_its_share_is_reserved_whether_or_not_it_has_answered_the_open_round(has_answered):
    world = World(capacity_kw=11, lease_s=10)
    world.start_station(first_run=True)
    revoked = world.add_car(Preferences(max_rate_kw=11))
    kept = world.add_car(Preferences(max_rate_kw=11))
    world.run_for(5)
    station = world.host.station
    slow = kept if has_answered else revoked
    slow.delay_s = 0.02
    while not station.in_round:
        world.run_for(0.001)
    world.run_for(0.01)
    assert station.in_round

    station.fleet.members[revoked.ev._session.token].sender = "a revoked key"
    revoked.mute = True
    station.keep_only(frozenset({None}), world.host.now_s)
    for _ in range(150):
        world.run_for(0.1)
        assert revoked.grant_w + kept.grant_w <= 11_000
    assert (revoked.grant_w, kept.grant_w) == (0, 11_000)
