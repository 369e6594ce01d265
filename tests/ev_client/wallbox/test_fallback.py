"""A box that has lost its ev-client goes on at its bay's fallback, and no limit is exceeded."""

import logging

import pytest

from tests.ev_client.wallbox.schemas import check_conversation
from tests.ev_client.wallbox.virtual import VirtualSite

WIRING = """
circuits.main.amps = 16
bays.A = { circuit = "main", wiring = "L1", box = "A", fallback_amps = 6 }
bays.B = { circuit = "main", wiring = "L1", box = "B" }
"""
LEASE_S = 30
# The lease, 2.3 leases and tails, and the car's delay.
FALLBACK_S = 140


def two_cars(state=None, wishes=None, **habits):
    site = VirtualSite(1000, LEASE_S, wiring=WIRING)
    lost = site.box("A", wishes, {"keeps_zero": True}, state, **habits).plug_in()
    other = site.box("B").plug_in()
    site.until(lambda: other.amps >= 7, 60)
    return site, lost, other


@pytest.mark.parametrize("with_state", [False, True])
def test_the_box_falls_back_when_its_ev_client_dies_and_a_new_one_counts_that(with_state, tmp_path):
    site, lost, other = two_cars(tmp_path if with_state else None)
    lost.kill_client()
    site.until(lambda: not lost.amps, LEASE_S)
    site.until(lambda: lost.amps, FALLBACK_S)
    site.run(60)
    assert lost.amps == 6 and other.amps in (9, 10)
    lost.start_client()
    lost.disconnect()
    site.run(90)
    assert lost.amps == 6 and other.amps in (9, 10)
    lost.connect()
    site.until(lambda: lost.amps >= 7, 60)
    lost.kill_client()
    assert site.fullest <= 1
    check_conversation(lost.frames[:60])


@pytest.mark.parametrize("dies_after_s", [40, None])
def test_a_bay_that_cannot_reach_its_box_reserves_the_fallback_in_time(dies_after_s):
    site, lost, other = two_cars()
    lost.disconnect()
    if dies_after_s:
        site.run(dies_after_s)
        lost.kill_client()
    site.run(FALLBACK_S + 10)
    assert lost.amps == 6 and other.amps in (9, 10)
    if not dies_after_s:
        lost.connect()
        site.until(lambda: lost.amps >= 7, 60)
        assert lost.stops == 1
    assert site.fullest <= 1


@pytest.mark.parametrize("cut_s", [105, 115])
def test_that_is_early_enough_even_if_the_bay_then_dies_and_its_neighbour_cannot_be_cut(cut_s):
    site, lost, other = two_cars()
    written = len(lost.writes)
    site.until(lambda: len(lost.writes) > written, LEASE_S)
    lost.disconnect()
    site.run(84)
    lost.kill_client()
    site.run(cut_s - 84)
    written = len(other.writes)
    site.until(lambda: len(other.writes) > written, LEASE_S)
    other.kill_client()
    site.run(50)
    assert lost.amps == 6 and site.fullest <= 1


@pytest.mark.parametrize(
    "habits", [{}, {"clock_skew_s": 200}, {"clock_skew_s": -200, "takes_time": True}], ids=str
)
def test_a_paused_car_stays_paused_until_its_ev_client_is_gone(habits):
    site, lost, _ = two_cars(wishes={"dwell_s": 0}, **habits)
    site.limit_kw = 0
    site.run(2 * FALLBACK_S)
    assert (lost.amps, lost.starts) == (0, 1)
    site.limit_kw = 1000
    lost.kill_client()
    assert site.until(lambda: lost.amps, FALLBACK_S) > 2.3 * (LEASE_S + 14)
    assert site.fullest <= 1


def test_a_fallback_costs_nothing_while_the_box_is_reached():
    site, lost, other = two_cars()
    lost.unplug()
    site.run(FALLBACK_S + 10)
    assert other.amps == 16


@pytest.mark.parametrize("habits", [{"max_periods": 2}, {"refuses": ("Absolute",)}], ids=str)
def test_a_box_that_cannot_hold_one_goes_without(habits, caplog):
    caplog.set_level(logging.INFO)
    site, lost, _ = two_cars(**habits)
    site.run(130)
    lost.kill_client()
    site.run(FALLBACK_S + 10)
    assert not lost.amps and caplog.text.count("cannot hold a fallback") == 1
