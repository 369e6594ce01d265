"""One seed's worth of bad luck, with the invariants checked after every event."""

import math
from dataclasses import replace

from bitcharge.common.site.wiring import CAPACITY
from bitcharge.ev_client.bidding.turns import DEFAULT_DWELL_S
from bitcharge.ev_client.protocol.footprint import Footprint
from bitcharge.station.protocol.slow_lane import PROBATION_S
from tests.faults.world import MeasuringCharger, SlowCharger, World
from tests.settings import preferences_with
from tests.trees import loads_w, random_site

FAULTS_FOR_LEASES = 3
MAX_DRIFT = 0.009


class Violation(AssertionError):
    pass


class Scenario:
    """A seed draws a site of one total or a tree of circuits, and one of three kinds of luck.

    calm: only changes of limits and orderly churn, so a lower limit must hold within 1 s.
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
        self._protected, self._over_s = set(), 0.0
        self._legs, self._checked = {}, None
        if seed % 4:
            world.wire(random_site(draw, draw.randint(1, 4), 16))
        self._fallbacks_w = {}
        if world.site.circuits and self.kind != "victim" and draw.random() < 0.5:
            self._give_fallbacks()
        if not world.site.circuits or draw.random() < 0.3:
            capacity_w = self._above_fallbacks(CAPACITY, draw.randrange(8_000, 30_000))
            world.limits = world.limits | {CAPACITY: capacity_w}
        world.delay_s = draw.uniform(0.008, 0.025)
        world.after_each_event = self._check
        self._start_station(first_run=True)
        for _ in range(draw.randint(2, 5)):
            self._arrive()

    def _give_fallbacks(self):
        site, chosen = self.world.site, {}
        for name in self.random.sample(list(site.bays)[:6], 4):
            bays = chosen | {name: replace(site.bays[name], fallback_amps=6)}
            loads = loads_w(
                site,
                [
                    (bay, bay.wiring or ["L1", "L2", "L3"], [bay.power_w(6, 1) + 2] * bay.phases)
                    for bay in bays.values()
                ],
            )
            if all(loads.get(limit, 0) <= most_w for limit, most_w in site.limits.items()):
                chosen, self._fallbacks_w = bays, loads
        self.world.wire(replace(site, bays=site.bays | chosen))

    def _above_fallbacks(self, limit, most_w):
        """An unheard bay cannot be told of a limit below them."""
        return max(most_w, math.ceil(self._fallbacks_w.get(limit, 0)))

    def play(self):
        world, draw = self.world, self.random
        world.run_for(1.0)
        self._victim = world.cars[0]
        faults = {
            "calm": [self._change_limit] * 2 + [self._arrive, self._leave],
            "victim": [self._freeze, self._partition, self._kill, self._slow_down, self._stall],
            "storm": [self._change_limit, self._arrive, self._leave, self._spoil_network]
            + [self._freeze, self._partition, self._partition, self._kill, self._freeze_station]
            + [self._slow_down, self._stall, self._lose_one_way]
            + [self._restart_station] * 2 * self._restarts,
        }[self.kind]
        for _ in range(draw.randint(3, 10)):
            world.at(draw.uniform(0, FAULTS_FOR_LEASES * self.lease_s), draw.choice(faults))
        world.run_for(FAULTS_FOR_LEASES * self.lease_s)
        world.run_for(max(self._over_s - world.now_s, 0.0) + 0.001)
        self._check_recovery()

    # What can happen.

    def _log(self, text):
        self._say(f"{self.world.now_s:8.3f} s  {text}")

    def _drift(self):
        return self.random.uniform(-MAX_DRIFT, MAX_DRIFT)

    def _spell_s(self, leases=1.5):
        """On a site with fallbacks, often long enough for them to begin."""
        spell_s = self.random.uniform(0, (4.5 if self._fallbacks_w else leases) * self.lease_s)
        self._over_s = max(self._over_s, self.world.now_s + spell_s)
        return spell_s

    def _pick(self):
        cars = [car for car in self.world.cars if car.alive] or self.world.cars
        return self._victim if self.kind == "victim" else self.random.choice(cars)

    def _start_station(self, first_run=False):
        self.world.start_station(self._drift(), first_run=first_run, min_peers=self._min_peers)

    def _arrive(self):
        draw, settings = self.random, {}
        if self._awkward:
            settings = draw.choice(({"min_rate_kw": 4.2}, {"algo": "daimd"}, {"algo": "aimd"}, {}))
        follow_s = draw.uniform(0, 0.8) if self._slow else 0.0
        # A restarted station cannot know the tail of an EV that never comes back.
        tail_s = 0.0 if self._restarts else follow_s
        charger, max_rate_kw = SlowCharger(follow_s, tail_s), draw.choice((7.4, 11, 22))
        if bay := self.world.site.bays.get(f"b{len(self.world.cars)}"):
            phases, measure_s = draw.randint(1, bay.phases), draw.uniform(0, self.lease_s)
            charger = MeasuringCharger(bay.phases, phases, follow_s, tail_s, measure_s)
            max_rate_kw = bay.power_w(bay.max_amps) / 1000
            if "min_rate_kw" in settings:
                settings = {"min_rate_kw": bay.power_w(6) / 1000}
        preferences = preferences_with(
            utility="log",
            eta=draw.uniform(5, 20),
            chi=draw.uniform(10, 60),
            max_rate_kw=max_rate_kw,
            **settings,
        )
        car = self.world.add_car(
            preferences, charger, drift=self._drift(), footprint=Footprint(bay)
        )
        self._legs[car] = bay and (bay.wiring or draw.sample(["L1", "L2", "L3"], 3))
        self._log(f"car {len(self.world.cars) - 1} arrives {settings or ''} {bay or ''}")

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

    def _spoil_link(self, name, value, spell_s):
        car = self._pick()
        setattr(car, name, value)
        self.world.at(spell_s, setattr, car, name, 0.0)
        self._log(f"car {self.world.cars.index(car)} has {name} {value:.2f} for {spell_s:.2f} s")

    def _slow_down(self):
        self._spoil_link("delay_s", self.random.uniform(0.1, 0.2 * self.lease_s), self._spell_s(4))

    def _lose_one_way(self):
        way = self.random.choice(("loss_up", "loss_down"))
        self._spoil_link(way, self.random.uniform(0.1, 0.9), self._spell_s())

    def _stall(self):
        car, spell_s, world = self._pick(), self._spell_s(4), self.world
        stall_s = self.random.uniform(0.2, 0.6) * self.lease_s
        for start_s in (1.8 * stall_s * n for n in range(int(spell_s / (1.8 * stall_s)))):
            world.at(start_s, setattr, car, "stalled_until_s", world.now_s + start_s + stall_s)
        self._log(f"car {world.cars.index(car)} stalls by {stall_s:.2f} s for {spell_s:.2f} s")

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

    def _change_limit(self):
        world, draw = self.world, self.random
        allowed_s = 1.0 if self.kind == "calm" else self.lease_s
        limit = draw.choice(list(world.limits))
        self._old_limits.append((world.now_s + allowed_s, limit, world.limits[limit]))
        most_w = 40_000 if limit.part == "total" else 12_000
        most_w = draw.choice((0, world.limits[limit] // 2, *[draw.randrange(most_w)] * 2))
        world.set_limits({limit: self._above_fallbacks(limit, most_w)})
        self._log(f"the limit on {limit} becomes {world.limits[limit]} W")

    # What must hold.

    def _fail(self, what):
        grants = [car.grant_w for car in self.world.cars]
        raise Violation(
            f"seed {self.seed} at {self.world.now_s:.3f} s: {what} (grants {grants}). "
            f"Replay: python -m tests.faults --seed {self.seed}"
        )

    def _limit_w(self, limit, late_s):
        now_s = self.world.now_s - late_s
        old = [w for end_s, which, w in self._old_limits if which == limit and now_s <= end_s]
        return max([self.world.limits[limit], *old])

    def _loads_w(self, pins_of_cars):
        site, cars = self.world.site, self.world.cars
        if not site.circuits:
            return {CAPACITY: sum(map(sum, pins_of_cars))}
        legs = map(self._legs.get, cars)
        return loads_w(site, zip([car.bay for car in cars], legs, pins_of_cars, strict=True))

    def _granted_pins_w(self):
        return [[car.grant_w / car.grant_phases] * car.grant_phases for car in self.world.cars]

    def _check(self):
        world = self.world
        stale_s = world.now_s - self.lease_s
        for car in world.cars:
            if grant_w := car.grant_w:
                fallback_w = (
                    car.bay.power_w(car.bay.fallback_amps, car.grant_phases) if car.bay else 0
                )
                if (car.heard_s < stale_s or car.spoke_s < stale_s) and grant_w > fallback_w:
                    self._fail("an EV that is cut off holds a grant beyond its lease")
                if grant_w < car.ev.demand.min_rate_w or grant_w > car.ev.demand.max_rate_w:
                    self._fail("a grant lies outside the car's range")
                if self.kind == "victim" and car is not world.cars[0]:
                    self._protected.add(car)
            elif car in self._protected:
                self._fail("one lost EV stopped another")
        drawn = [car.charger.pins_w(car.now_s) for car in world.cars] if self._slow else None
        # Where the same figures were within the same limits before, they still are.
        if (figures := (self._granted_pins_w(), drawn, world.limits)) != self._checked:
            within = self._check_limits(figures[0], 0.0, "the grants exceed")
            within &= not drawn or self._check_limits(drawn, 0.81, "the cars draw more than")
            self._checked = figures if within else None

    def _check_limits(self, pins_of_cars, late_s, complaint):
        """Return False if they hold only because a limit has just dropped."""
        loads, limits = self._loads_w(pins_of_cars), self.world.limits
        over = [limit for limit in limits if loads.get(limit, 0) > limits[limit] + 1e-6]
        for limit in over:
            if loads[limit] > self._limit_w(limit, late_s) + 1e-6:
                self._fail(f"{complaint} the limit on {limit}: {loads[limit]:.0f} W")
        return not over

    def _check_recovery(self):
        """Granting nothing would satisfy the rest, so the site must also get going again."""
        world, deadline_s = self.world, self.world.now_s + 3 * self.lease_s + 8
        if any(car.preferences.min_rate_kw for car in world.cars):
            # A car that has stopped repeatedly rests up to this long.
            deadline_s += DEFAULT_DWELL_S
        deadline_s += PROBATION_S  # A car whose link has mended keeps its equal share this long.
        while world.now_s < deadline_s:
            cars = [car for car in world.cars if car.alive]
            if (self._tree_is_in_use if world.site.circuits else self._total_is_in_use)(cars):
                return
            world.run_for(0.25)
        self._fail("the site did not recover")

    def _total_is_in_use(self, cars):
        capacity_w, rates_w = self.world.limits[CAPACITY], [c.ev.demand.max_rate_w for c in cars]
        wanted_w = min(capacity_w, sum(rates_w))
        if 0 < len(cars) < self._min_peers:
            wanted_w = sum(min(rate_w, capacity_w // len(cars)) for rate_w in rates_w)
        if self._awkward:
            # Minimum rates may leave it all unused, and AIMD only ever comes close.
            wanted_w = 0 if wanted_w < 4_200 * len(cars) else min(wanted_w, 1)
        return sum(car.grant_w for car in cars) >= math.floor(0.98 * wanted_w + 0.5)

    def _tree_is_in_use(self, cars):
        """Each car has all it can take, or a limit on its way is full, as the station counts."""
        world = self.world
        counted = {car: self._counted_w(car, car.grant_w) for car in cars}
        on_the_way = {
            car: [k for k in self._counted_w(car, 1) if k in world.limits] for car in cars
        }
        if self._awkward or self._min_peers > 1:
            # As above, and equal shares leave room by design. Somebody must charge if all could.
            roomy = all(
                most_w >= 4_200 * len(cars) + self._fallbacks_w.get(limit, 0)
                for limit, most_w in world.limits.items()
            )
            return not (cars and roomy) or any(car.grant_w for car in cars)
        unheard = [
            (bay, bay.wiring or ["L1", "L2", "L3"], [bay.power_w(6, 1)] * bay.phases)
            for bay in world.site.bays.values()
            if bay.fallback_amps and all(car.bay != bay for car in cars)
        ]
        charging = [each for car in cars for each in self._as_counted(car, car.grant_w)]
        loads, reserved = loads_w(world.site, charging + unheard), loads_w(world.site, unheard)
        for limit in loads:
            if limit[1] == "total":
                loads[limit] = sum(car.grant_w for car in cars if limit in counted[car])
                loads[limit] += reserved.get(limit, 0)
        return all(
            car.grant_w >= 0.98 * car.ev.demand.max_rate_w
            or any(loads[limit] >= 0.98 * world.limits[limit] - 3 for limit in on_the_way[car])
            for car in cars
        )

    def _as_counted(self, car, power_w):
        """Under an unknown rotation, a car's current counts on all three lines."""
        pins = car.grant_phases if car.bay.wiring else 3
        return [(car.bay, self._legs[car], [power_w / car.grant_phases] * pins)]

    def _counted_w(self, car, power_w):
        return loads_w(self.world.site, self._as_counted(car, power_w))


def violation(seed):
    try:
        Scenario(seed).play()
    except Violation as found:
        return str(found)
    return None
