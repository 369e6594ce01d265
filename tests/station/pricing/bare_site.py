"""Live-style bidders around the station's allocator, with no messages in between."""

from dataclasses import replace

from bitcharge.common.site.wiring import CAPACITY, WHOLE
from bitcharge.common.units import watts_down, watts_up
from bitcharge.ev_client.bidding.bidder import Bidder
from bitcharge.station.pricing.allocator import Allocator, Sums

MOST_ROUNDS = 150


class BareSite:
    def __init__(self, capacity_kw, cars=(), seed=0, to_the_watt=False):
        self.capacity_kw = capacity_kw
        self.allocator = Allocator(to_the_watt=to_the_watt)
        self.steering = self.allocator.steering
        self.clock_s = 0.0
        self.stuck_w = 0
        self.bidders, self.grants_w, self.usable_kw = [], [], []
        self.adoptions, self.searches = [], 0
        self._seed = 1000 * seed
        for car in cars:
            self.add(car)

    def add(self, car):
        self._seed += 1
        car = replace(car, seed=self._seed) if car.seed is None else car
        self.bidders.append(Bidder(car, self.clock_s))
        self.grants_w.append(0)
        self.usable_kw.append(None)
        self.allocator.restart()

    def remove(self, index):
        del self.bidders[index], self.grants_w[index], self.usable_kw[index]
        self.allocator.restart()

    def round(self):
        requests_w = [watts_up(b.request_kw(self.steering.signal)) for b in self.bidders]
        sums = Sums(
            requests={WHOLE: (sum(requests_w) + self.stuck_w,)},
            restless=any(bidder.restless for bidder in self.bidders),
            stale=self._is_stale(),
        )
        if self.allocator.observe(sums, {CAPACITY: watts_down(self.capacity_kw)}):
            self.grants_w = requests_w
            self.adoptions.append(list(requests_w))
            self._tell_bidders()

    def search(self):
        """Run until the steering has settled, and return the number of rounds."""
        self.searches += 1
        for rounds in range(1, MOST_ROUNDS):
            self.round()
            if self.steering.settled:
                return rounds
        raise AssertionError("the search did not end")

    def tick(self, seconds):
        """Let time pass, and search for as long as any EV asks for it."""
        self.clock_s += seconds
        self._tell_bidders()
        self.round()
        for _ in range(5):
            if self.steering.settled and self._is_stale():
                self.round()
            if self.steering.settled:
                return
            self.search()
        raise AssertionError("the EVs keep asking for searches")

    def _is_stale(self):
        return any(bidder.stale for bidder in self.bidders)

    def _tell_bidders(self):
        for bidder, grant_w, usable_kw in zip(
            self.bidders, self.grants_w, self.usable_kw, strict=True
        ):
            bidder.observe(self.clock_s, grant_w / 1000, grant_w / 1000, usable_kw)
