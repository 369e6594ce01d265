"""Replay in memory: the station's own allocator against the EVs' own rules, round by round.

The two sides meet in `_round`, where a signal goes one way and a sum the other. Where it can, a
`shortcut` takes the place of the rounds.
"""

from collections import defaultdict
from functools import partial

import numpy as np

from bitcharge.common.site.wiring import CAPACITY, Limits
from bitcharge.coordinator.experiments.arrays import ARRAY, ev_seeds, whole_watts
from bitcharge.coordinator.replay.cheap_hours import Bidding, outlook_in, with_floors
from bitcharge.coordinator.replay.each_car import EachCar
from bitcharge.coordinator.replay.play import Method
from bitcharge.coordinator.replay.problem import Floats, Ints, Policy, Problem
from bitcharge.coordinator.replay.shortcut import UnderCircuits, under_one_total
from bitcharge.coordinator.replay.slots import Slot, Slots, balanced, one_by_one
from bitcharge.errors import InputError, RunError
from bitcharge.ev_client.bidding.charge import Charge, Source
from bitcharge.ev_client.bidding.ops import SCALAR, Values
from bitcharge.ev_client.bidding.rules import RULES, Rule
from bitcharge.ev_client.bidding.rules.corrected import Aimd
from bitcharge.ev_client.bidding.strategy import Strategy
from bitcharge.ev_client.bidding.waiting import Wait
from bitcharge.station.pricing.allocator import Allocator, Sums

RESTLESS_ROUNDS = 300
"""Rounds in a slot for the AIMD rules, which never settle. They take 100 to reach the full rate."""
MOST_ROUNDS = 5_000


class _Unsettled(RunError):
    """A search has found no price at which the requests fit."""


