"""Section 4 of the paper: how well each rule allocates."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bitcharge.common.wire.signal import Signal
from bitcharge.coordinator.experiments.arrays import Floats, Indices
from bitcharge.coordinator.experiments.fleet import Fleet, paper_fleet, sigmoid_fleet
from bitcharge.coordinator.experiments.history import History
from bitcharge.coordinator.experiments.optimum import solve
from bitcharge.coordinator.experiments.simulation import simulate
from bitcharge.coordinator.paper.plan import EVS, Plan, Results, Row, Task
from bitcharge.ev_client.bidding.ops import Values
from bitcharge.ev_client.bidding.rules import Rule, named_rule
from bitcharge.ev_client.bidding.rules.printed import PrintedQaimd

TRACED_SHARE = 1.5
TRACED_ROUNDS = 120
EQUAL_SPLIT, OPTIMUM = "equal split", "optimum"
SCATTERED = "QAIMD as printed, random start"


class ScatteredQaimd(PrintedQaimd):
    """The listing allows any start, and this rule's outcome depends on it."""

    def step(self, signal: Signal) -> Values:
        return super().step(signal) if self.rounds else self.payoff.max_kw * self.chance()


RULES: dict[str, type[Rule]] = {
    **{
        f"{algo.upper()} {version}": named_rule(algo, rule)
        for version, rule in (("as printed", "paper"), ("corrected", "corrected"))
        for algo in ("aimd", "daimd", "paimd", "qaimd")
    },
    SCATTERED: ScatteredQaimd,
    "search": named_rule("search"),
}


def tasks(plan: Plan) -> Iterator[Task]:
    for seed in plan.seeds:
        yield partial(_concave, seed, plan.rounds)
        yield from (partial(_sigmoid, seed, plan.rounds, share) for share in plan.capacity_shares)
        yield from (partial(_priced, seed, plan.rounds, price) for price in plan.prices)
        yield partial(_blind_to_price, seed, plan.rounds, plan.prices)
        yield from (partial(_fixed_gamma, seed, plan.rounds, gamma) for gamma in plan.gammas)
    yield _shapes


def _shapes() -> Results:
    """Figure 1, with the parameters of the paper's examples."""
    names = ["log utility", "log payoff at price 0.4", "step", "sigmoid"]
    fleet = Fleet(
        ["log", "log", "step", "sigmoid"],
        100,
        eta=[24.5, 24.5, np.nan, 0.15],
        chi=98,
        psi=[np.nan, np.nan, 48, 45],
        price=[0, 0.4, 0, 0],
    )
    rates_kw = np.linspace(0, 100, 501)
    values = fleet.payoff(np.outer(rates_kw, np.ones(len(fleet))))
    rows = [
        {"curve": name, "rate_kw": rate_kw, "value": value}
        for name, column in zip(names, values.T, strict=True)
        for rate_kw, value in zip(rates_kw, column, strict=True)
    ]
    return {"figure-1-utilities": rows}


