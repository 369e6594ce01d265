"""What an honest but curious station can tell of a car that comes to one of four bays."""

import random
from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np
from scipy.stats import binomtest

from bitcharge.common.wire.messages import Call, Report
from bitcharge.common.wire.tally import unpack_sum
from bitcharge.ev_client.bidding.preferences import Preferences
from tests.faults.world import SlowCharger, World
from tests.settings import preferences_with
from tests.support import decode_reply

VISITS = 120


class Wallbox(SlowCharger):
    plugged = False

    def advance(self, now_s):
        super().advance(now_s)
        self.state = replace(self.state, plugged=self.plugged)


def test_nothing_that_the_station_receives_says_which_bay_a_car_came_to():
    world = World(seed=5, capacity_kw=9)
    world.start_station(first_run=True)
    cars = [world.add_car(Preferences(max_rate_kw=11), Wallbox()) for _ in range(4)]
    world.run_for(3)
    tokens, hits = [car.ev._session.join.token for car in cars], Counter()
    for _ in range(VISITS):
        visited, world.received = world.random.randrange(4), []
        for plugged in (True, False):
            cars[visited].charger.plugged = plugged
            world.run_for(2)
            assert (cars[visited].grant_w > 8_900) == plugged
        replies = list(map(decode_reply, world.received))
        assert {type(reply) for reply in replies} == {Report}
        sent = [[r for r in replies if r.token == token] for token in tokens]
        assert len({tuple((r.round, len(r.masked)) for r in own) for own in sent}) == 1
        figures = np.array([[list(r.masked) for r in own] for own in sent], float)
        for name, sign in {
            "largest bytes": figures.sum(axis=(1, 2)),
            "largest request": figures[:, :, 1].sum(axis=1),
            "most change": np.abs(np.diff(figures, axis=1)).sum(axis=(1, 2)),
            "fewest zeros": -(figures == 0).sum(axis=(1, 2)),
            "answers last": [sum(map(replies.index, own)) for own in sent],
        }.items():
            hits[name] += np.argmax(sign) == visited
    for name, count in hits.items():
        assert binomtest(count, VISITS, 1 / 4, alternative="greater").pvalue > 0.001, name


def error_in_an_arrivals_power(seed, capacity_kw):
    """The station knows what the others asked for at each price, and gives the rest to the car."""
    world, draw = World(seed, capacity_kw), random.Random(seed)
    world.start_station(first_run=True)
    for number in range(10):
        wishes = preferences_with(eta=draw.uniform(0.2, 2), chi=11, weight=draw.uniform(1, 3))
        world.add_car(wishes, Wallbox()).charger.plugged = number < 9
    prices, send_down, world.received = {}, world.send_down, []

    def note_price(broadcast):
        if isinstance(broadcast, Call):
            prices[broadcast.round] = broadcast.signals[0].gamma
        send_down(broadcast)

    def asked_w():
        sums = defaultdict(list)
        for reply in map(decode_reply, world.received):
            if isinstance(reply, Report):
                sums[reply.round].append(int.from_bytes(reply.masked, "little"))
        whole = {number: sum(each) for number, each in sums.items() if len(each) == 10}
        return {prices[number]: unpack_sum(total, 10).request[0] for number, total in whole.items()}

    world.send_down = note_price
    world.run_for(3)
    before, world.cars[-1].charger.plugged = sorted(asked_w().items()), True
    world.run_for(3)
    price = prices[max(prices)]
    others_w = np.interp(price, *zip(*before, strict=True))
    return abs((world.granted_w - others_w) / world.cars[-1].grant_w - 1)


def test_the_step_in_the_sums_still_tells_an_arriving_cars_power():
    """An arrival's power shows in the sums, as docs/privacy.md says."""
    with_room, full = (
        np.median([error_in_an_arrivals_power(seed, capacity_kw) for seed in range(9)])
        for capacity_kw in (200, 60)
    )
    print(f"median error with room {with_room:.1%}, on a full limit {full:.1%}")
    assert with_room < 0.005 and full < 0.5