class _Cars:
    """Every session's charge, and the live cars' strategy on arrays of those plugged in."""

    def __init__(self, problem: Problem, policy: Policy) -> None:
        self._problem = problem
        self._rule_type = policy.rule.rule_type()
        self._tuning = policy.rule.tuning
        self._preferences = policy.preferences
        self._strategy = self._strategy_of(slice(None))
        count = len(problem.arrival)
        self._seeds = ev_seeds(policy.seed, np.arange(count))
        self._rate_kw = np.full(count, policy.rule.tuning.start_rate_kw or 0.0)
        self._rules: dict[int, dict[int, Rule]] = {}
        """For `each_car`: in each part of the log, the rule of each session that is present."""
        source = problem.source if policy.bids_by_need else np.full(count, Source.UTILITY)
        arrived_s: Values = np.append(problem.start_s, 0.0)[problem.arrival]
        need: Values = (source, problem.planned_kwh, problem.planned_s)
        new = Charge(arrived_s, arrived_s, *need)
        self._charges = np.array(np.broadcast_arrays(*new), float)
        """A row for each field of a charge, and a column for each session."""
        alike = (source == source[0]).all()
        self._shared: Values = {"source": source.item(0)} if alike else {}
        """One number for all cars saves many operations on arrays."""
        self._waits = np.full(count, Wait.NO)
        """Per session: what it last decided about cheap hours."""

    def _strategy_of(self, cars: Ints | slice) -> Strategy:
        problem = self._problem
        rates_kw = problem.min_rate_w / 1000, problem.rate_w[cars] / 1000
        return Strategy(self._preferences, ARRAY, *rates_kw, self._silent_stay_h(cars))

    def _silent_stay_h(self, cars: Ints | slice | int) -> Values:
        stays_h = self._problem.silent_stay_h
        return None if stays_h is None else stays_h[cars]

    def decide_waits(self, slot: Slot, charge: Charge) -> Ints:
        """Each car hears the outlook. The rules that are made afterwards bid accordingly."""
        cars = slot.sessions
        outlook = outlook_in(self._problem, slot)
        strategy = self._strategy_of(cars)
        self._waits[cars] = strategy.wait(charge, slot.start_s, outlook, self._waits[cars])
        return self._waits[cars]

    def charge(self, slot: Slot | Slots) -> Charge:
        problem, cars = self._problem, slot.sessions
        got: Values = problem.demand_watt_slots[cars] - slot.left_watt_slots
        charge = Charge(*self._charges.take(cars, axis=1))
        return charge._replace(delivered_kwh=got * problem.kwh_per_watt_slot, **self._shared)

    def rule(self, slot: Slot | Slots, charge: Charge) -> Rule:
        """The cars' rule with their values at the start of this slot."""
        strategy, cars = self._strategy_of(slot.sessions), slot.sessions
        clock_s: Values = slot.start_s
        worth = strategy.worth(charge, clock_s, wait=self._waits[cars])
        payoff = strategy.payoff(charge, worth, slot.usable_w / 1000)
        rule = self._rule_type(payoff, self._seeds[cars], self._tuning)
        if strategy.takes_turns:
            rule.revalue(payoff, strategy.standing(charge, worth, clock_s))
        if isinstance(rule, Aimd):
            # They go on from the rates of the slot before, and with random numbers not yet used.
            rule.rate_kw = rule.average_kw = self._rate_kw[cars]
            self._seeds[cars] += np.uint64(1)
        return rule

    def each_car(self, slot: Slot, charge: Charge) -> EachCar:
        """Like `rule`, but each car keeps one rule for its whole stay, as a live car does."""
        before = self._rules.get(slot.part, {})
        rules = self._rules[slot.part] = {}
        min_kw = self._problem.min_rate_w / 1000
        rows = np.array(np.broadcast_arrays(*charge)).T.tolist()
        cars = zip(slot.sessions.tolist(), rows, slot.usable_w.tolist(), strict=True)
        for session, row, usable_w in cars:
            max_kw = self._problem.rate_w.item(session) / 1000
            strategy = Strategy(
                self._preferences, SCALAR, min_kw, max_kw, self._silent_stay_h(session)
            )
            own = Charge(*row)
            worth = strategy.worth(own, slot.start_s, wait=self._waits.item(session))
            payoff = strategy.payoff(own, worth, usable_w / 1000)
            if session in before:
                rules[session] = before[session]
            else:
                rules[session] = self._rule_type(payoff, self._seeds.item(session), self._tuning)
            rules[session].revalue(payoff, strategy.standing(own, worth, slot.start_s))
        return EachCar(list(rules.values()), self._rule_type.restless)

    def granted(self, slot: Slot, charge: Charge, rule: Bidding, grant_w: Ints) -> None:
        cars = slot.sessions
        if isinstance(rule, Aimd):
            self._rate_kw[cars] = rule.rate_kw
        on = grant_w > 0
        if self._strategy.takes_turns and np.count_nonzero(on != charge.on):
            outbid = slot.capacity_w >= self._problem.min_rate_w
            charge = self._strategy.switched(charge, on, outbid, slot.start_s)
            for row, values in zip(self._charges, charge, strict=True):
                row[cars] = values


def _round(allocator: Allocator, rule: Bidding, slot: Slot, limits: Limits) -> tuple[Floats, bool]:
    """The requests of one round, and whether they become the grants."""
    requests_w = whole_watts(rule.request_kw(slot.parking.signal(allocator.steering)))
    sums = Sums(slot.parking.loads(requests_w), rule.restless)
    return requests_w, allocator.observe(sums, limits)


def _settle(allocator: Allocator, rule: Bidding, slot: Slot) -> Ints:
    allocator.restart()
    for _ in range(MOST_ROUNDS):
        requests_w, adopted = _round(allocator, rule, slot, slot.tight)
        if adopted and not allocator.steering.exceeded:
            return requests_w.astype(np.int64)
    raise _Unsettled(f"the search did not settle in {MOST_ROUNDS} rounds: this is a bug")


def _wander(allocator: Allocator, rule: Bidding, slot: Slot) -> Ints:
    """The grants that stand after a slot's rounds."""
    grant_w = np.zeros(len(slot.sessions))
    wanted_w = slot.usable_w.sum()
    # These rules carry their prices from slot to slot, so every limit keeps its own.
    limits = {CAPACITY: slot.capacity_w, **slot.site_limits, **slot.tight}
    allocator.restart()
    for _ in range(RESTLESS_ROUNDS):
        requests_w, adopted = _round(allocator, rule, slot, limits)
        if adopted:
            grant_w = requests_w
            if grant_w.sum() >= wanted_w:
                break  # Everybody is at full rate, and no later round would change that.
    return grant_w.astype(np.int64)


