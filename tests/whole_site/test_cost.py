"""Three days of a real log cost the same through the live classes as `coordinator replay` says."""

from dataclasses import replace

import pytest

from bitcharge.common.tariff import read_tariff
from bitcharge.coordinator.logs import LogOptions, read_log
from bitcharge.station.limits.tariff.feed import Reading
from bitcharge.tables.zones import Clock
from tests.whole_site.clients import muted_log
from tests.whole_site.parks import Layout, VirtualPark
from tests.whole_site.real_logs import (
    BAYS,
    DAY_S,
    SHORT_STEP_S,
    SLOT_S,
    Run,
    busiest_days,
    park_sessions,
    replayed,
)

DAYS = 3
LAYOUT = Layout(BAYS, 50, lease_s=300)
LONG_STEP_S = 50.0
PUBLISHED_S = 13 * 3600


class PricedRun(Run):
    """The station gets each day's prices at 13:00 on the day before, as in a replay."""

    def __init__(self, stays, tariff, midnight_s):
        park = VirtualPark(LAYOUT, wishes={"first_kwh": 0.0})
        site = park.site
        site.reading = Reading()
        site.start_station()
        site.run(DAY_S - site.unix_s % DAY_S - 1000, 250)
        site.run(990, 10)
        site.step(DAY_S - site.unix_s % DAY_S)
        super().__init__(LAYOUT, stays, None, 1, park)
        self.cost = 0.0
        self._midnight_s = round(site.unix_s)
        times_s = tuple(at_s - midnight_s + self._midnight_s for at_s in tariff.times_s)
        self._tariff = replace(tariff, times_s=times_s, end_s=times_s[-1])

    def _come_and_go(self):
        days = (self.at_s - PUBLISHED_S) // DAY_S + 2
        end_s = min(self._midnight_s + days * DAY_S, self._tariff.end_s)
        site = self.park.site
        if site.reading.tariff is None or site.reading.tariff.end_s != end_s:
            site.reading = Reading(replace(self._tariff, end_s=end_s))
        self._price = self._tariff.price_at(site.unix_s + 0.01)
        super()._come_and_go()

    def _count_wait(self, stay, line_amps, passed_s):
        """Here cars wait beside room for hours, which would take too many short steps to time."""

    def _step_s(self):
        step_s = super()._step_s()
        if step_s == SHORT_STEP_S:
            return 2 * SHORT_STEP_S
        return min(LONG_STEP_S, max(SLOT_S - self.at_s % SLOT_S, 0.001))

    def _follow_car(self, stay):
        before_kwh = stay.delivered_kwh
        super()._follow_car(stay)
        self.cost += self._price * (stay.delivered_kwh - before_kwh)


@pytest.mark.sweeps
@pytest.mark.timeout(1800)
def test_three_days_cost_within_3_percent_of_the_replay(shared_data):
    prices = shared_data / "prices-2019-11.csv"
    sessions = read_log(shared_data / "flats-2019-11.csv", LogOptions()).sessions
    midnight_s = busiest_days(sessions, DAYS)
    stays = park_sessions(sessions, midnight_s, DAYS, 0, seed=1)
    ideal = replayed(LAYOUT, stays, midnight_s, "--tariff", prices, "--first-kwh", 0)
    with muted_log():
        live = PricedRun(stays, read_tariff(prices, Clock()), midnight_s).play()
    figures = live.figures() | {"cost": live.cost}
    print({name: (value, ideal[name]) for name, value in figures.items()})
    assert figures["delivered_kwh"] == pytest.approx(ideal["delivered_kwh"], rel=0.01)
    assert live.cost == pytest.approx(ideal["cost"], rel=0.03)