@dataclass
class _Trial:
    """Several rules on one fleet."""

    fleet: Fleet
    capacity_kw: float
    seed: int
    histories: dict[str, History]

    @classmethod
    def run(
        cls,
        fleet: Fleet,
        capacity_kw: float | None,
        seed: int,
        rounds: int,
        names: list[str],
        gamma: float | None = None,
    ) -> "_Trial":
        capacity_kw = capacity_kw or fleet.default_capacity_kw()
        histories = {
            name: simulate(fleet, capacity_kw, RULES[name], rounds=rounds, seed=seed, gamma=gamma)
            for name in [*names, "search"]
        }
        return cls(fleet, capacity_kw, seed, histories)

    def __post_init__(self) -> None:
        self.optimum = solve(self.fleet, self.capacity_kw)
        self.equal_kw = self.fleet.equal_split_kw(self.capacity_kw)

    def scores(self, **setting: float) -> list[Row]:
        return [
            {"seed": self.seed, **setting, "rule": name, **self._score(self.histories.get(name))}
            for name in (*self.histories, EQUAL_SPLIT)
        ]

    def _score(self, history: History | None) -> Row:
        """With no history, that of the equal split.

        Over the later half of the rounds, `mean_efficiency` and `worst_efficiency` are of each
        round's grants, and `efficiency` is of the mean grants. The `long_term` columns use the
        paper's average, of all requests.
        """
        if history:
            later_kw = history.grants_kw[history.round > history.rounds // 2]
            requested_kw = history.average_request_kw
        else:
            later_kw = self.equal_kw[None]
            requested_kw = self.equal_kw
        # From the grants and not the history's payoffs, since this fleet may have another price.
        payoffs = self.fleet.payoff(later_kw).sum(axis=1)
        best_kw = self.optimum.allocation_kw
        return {
            "efficiency": self._efficiency(later_kw.mean(axis=0)),
            "long_term_efficiency": self._efficiency(requested_kw),
            "long_term_load_share": requested_kw.sum() / self.capacity_kw,
            "long_term_distance": np.abs(requested_kw - best_kw).sum() / best_kw.sum(),
            "optimum_gap": self.optimum.gap,
            "mean_efficiency": self.optimum.efficiency(float(payoffs.mean())),
            "worst_efficiency": self.optimum.efficiency(float(payoffs.min())),
        }

    def traces(self, count: int) -> list[Row]:
        """The long-term average of a few random EVs over the rounds, and their marginal there."""
        evs: Indices = np.sort(np.random.default_rng(self.seed).choice(EVS, count, replace=False))
        rounds = self.histories["search"].round
        kept = np.unique(np.geomspace(1, len(rounds), TRACED_ROUNDS).round().astype(int)) - 1
        averages = {
            name: (history.requests_kw.cumsum(axis=0) / rounds[:, None])[kept]
            for name, history in self.histories.items()
        }
        averages[EQUAL_SPLIT] = np.tile(self.equal_kw, (len(kept), 1))
        averages[OPTIMUM] = np.tile(self.optimum.allocation_kw, (len(kept), 1))
        return [
            {
                "seed": self.seed,
                "rule": name,
                "ev": self.fleet.ids[ev],
                "round": int(number),
                "average_kw": average_kw[ev],
                "marginal": marginal[ev],
                "threshold_kw": self.fleet.psi[ev],
            }
            for name, each in averages.items()
            for number, average_kw, marginal in zip(
                rounds[kept], each, self.fleet.marginal(each), strict=True
            )
            for ev in evs
        ]

    def _efficiency(self, rate_kw: Floats) -> float:
        return self.optimum.efficiency(float(self.fleet.payoff(rate_kw).sum()))


def _concave(seed: int, rounds: int) -> Results:
    names = ["AIMD as printed", "DAIMD as printed", "AIMD corrected", "DAIMD corrected"]
    trial = _Trial.run(paper_fleet(EVS, seed), None, seed, rounds, names)
    return {"figure-5ab-traces": trial.traces(2), "efficiency-by-rule": trial.scores()}


def _fixed_gamma(seed: int, rounds: int, gamma: float) -> Results:
    names = ["AIMD as printed", "DAIMD as printed"]
    trial = _Trial.run(paper_fleet(EVS, seed), None, seed, rounds, names, gamma)
    rows = trial.scores(gamma=gamma)
    for row in rows:
        row["lambda_above_1_share"] = np.nan
        if row["rule"] in names:
            # The paper asks for a Gamma that keeps lambda below 1.
            average_kw = trial.histories[row["rule"]].average_request_kw
            above_1 = gamma * trial.fleet.marginal(average_kw) > average_kw
            row["lambda_above_1_share"] = above_1.mean()
    return {"efficiency-by-gamma": rows}


def _priced(seed: int, rounds: int, price: float) -> Results:
    names = ["PAIMD as printed", "PAIMD corrected"]
    trial = _Trial.run(paper_fleet(EVS, seed, price), None, seed, rounds, names)
    return {"figure-5c-price": trial.scores(price=price)}


def _blind_to_price(seed: int, rounds: int, prices: tuple[float, ...]) -> Results:
    """Algorithm 1 never looks at the price, so one run of it serves for all prices."""
    name = "AIMD as printed"
    free = _Trial.run(paper_fleet(EVS, seed), None, seed, rounds, [name])
    rows = [
        row
        for price in prices
        for row in replace(free, fleet=free.fleet.changed(price=price)).scores(price=price)
        if row["rule"] == name
    ]
    return {"figure-5c-price": rows}


def _sigmoid(seed: int, rounds: int, share: float) -> Results:
    fleet, names = sigmoid_fleet(EVS, seed), ["QAIMD as printed", SCATTERED, "QAIMD corrected"]
    trial = _Trial.run(fleet, share * fleet.psi.sum(), seed, rounds, names)
    traces = trial.traces(6) if share == TRACED_SHARE else []
    return {"figure-6c-capacity": trial.scores(capacity_share=share), "figure-6ab-traces": traces}
