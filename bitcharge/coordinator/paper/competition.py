"""Section 5 of the paper: what selfish drivers lose."""

from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np

from bitcharge.coordinator.experiments.fleet import Fleet
from bitcharge.coordinator.experiments.simulation import simulate
from bitcharge.coordinator.game import Game, penalty
from bitcharge.coordinator.game.players import TWO_PLAYER_CAPACITY_KW, drawn_players, two_players
from bitcharge.coordinator.paper.plan import PAPER_PRICES, PLAYERS, Plan, Results, Row, Task

GRID_POINTS = 101


def tasks(plan: Plan) -> Iterator[Task]:
    prices = [price for price in plan.prices if price in PAPER_PRICES]
    for seed in plan.seeds:
        yield from (partial(_priced, seed, count, prices) for count in plan.player_counts)
    yield partial(_penalties, plan)
    yield _two_players


def _outcome(fleet: Fleet, capacity_kw: float, exponent: float = 1) -> Row:
    found = Game(fleet, capacity_kw, exponent).equilibrium()
    return {
        "price_of_anarchy": found.price_of_anarchy,
        "largest_gain": found.gains.max(),
        "equilibrium": found.welfare,
        "optimum": found.optimum.payoff,
        "search": fleet.payoff(simulate(fleet, capacity_kw).granted_kw).sum(),
        "equal split": fleet.payoff(fleet.equal_split_kw(capacity_kw)).sum(),
    }


def _priced(seed: int, count: int, prices: list[float]) -> Results:
    fleet = drawn_players(count, seed)
    rows = [
        {"seed": seed, "players": count, "price": price}
        | _outcome(fleet.changed(price=price), fleet.default_capacity_kw())
        for price in prices
    ]
    return {"figure-8-anarchy": rows}


def _penalties(plan: Plan) -> Results:
    curves = [
        {"exponent": exponent, "load_share": share, "penalty": float(penalty(share, 1, exponent))}
        for exponent in plan.exponents
        for share in np.linspace(0, 1, 2 * GRID_POINTS - 1)
    ]
    outcomes: list[Row] = []
    for seed, count in product(plan.seeds, (2, PLAYERS)):
        fleet = drawn_players(count, seed)
        daimd = simulate(fleet, algo="daimd", rule="paper", rounds=plan.rounds, seed=seed)
        outcomes += [
            {"seed": seed, "players": count, "exponent": exponent}
            | _outcome(fleet, fleet.default_capacity_kw(), exponent)
            | {"DAIMD as printed": daimd.average_payoff}
            for exponent in plan.exponents
        ]
    return {"figure-7-penalties": curves, "anarchy-by-penalty": outcomes}


def _two_players() -> Results:
    game = Game(two_players(), TWO_PLAYER_CAPACITY_KW)
    found, rates_kw = game.equilibrium(), np.linspace(0, game.capacity_kw, GRID_POINTS)
    responses = [(other_kw, game.best_response_kw(other_kw)) for other_kw in rates_kw]
    points = [
        *(("best response of player 1", own_kw[0], other_kw) for other_kw, own_kw in responses),
        *(("best response of player 2", other_kw, own_kw[1]) for other_kw, own_kw in responses),
        ("equilibrium", *found.rate_kw),
        ("optimum", *found.optimum.allocation_kw),
        ("search", *simulate(game.fleet, game.capacity_kw).granted_kw),
        ("equal split", *game.fleet.equal_split_kw(game.capacity_kw)),
    ]
    grid_kw = np.stack(np.meshgrid(rates_kw, rates_kw), axis=-1).reshape(-1, 2)
    welfare = game.fleet.payoff(grid_kw).sum(axis=1)
    penalised = game.payoff(grid_kw, grid_kw[:, ::-1]).sum(axis=1)
    return {
        "two-players": [{"what": what, "x1_kw": x1, "x2_kw": x2} for what, x1, x2 in points],
        "two-players-welfare": [
            {"x1_kw": x1, "x2_kw": x2, "welfare": plain, "with_penalty": reduced}
            for (x1, x2), plain, reduced in zip(grid_kw, welfare, penalised, strict=True)
        ],
    }
