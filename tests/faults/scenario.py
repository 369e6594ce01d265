"""One seed's worth of bad luck, with the invariants checked after every event."""

import math

from bitcharge.ev_client.bidding.preferences import Preferences
from bitcharge.ev_client.bidding.turns import DEFAULT_DWELL_S
from tests.faults.world import SlowCharger, World

FAULTS_FOR_LEASES = 3
MAX_DRIFT = 0.009


class Violation(AssertionError):
    pass


class Scenario:
    """A seed draws one of three kinds of site.

    calm: only capacity changes and orderly churn, so a lower limit must hold within 1 s.
    victim: every fault hits one EV, so no other may ever be without power.
    storm: everything at once.
    """

    def __init__(self, seed, say=lambda text: None):
        self.seed, self._say = seed, say
        self.kind = ("calm", "victim", "storm", "storm", "storm")[seed % 5]
        self.world = world = World(seed, tick_s=0.3, lease_s=2.0 if seed % 3 else 3.0)
        self.random = draw = world.random
        self.lease_s = world.config.lease_s
        self._min_peers = draw.choice((1, 1, 3))
        self._slow = draw.random() < 0.5
        self._restarts = self.kind == "storm" and draw.random() < 0.6
        self._awkward = self.kind != "victim" and draw.random() < 0.4
        self._old_limits = []
        self._protected = set()
        world.capacity_w = draw.randrange(8_000, 30_000)
        world.delay_s = draw.uniform(0.008, 0.025)
        world.after_each_event = self._check
        self._start_station(first_run=True)
        for _ in range(draw.randint(2, 5)):
            self._arrive()

    def play(self):
        world, draw = self.world, self.random
        world.run_for(1.0)
        self._victim = world.cars[0]
        faults = {
            "calm": [self._change_capacity] * 2 + [self._arrive, self._leave],
            "victim": [self._freeze, self._partition, self._kill],
            "storm": [self._change_capacity, self._arrive, self._leave, self._spoil_network]
            + [self._freeze, self._partition, self._partition, self._kill, self._freeze_station]
            + [self._restart_station] * 2 * self._restarts,
        }[self.kind]
        for _ in range(draw.randint(3, 10)):
            world.at(draw.uniform(0, FAULTS_FOR_LEASES * self.lease_s), draw.choice(faults))
        world.run_for((FAULTS_FOR_LEASES + 1.5) * self.lease_s)
        self._check_recovery()

    # What can happen.

    def _log(self, text):
        self._say(f"{self.world.now_s:8.3f} s  {text}")

    def _drift(self):
        return self.random.uniform(-MAX_DRIFT, MAX_DRIFT)

    def _spell_s(self):
        return self.random.uniform(0, 1.5 * self.lease_s)

    def _pick(self):
        cars = [car for car in self.world.cars if car.alive] or self.world.cars
        return self._victim if self.kind == "victim" else self.random.choice(cars)

    def _start_station(self, first_run=False):
        self.world.start_station(self._drift(), first_run=first_run, min_peers=self._min_peers)

    def _arrive(self):
        draw, settings = self.random, {}
        if self._awkward:
            settings = draw.choice(({"min_rate_kw": 4.2}, {"algo": "daimd"}, {"algo": "aimd"}, {}))
        preferences = Preferences(
            utility="log",
            eta=draw.uniform(5, 20),
            chi=draw.uniform(10, 60),
            max_rate_kw=draw.choice((7.4, 11, 22)),
            **settings,
        )
        follow_s = draw.uniform(0, 0.8) if self._slow else 0.0
        # A restarted station cannot know the tail of an EV that never comes back.
        charger = SlowCharger(follow_s, 0.0 if self._restarts else follow_s)
        self.world.add_car(preferences, charger, drift=self._drift())
        self._log(f"car {len(self.world.cars) - 1} arrives {settings or ''}")

    def _leave(self):
        car = self._pick()
        car.ev.leave()
        self._log(f"car {self.world.cars.index(car)} leaves")

    def _kill(self):
        car = self._pick()
        car.alive = False
        self._log(f"car {self.world.cars.index(car)} is killed")

    def _freeze(self):
        car, spell_s = self._pick(), self._spell_s()
        car.frozen = True
        self.world.at(spell_s, car.thaw)
        self._log(f"car {self.world.cars.index(car)} freezes for {spell_s:.2f} s")

    def _partition(self):
        car, spell_s = self._pick(), self._spell_s()
        for way in self.random.choice((["deaf"], ["mute"], ["deaf", "mute"])):
            setattr(car, way, True)
            self.world.at(spell_s, setattr, car, way, False)
            self._log(f"car {self.world.cars.index(car)} is {way} for {spell_s:.2f} s")

    def _spoil_network(self):
        name, most = self.random.choice((("loss", 0.4), ("jitter_s", 3.0), ("duplication", 0.3)))
        value, spell_s = self.random.uniform(0, most), self._spell_s()
        setattr(self.world, name, value)
        self.world.at(spell_s, setattr, self.world, name, 0.0)
        self._log(f"network {name} is {value:.2f} for {spell_s:.2f} s")

    def _freeze_station(self):
        host, spell_s = self.world.host, self._spell_s()
        host.frozen = True
        self.world.at(spell_s, host.thaw)
        self._log(f"the station freezes for {spell_s:.2f} s")

    def _restart_station(self):
        down_s = self._spell_s() * self.random.random()
        self.world.host.alive = False
        self.world.at(down_s, self._start_station)
        self._log(f"the station is killed, and restarts after {down_s:.2f} s")

    def _change_capacity(self):
        world, draw = self.world, self.random
        allowed_s = 1.0 if self.kind == "calm" else self.lease_s
        self._old_limits.append((world.now_s + allowed_s, world.capacity_w))
        world.set_capacity(draw.choice((0, world.capacity_w // 2, *[draw.randrange(40_000)] * 2)))
        self._log(f"the capacity becomes {world.capacity_w} W")

    # What must hold.

    def _fail(self, what):
        grants = [car.grant_w for car in self.world.cars]
        raise Violation(
            f"seed {self.seed} at {self.world.now_s:.3f} s: {what} (grants {grants}, capacity "
            f"{self.world.capacity_w} W). Replay: python -m tests.faults --seed {self.seed}"
        )

    def _limit_w(self, late_s=0.0):
        now_s = self.world.now_s - late_s
        old = (limit_w for end_s, limit_w in self._old_limits if now_s <= end_s)
        return max(self.world.capacity_w, max(old, default=0))

    def _check(self):
        world, granted_w = self.world, 0
        stale_s = world.now_s - self.lease_s
        for car in world.cars:
            if grant_w := car.grant_w:
                granted_w += grant_w
                if car.heard_s < stale_s or car.spoke_s < stale_s:
                    self._fail("an EV that is cut off holds a grant beyond its lease")
                if grant_w < car.ev.demand.min_rate_w or grant_w > car.ev.demand.max_rate_w:
                    self._fail("a grant lies outside the car's range")
                if self.kind == "victim" and car is not world.cars[0]:
                    self._protected.add(car)
            elif car in self._protected:
                self._fail("one lost EV stopped another")
        if granted_w > world.capacity_w and granted_w > self._limit_w():
            self._fail("the grants exceed the capacity")
        if self._slow:
            draw_w = sum(car.charger.draw_w(car.now_s) for car in world.cars)
            if draw_w > world.capacity_w and draw_w > self._limit_w(late_s=0.81):
                self._fail("the cars draw more than the capacity")

    def _check_recovery(self):
        """Granting nothing would satisfy the rest, so the site must also get going again."""
        world, deadline_s = self.world, self.world.now_s + 3 * self.lease_s + 8
        if any(car.preferences.min_rate_kw for car in world.cars):
            deadline_s += (
                DEFAULT_DWELL_S  # A car that has stopped repeatedly rests up to this long.
            )
        while world.now_s < deadline_s:
            cars = [car for car in world.cars if car.alive]
            rates_w = [car.ev.demand.max_rate_w for car in cars]
            wanted_w = min(world.capacity_w, sum(rates_w))
            if 0 < len(cars) < self._min_peers:
                wanted_w = sum(min(rate_w, world.capacity_w // len(cars)) for rate_w in rates_w)
            if self._awkward:
                # Minimum rates may leave it all unused, and AIMD only ever comes close.
                wanted_w = 0 if wanted_w < 4_200 * len(cars) else min(wanted_w, 1)
            if sum(car.grant_w for car in cars) >= math.floor(0.98 * wanted_w + 0.5):
                return
            world.run_for(0.25)
        self._fail("the site did not recover")
