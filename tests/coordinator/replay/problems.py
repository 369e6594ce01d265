"""Small problems, written out or drawn at random."""

from functools import partial

import numpy as np

from bitcharge.coordinator.replay.baselines import BASELINES
from bitcharge.coordinator.replay.engine import bidding
from bitcharge.coordinator.replay.outcome import outcome_of
from bitcharge.coordinator.replay.parts import scheduled
from bitcharge.coordinator.replay.play import Method, play
from bitcharge.coordinator.replay.problem import Problem
from bitcharge.coordinator.replay.slots import one_by_one
from bitcharge.ev_client.bidding.charge import Source
from tests.settings import policy_with

SLOT_S = 300


def problem_of(
    cars,
    capacity_kw,
    max_rate_w=6656,
    min_rate_w=0,
    planned=None,
    stated_kwh=None,
    source=Source.EXACT,
):
    """`cars` holds each car's arrival and departure in slots, and its kWh."""
    arrival, departure, demand_kwh = map(np.array, zip(*cars, strict=True))
    slots = departure.max() + 1
    return Problem(
        slot_s=SLOT_S,
        start_s=np.arange(slots) * SLOT_S,
        capacity_w=np.resize(np.round(np.multiply(capacity_kw, 1000)), slots).astype(np.int64),
        arrival=arrival,
        departure=departure,
        planned_s=np.array(departure if planned is None else planned) * SLOT_S,
        stay_s=(departure - arrival) * float(SLOT_S),
        planned_kwh=np.array(demand_kwh if stated_kwh is None else stated_kwh, float),
        source=np.resize(source, len(cars)),
        demand_kwh=demand_kwh.astype(float),
        max_rate_w=max_rate_w,
        min_rate_w=min_rate_w,
    )


def random_problem(seed, cars=12, slots=40, **settings):
    """With empty stays, demands of nothing, and a limit that wanders down to zero."""
    random = np.random.default_rng(seed)
    arrival = np.sort(random.integers(0, slots, cars))
    departure = arrival + random.integers(0, 25, cars)
    demand_kwh = random.uniform(-1, 9, cars).clip(0).round(3)
    capacity_kw = random.uniform(-3, 25, 20).clip(0).repeat(4)
    return problem_of(
        list(zip(arrival, departure, demand_kwh, strict=True)), capacity_kw, **settings
    )


def replay(problem, policy):
    return scheduled(problem, bidding(problem, policy))


def by_baseline(name, problem):
    return scheduled(problem, BASELINES[name])


def in_one_piece(problem, method):
    return play(problem, method, [range(len(problem.start_s))], lambda _: None)[0]


def slot_by_slot(problem, allocate):
    return in_one_piece(problem, Method(partial(one_by_one, allocate)))


def played(problem, **policy):
    return outcome_of(problem, replay(problem, policy_with(**policy)))
