"""An ev-client with --state is killed and started again, in virtual time."""

import logging

import pytest

from bitcharge.common.wire.messages import Join
from bitcharge.coordinator.wallbox_simulator.habits import Meter
from bitcharge.ev_client.bidding.charge import Source
from bitcharge.ev_client.state.store import PROOF_NAME
from tests.ev_client.wallbox.test_lines import ROTATED, site_of
from tests.ev_client.wallbox.virtual import EPOCH_S, VirtualSite, kw
from tests.support import wait_for


@pytest.fixture(autouse=True)
def whole_log(caplog):
    caplog.set_level(logging.INFO)


def restart(site, bay, away_s):
    bay.kill_client()
    site.run(away_s)
    bay.start_client()


@pytest.mark.parametrize(
    ("lease_s", "away_s", "habits"),
    [
        (10, 1, {}),
        (60, 0, {"car_phases": 1}),
        (60, 8, {"clock_skew_s": -500}),
        (60, 8, {"refuses": ("TxProfile",)}),
        (300, 40, {"zone_h": 2}),
    ],
    ids=str,
)
def test_no_car_stops_on_a_full_site(lease_s, away_s, habits, tmp_path, caplog):
    site = VirtualSite(kw(20), lease_s)
    bays = [site.bay(state=tmp_path, **habits).plug_in(), site.bay().plug_in()]
    site.run(90, 0.5)
    before = [(bay.amps, bay.stops) for bay in bays]
    for _ in range(2):
        restart(site, bays[0], away_s)
        site.run(70, 0.5)
        assert [(bay.amps, bay.stops) for bay in bays] == before
    assert site.peak_kw() <= kw(20) and "Wallbox fault" not in caplog.text


def test_one_phase_cars_keep_their_lines(tmp_path, caplog):
    site = site_of(16, ROTATED)
    bays = [site.box(str(n), state=tmp_path / str(n), car_phases=1).plug_in() for n in range(3)]
    site.until(lambda: all(bay.amps == 16 for bay in bays), 300)
    restart(site, bays[1], 4)
    for _ in range(100):
        site.run(1)
        assert all(bay.amps == 16 for bay in bays)
    assert site.fullest <= 1 and "Wallbox fault" not in caplog.text


def test_joins_after_a_restart_do_not_show_which_bay_has_a_car(tmp_path):
    site = VirtualSite(kw(32), lease_s=60)
    bays = [site.bay(state=tmp_path / "full").plug_in(), site.bay(state=tmp_path / "empty")]
    site.run(30)
    replies = []
    site.tap = lambda data, to_station: to_station and replies.append(site.codec.decode_reply(data))
    for bay in bays:
        restart(site, bay, 0)
    site.run(5)
    old_leases_ms = {each.token: each.old_lease_ms for each in replies[::-1] if type(each) is Join}
    assert list(old_leases_ms.values()) == [60_000, 60_000]


def test_only_its_own_reserve_is_handed_back(tmp_path):
    site = VirtualSite(kw(32), lease_s=60)
    kept, dead = site.bay(32, state=tmp_path).plug_in(), site.bay(32).plug_in()
    site.run(60)
    dead.kill_client()
    site.run(4)
    for away_s in (0, 5, 0):
        restart(site, kept, away_s)
        site.run(5)
    site.until(lambda: kept.amps == 32, 90)
    assert site.peak_kw() <= kw(32)


@pytest.mark.parametrize(
    ("away_s", "meter", "power_cut"),
    [
        (5, Meter.FULL, False),
        (5, Meter.NONE, False),
        (90, Meter.FULL, False),
        (5, Meter.FULL, True),
    ],
)
def test_the_energy_is_counted_across_a_restart(away_s, meter, power_cut, tmp_path, caplog):
    site = VirtualSite(11.04, lease_s=60)
    need = {"energy_kwh": 0.6, "depart_s": EPOCH_S + 9000}
    bay = site.bay(wishes=need, state=tmp_path, meter=meter).plug_in()
    site.run(47)
    bay.kill_client()
    if power_cut:
        (tmp_path / PROOF_NAME).write_text("an earlier boot")
    site.run(away_s)
    bay.start_client()
    assert bool(bay.ev.lease.grant_w) == (away_s < 60 and not power_cut)
    site.until(lambda: bay.ev.demand.bidder.finished and not bay.amps, 400)
    charged_kwh, interval_kwh = bay.box.car.charged_kwh, 11.04 * 5 / 3600
    assert bay.ev.demand.bidder.charge.delivered_kwh == pytest.approx(charged_kwh, abs=interval_kwh)
    # The car also takes a moment to follow the stop.
    assert 0.6 <= charged_kwh <= 0.6 + 1.5 * interval_kwh
    assert "Wallbox fault" not in caplog.text


def test_the_need_and_the_pauses_are_kept_for_the_same_car_only(tmp_path):
    site = VirtualSite(11, lease_s=60)
    bay = site.bay(state=tmp_path).plug_in()
    site.run(10)
    for site.limit_kw in (0, 11):
        site.run(20)
    bay.ev.demand.bidder.state_need(33, EPOCH_S + 7200)
    site.run(0.25)
    restart(site, bay, 100)
    site.run(10)
    charge = bay.ev.demand.bidder.charge
    assert (charge.energy_kwh, charge.depart_s) == (33, EPOCH_S + 7200) and charge.stops >= 1

    bay.kill_client()
    bay.unplug()
    site.run(30)
    bay.plug_in()
    site.run(30)
    bay.start_client()
    site.until(lambda: bay.amps, 60)
    charge = bay.ev.demand.bidder.charge
    assert charge.source == Source.UTILITY and charge.delivered_kwh < 0.01 and not charge.stops


@pytest.mark.parametrize("while_down", [False, True])
def test_a_driver_is_forgotten_when_the_car_leaves(while_down, tmp_path):
    site = VirtualSite(11, lease_s=60)
    bay = site.bay(state=tmp_path).plug_in()
    site.run(5)
    bay.ev.demand.bidder.state_need(31.4159, EPOCH_S + 7200)
    site.run(30)

    def on_disk():
        return b"31.4159" in b"".join(path.read_bytes() for path in tmp_path.iterdir())

    assert on_disk()
    if while_down:
        bay.kill_client()
    bay.unplug()
    if while_down:
        bay.start_client()
    site.run(30)
    wait_for(lambda: not on_disk(), "the erasure", 20)


def test_what_a_box_refuses_is_not_tried_again(tmp_path):
    site = VirtualSite(11, lease_s=60)
    bay = site.bay(state=tmp_path, refuses=("Absolute", "level0")).plug_in()
    site.run(30)
    bay.unplug()
    site.run(15)
    restart(site, bay, 200)
    bay.frames.clear()
    bay.plug_in()
    site.until(lambda: bay.amps == 15, 10)
    assert not any("Rejected" in frame for _, frame in bay.frames)
