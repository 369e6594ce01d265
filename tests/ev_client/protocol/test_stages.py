"""The stages that an EV passes through, as a station comes and goes."""

from bitcharge.common.site.wiring import Bay
from bitcharge.common.wire.masking import epoch_of
from bitcharge.common.wire.messages import Call, Hello, Leave, Refusal, Roster, SlowShare
from bitcharge.ev_client.bidding.preferences import Preferences
from bitcharge.ev_client.protocol.footprint import Footprint
from bitcharge.ev_client.protocol.stages import EvStage
from tests.faults.world import World

RUN = b"a run..."
LEASE_S = 10


def new_ev(bay=None):
    ev = World().add_car(Preferences(max_rate_kw=3.6), footprint=Footprint(bay, 1)).ev
    ev.tick(0.0)
    return ev


def call(ev, epoch, number, slow=()):
    """One that shares the limit equally."""
    shapes = ev.footprint.place + 1
    heading = (RUN, epoch, number, 1000 * LEASE_S, number, 2_000, True, number - 1, 0)
    return Call(*heading, (1.0,) * shapes, 0, False, False, (None,) * shapes, slow=slow)


def let_in(ev, now_s):
    [join] = ev.receive(Hello(RUN), now_s)
    roster = Roster(RUN, join.key)
    ev.receive(roster, now_s)
    return join.key, epoch_of(roster)


def test_an_ev_joins_goes_slow_comes_back_and_loses_a_silent_station():
    ev = new_ev()
    assert ev.stage is EvStage.SEEKING
    key, epoch = let_in(ev, 0.0)
    assert ev.stage is EvStage.JOINING and not ev.hears_station(0.0)
    share = SlowShare(key=key, share_w=2_000, heard=1, may_rise=False)
    for message, stage in [
        (call(ev, epoch, 1), EvStage.IN_ROSTER),
        (call(ev, b"without", 2, slow=(share,)), EvStage.SLOW),
        (call(ev, b"without", 3), EvStage.JOINING),
        (call(ev, epoch, 4), EvStage.IN_ROSTER),
    ]:
        ev.receive(message, 1.0)
        assert ev.stage is stage
    assert ev.hears_station(0.5 * LEASE_S) and not ev.hears_station(0.7 * LEASE_S)
    ev.tick(2 * LEASE_S)
    assert ev.stage is EvStage.SEEKING and ev.call is None


def test_a_fallback_ends_at_the_first_answer_and_not_when_a_station_is_merely_heard():
    ev = new_ev(Bay("a", "main", ("L1",), fallback_amps=6))
    ev.tick(1e5)
    assert (ev.stage, ev.lease.grant_w) == (EvStage.FALLING_BACK, 1_380)
    _, epoch = let_in(ev, 1e5)
    assert ev.stage is EvStage.FALLING_BACK
    ev.receive(call(ev, epoch, 1), 1e5)
    assert ev.stage is EvStage.IN_ROSTER


def test_a_bay_that_the_station_does_not_know_takes_no_fallback_until_it_has_been_let_in():
    ev = new_ev(Bay("a", "main", ("L1",), fallback_amps=6))
    key, epoch = let_in(ev, 0.0)
    ev.receive(Refusal(RUN, key, "other_site"), 0.0)
    ev.tick(1e5)
    assert (ev.stage, ev.lease.grant_w) == (EvStage.DISOWNED, 0)
    ev.receive(call(ev, epoch, 1), 1e5)
    ev.tick(2e5)
    assert (ev.stage, ev.lease.grant_w) == (EvStage.FALLING_BACK, 1_380)


def test_an_ev_that_leaves_answers_until_it_is_gone_and_never_joins_again():
    ev = new_ev()
    _, epoch = let_in(ev, 0.0)
    ev.leave()
    assert ev.receive(call(ev, epoch, 1), 0.0) and ev.stage is EvStage.LEAVING
    assert [type(reply) for reply in ev.tick(1.0)] == [Leave]
    assert ev.receive(Hello(RUN), 9.0) == [] and ev.stage is EvStage.GONE
