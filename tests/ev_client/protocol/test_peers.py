"""What a station that lies about an EV's peers gets from it."""

import os

import pytest

from bitcharge.common.wire.certificates import Identity
from bitcharge.common.wire.messages import Hello, Report
from bitcharge.ev_client.bidding.preferences import Preferences
from bitcharge.ev_client.protocol.peers import LOSS_INTERVAL_S, LOSSES_AT_ONCE, Trust
from tests.ev_client.protocol.liar import RUN, Liar
from tests.faults.world import World
from tests.station.protocol.test_site import started
from tests.support import decode_reply

AUTHORITY = bytes(range(32))


def certified(authority=AUTHORITY):
    return Identity.issue(os.urandom(32), authority)


OWN, STOLEN, ALSO_STOLEN, REVOKED = (certified() for _ in range(4))


def victim(least=3):
    trust = Trust(OWN, {REVOKED.signer})
    ev = World().add_car(Preferences(max_rate_kw=7.4), min_peers=least, trust=trust).ev
    ev.tick(0.0)
    [join] = ev.receive(Hello(RUN), 0.0)
    return ev, join


def read_by_a_liar(ev, join, vouchers, number=1, now_s=0.0):
    liar = Liar(join, vouchers, number)
    ev.receive(liar.roster, now_s)
    [reply] = ev.receive(liar.call, now_s)
    return liar.request_w(reply)


def nobody(run, key):
    return b""


def test_only_as_many_certified_keys_as_the_owner_asks_for_unmask_an_ev():
    assert read_by_a_liar(*victim(), [STOLEN.credential, ALSO_STOLEN.credential]) == 7_400
    assert read_by_a_liar(*victim(4), [STOLEN.credential, ALSO_STOLEN.credential, nobody]) is None


@pytest.mark.parametrize(
    "forgery",
    [
        pytest.param(nobody, id="none"),
        pytest.param(lambda run, key: os.urandom(160), id="noise"),
        pytest.param(STOLEN.credential, id="repeated"),
        pytest.param(REVOKED.credential, id="revoked"),
        pytest.param(certified(bytes(32)).credential, id="foreign"),
        pytest.param(lambda run, key: ALSO_STOLEN.credential(b"last run", key), id="another run's"),
        pytest.param(lambda run, key: ALSO_STOLEN.credential(run, bytes(32)), id="another key's"),
        pytest.param(lambda run, key: OWN.credential(run, bytes(32)), id="the victim's"),
        pytest.param(certified()._replace(certificate=OWN.certificate).credential, id="borrowed"),
    ],
)
def test_one_stolen_key_and_any_number_of_forgeries_get_no_report(forgery):
    assert read_by_a_liar(*victim(), [STOLEN.credential, *[forgery] * 5]) is None


def test_real_bays_that_are_crowded_away_from_an_ev_on_the_ring_do_not_count():
    real = [certified().credential for _ in range(2)]
    outcomes = set()
    for _ in range(20):
        ev, join = victim()
        liar = Liar(join, real + [nobody] * 60)
        ev.receive(liar.roster, 0.0)
        [reply] = ev.receive(liar.call, 0.0)
        beside = {peer.key for peer in liar._peers[:2]} <= set(ev._session.masker.neighbours)
        assert isinstance(reply, Report) == beside
        outcomes.add(beside)
    assert False in outcomes


def test_a_station_that_keeps_leaving_bays_out_gets_one_look_every_few_minutes():
    ev, join = victim()
    stolen = [STOLEN.credential, ALSO_STOLEN.credential]
    looks = [read_by_a_liar(ev, join, stolen, number, number) for number in range(1, 61)]
    assert looks.count(7_400) == LOSSES_AT_ONCE + 1
    assert read_by_a_liar(ev, join, stolen, 61, 61 + 2 * LOSS_INTERVAL_S) == 7_400


@pytest.mark.parametrize(("others_certified", "keen_w"), [(2, 11_000), (1, 6_000)])
def test_an_honest_station_gives_equal_shares_where_too_few_are_certified(others_certified, keen_w):
    world = started(24, 3 - others_certified)
    for _ in range(others_certified):
        world.add_car(Preferences(max_rate_kw=11), trust=Trust(certified()))
    keen = world.add_car(Preferences(max_rate_kw=11, weight=5), min_peers=3, trust=Trust(OWN))
    world.received = []
    for _ in range(15):
        world.run_for(10)
        assert (keen.grant_w, world.granted_w) == (keen_w, pytest.approx(24_000, abs=30))
    token = keen.ev._session.join.token
    reports = [r for r in map(decode_reply, world.received) if isinstance(r, Report)]
    assert any(report.token == token for report in reports) == (others_certified == 2)
