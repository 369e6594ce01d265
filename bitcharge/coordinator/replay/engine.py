"""Replay in memory: the station's own steering against the EVs' own rules, round by round.

The two sides meet in `_round` only, where a signal goes one way and a sum the other.
"""

import numpy as np

from bitcharge.common.site.wiring import CAPACITY, WHOLE
from bitcharge.coordinator.experiments.arrays import ARRAY, ev_seeds, whole_watts
from bitcharge.coordinator.replay.problem import Advance, Floats, Ints, Policy, Problem, Schedule
from bitcharge.coordinator.replay.slots import Slot, play
from bitcharge.errors import RunError
from bitcharge.ev_client.bidding.charge import Charge
from bitcharge.ev_client.bidding.ops import Values
from bitcharge.ev_client.bidding.rules import Rule, Tuning, named_rule
from bitcharge.ev_client.bidding.rules.corrected import Aimd
from bitcharge.ev_client.bidding.strategy import Strategy
from bitcharge.station.pricing.steering import Steering

RESTLESS_ROUNDS = 300
"""Rounds in a slot for the AIMD rules, which never settle. They take 100 to reach the full rate."""
MOST_ROUNDS = 5_000


class _Cars:
    """Every session's charge, and the live cars' strategy on arrays of those plugged in."""

    def __init__(self, problem: Problem, policy: Policy) -> None:
        self._problem = problem
        self._rule_type = named_rule(policy.algo)
        chosen = policy.preferences.chosen
        self._strategy = Strategy(
            chosen, ARRAY, problem.min_rate_w / 1000, problem.max_rate_w / 1000
        )
        count = len(problem.arrival)
        self._seeds = ev_seeds(policy.seed, np.arange(count))
        self._rate_kw = np.zeros(count)
        arrived_s: Values = np.append(problem.start_s, 0.0)[problem.arrival]
        need: Values = (problem.source, problem.planned_kwh, problem.planned_s)
        new = Charge(arrived_s, arrived_s, *need)
        self._charges = np.array(np.broadcast_arrays(*new), float)
        """A row for each field of a charge, and a column for each session."""

    def charge(self, slot: Slot) -> Charge:
        problem, cars = self._problem, slot.sessions
        got: Values = problem.demand_watt_slots[cars] - slot.left_watt_slots
        charge = Charge(*self._charges.take(cars, axis=1))
        return charge._replace(delivered_kwh=got * problem.kwh_per_watt_slot)

    def rule(self, slot: Slot, charge: Charge) -> Rule:
        """The cars' rule with their values at the start of this slot."""
        strategy, cars = self._strategy, slot.sessions
        worth = strategy.worth(charge, slot.start_s)
        payoff = strategy.payoff(charge, worth, slot.usable_w / 1000)
        rule = self._rule_type(payoff, self._seeds[cars], Tuning())
        if strategy.takes_turns:
            rule.revalue(payoff, strategy.standing(charge, worth, slot.start_s))
        if isinstance(rule, Aimd):
            # They go on from the rates of the slot before, and with random numbers not yet used.
            rule.rate_kw = rule.average_kw = self._rate_kw[cars]
            self._seeds[cars] += np.uint64(1)
        return rule

    def granted(self, slot: Slot, charge: Charge, rule: Rule, grant_w: Ints) -> None:
        cars = slot.sessions
        if rule.restless:
            self._rate_kw[cars] = rule.rate_kw
        on = grant_w > 0
        if self._strategy.takes_turns and np.count_nonzero(on != charge.on):
            outbid = slot.capacity_w >= self._problem.min_rate_w
            self._charges[:, cars] = self._strategy.switched(charge, on, outbid, slot.start_s)


def _round(steering: Steering, rule: Rule, capacity_w: int) -> tuple[Floats, bool]:
    """The requests of one round, and whether they become the grants."""
    requests_w = whole_watts(rule.request_kw(steering.signal))
    return requests_w, steering.observe(
        {WHOLE: (int(requests_w.sum()),)}, {CAPACITY: capacity_w}, rule.restless
    )


def _settle(steering: Steering, rule: Rule, slot: Slot) -> Floats:
    for _ in range(MOST_ROUNDS):
        requests_w, adopted = _round(steering, rule, slot.capacity_w)
        if adopted:
            return requests_w
    raise RunError(f"the search did not settle in {MOST_ROUNDS} rounds: this is a bug")


def _wander(steering: Steering, rule: Rule, slot: Slot) -> Floats:
    """The grants that stand after a slot's rounds."""
    grant_w, wanted_w = np.zeros(len(slot.sessions)), slot.usable_w.sum()
    for _ in range(RESTLESS_ROUNDS):
        requests_w, adopted = _round(steering, rule, slot.capacity_w)
        if adopted:
            grant_w = requests_w
            if grant_w.sum() >= wanted_w:
                break  # Everybody is at full rate, and no later round would change that.
    return grant_w


def replay(problem: Problem, policy: Policy, advance: Advance | None = None) -> Schedule:
    cars, steering = _Cars(problem, policy), Steering()

    def allocate(slot: Slot) -> Ints:
        charge = cars.charge(slot)
        rule = cars.rule(slot, charge)
        if slot.capacity_w:
            steering.restart()
            grant_w = (_wander if rule.restless else _settle)(steering, rule, slot).astype(np.int64)
        else:
            grant_w = np.zeros_like(slot.usable_w)
        cars.granted(slot, charge, rule, grant_w)
        return grant_w

    return play(problem, allocate, advance)