def _shared(allocator: Allocator, rule: Bidding, slot: Slot) -> Ints:
    if not slot.capacity_w:
        return np.zeros_like(slot.usable_w)
    return balanced(slot, partial(_wander if rule.restless else _settle, allocator, rule))


class _Site:
    """The cars, and a station's allocator for each part of the log."""

    def __init__(self, policy: Policy, shortcut: bool, waits: bool) -> None:
        self._policy = policy
        self._shortcut = shortcut
        self._waits = waits
        self._problem: Problem | None = None

    def __call__(self, slots: Slots) -> Ints:
        if slots.problem is not self._problem:
            self._problem = slots.problem
            self._cars = _Cars(slots.problem, self._policy)
            self._shortcuts: dict[int, UnderCircuits] = defaultdict(UnderCircuits)
            self._allocators: dict[int, tuple[Allocator, int]] = {}
            """Each with the newest session that it has seen."""
        if not self._shortcut:
            return one_by_one(self._in_rounds, slots)
        payoff = self._cars.rule(slots, self._cars.charge(slots)).payoff
        if not slots.problem.site.circuits:
            return under_one_total(payoff, slots)
        bids = payoff.marginal(0.0), payoff.marginal(payoff.max_kw)
        return one_by_one(partial(self._on_circuits, *bids), slots)

    def _on_circuits(self, highest: Floats, lowest: Floats, slot: Slot) -> Ints:
        grant_w = self._shortcuts[slot.part].grants(highest[slot.cars], lowest[slot.cars], slot)
        return self._in_rounds(slot) if grant_w is None else grant_w

    def _in_rounds(self, slot: Slot) -> Ints:
        allocator, newest = self._allocators.get(slot.part, (None, -1))
        if allocator is None or slot.sessions[0] > newest:
            # No price outlasts the cars that it was found for, so a log can be played in parts.
            allocator = Allocator(slot.parking.site, to_the_watt=False)
        self._allocators[slot.part] = allocator, max(newest, slot.sessions.item(-1))
        charge = self._cars.charge(slot)
        waits = self._cars.decide_waits(slot, charge) if self._waits else Wait.NO
        policy = self._policy
        # Of these we know what they remember, and so can carry it from slot to slot in arrays.
        on_arrays = policy.rule.rule_type() in RULES["corrected"].values()
        rule = self._cars.rule(slot, charge) if on_arrays else self._cars.each_car(slot, charge)
        share = partial(_shared, allocator)
        try:
            if ARRAY.any(waits):
                assert self._problem is not None
                wants_sun = ARRAY.any(waits == Wait.TAKING_SUN)
                surplus_w = self._problem.solar_w.item(slot.number) if wants_sun else 0
                grant_w = with_floors(share, rule, slot, surplus_w)
            else:
                grant_w = share(rule, slot)
        except _Unsettled:
            if on_arrays:
                raise
            raise InputError(
                f"the rule {policy.rule.algo} has restless = False, but the search finds no "
                "price at which its requests hold still and fit. Leave that attribute out."
            ) from None
        self._cars.granted(slot, charge, rule, grant_w)
        return grant_w


def cars_wait(problem: Problem, policy: Policy) -> bool:
    """Whether any car may wait for a cheap hour."""
    is_timed = policy.promise.default_depart is not None or (problem.source != Source.DEFAULT).any()
    return bool(problem.market and policy.bids_by_need and policy.preferences.may_wait and is_timed)


def bidding(problem: Problem, policy: Policy, shortcut: bool = True) -> Method:
    """Our way of sharing. Without the `shortcut`, every search is played round by round."""
    plain = policy.rule.algo == "search" and policy.bids_by_need and not problem.min_rate_w
    waits = cars_wait(problem, policy)
    plain = plain and not waits
    site = _Site(policy, shortcut and plain and not problem.parking.balances, waits)
    return Method(site, plain, waits=waits)
