"""The results of `coordinator run` and `coordinator simulate`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bitcharge.coordinator.experiments.arrays import Floats, Indices
from bitcharge.coordinator.experiments.fleet import Fleet
from bitcharge.coordinator.experiments.history import History
from bitcharge.coordinator.experiments.optimum import Optimum, solve
from bitcharge.coordinator.report import Block, Chart, Fact, LimitUse, Series, Table, render_page
from bitcharge.coordinator.report.output import FigureFormat, OutputFolder

ROUND_COLUMNS = (
    "round",
    "gamma",
    "exceeded",
    "request_kw",
    "grant_kw",
    "capacity_kw",
    "efficiency",
)
MOST_DOTS, MOST_ROWS, MOST_TRACES = 200, 100, 6
NOTABLE_GAP = 1e-4
FULL_SHARE = 0.99


def publish(
    folder: OutputFolder, history: History, title: str, figures: FigureFormat | None = None
) -> dict[str, Any]:
    """Write the tables, the report and any figures, and return the result as `--json` prints it."""
    supply, fleet = history.supply, history.supply.fleet
    run = _Run(fleet, history, solve(fleet, supply.stated_kw, site=supply.site))
    use = LimitUse(supply.site, supply.limits, history.round, history.used_w)
    uses = use.columns() if supply.site.circuits else {}
    efficiencies = [run.optimum.efficiency(payoff) for payoff in history.payoff.tolist()]
    columns = (
        history.round,
        history.gamma,
        history.exceeded.astype(int),
        history.request_kw,
        history.grant_kw,
        np.full(len(history.round), history.capacity_kw),
        np.array(efficiencies),
        *(column.round(3) for column in uses.values()),
    )
    rows = zip(*(column.tolist() for column in columns), strict=True)
    folder.write_csv("rounds.csv", [*ROUND_COLUMNS, *uses], rows)
    _write_grants(folder, history)
    blocks = run.plots(efficiencies)
    return {
        "efficiency": run.efficiency(history.granted_kw),
        "mean_efficiency": run.mean_efficiency,
        "worst_efficiency": run.worst_efficiency,
        "equal_split_efficiency": run.efficiency(run.equal_split_kw),
        "average_efficiency": run.efficiency(history.average_kw),
        "optimum_gap": run.optimum.gap,
        "capacity_kw": history.capacity_kw,
        "rounds": history.rounds,
        "rounds_per_second": history.rounds_per_second,
        "settled_round": history.settled_round,
        "report": str(folder.write_text("report.html", run.page(title, blocks))),
        "granted": dict(zip(fleet.ids, history.granted_kw.tolist(), strict=True)),
        "average": dict(zip(fleet.ids, history.average_kw.round(6).tolist(), strict=True)),
        **({"limits": use.figures()} if uses else {}),
        **({"figures": _write_figures(folder, blocks, figures)} if figures else {}),
    }


def _write_grants(folder: OutputFolder, history: History) -> None:
    ids = [history.supply.fleet.ids[ev] for ev in history.traced]
    rows = zip(history.round.tolist(), history.grants_kw.tolist(), strict=True)
    folder.write_csv("evs.csv", ["round", *ids], ([number, *kw] for number, kw in rows))


def _write_figures(folder: OutputFolder, blocks: list[Block], kind: FigureFormat) -> list[str]:
    from bitcharge.coordinator.report.figures import chart_files

    files = chart_files([block for block in blocks if isinstance(block, Chart)], kind)
    return [str(folder.write_bytes(name, content)) for name, content in files.items()]


def _later_rounds(rounds: int) -> str:
    return f"rounds {rounds // 2 + 1:,} to {rounds:,}"


def summary_text(result: Mapping[str, Any]) -> str:
    """What `publish` returned, for a person."""
    granted = result["granted"].values()
    equal_split = f"(equal split: {result['equal_split_efficiency']:.4f})"
    rounds = f"{result['rounds']:,} at {result['rounds_per_second']:,.0f} a second"
    if result["settled_round"] is None:
        efficiency = (
            f"{result['mean_efficiency']:.4f} on average over {_later_rounds(result['rounds'])}, "
            f"and {result['worst_efficiency']:.4f} at worst {equal_split}"
        )
    else:
        efficiency = f"{result['efficiency']:.4f} {equal_split}"
        rounds += f"; settled in round {result['settled_round']:,}"
    lines = [
        f"Efficiency  {efficiency}",
        f"Granted     {_kw(sum(granted))} of {_kw(result['capacity_kw'])} kW, "
        f"to {sum(kw > 0 for kw in granted):,} of {len(granted):,} EVs",
        f"Rounds      {rounds}",
        f"Report      {result['report']}",
    ]
    if figures := result.get("figures"):
        lines.append(f"Figures     {figures[0]}, and {len(figures) - 1} more beside it")
    if limits := result.get("limits"):
        full = sum(each["last"] >= FULL_SHARE * each["limit"] for each in limits)
        lines.insert(2, f"Limits      {full} of {len(limits)} are at least {FULL_SHARE:.0%} full")
    if result["optimum_gap"] > NOTABLE_GAP:
        lines.insert(1, f"            {_gap_text(result['optimum_gap'])}")
    return "\n".join(lines)


def _kw(power_kw: float) -> str:
    return f"{power_kw:,.3f}".rstrip("0").rstrip(".")


def _gap_text(gap: float) -> str:
    return f"The true optimum is proven to be at most {gap / (1 - gap):.2%} above the one used."


@dataclass(frozen=True)
class _Run:
    fleet: Fleet
    history: History
    optimum: Optimum

    @cached_property
    def equal_split_kw(self) -> Floats:
        return self.history.supply.equal_split_kw()

    def efficiency(self, rate_kw: Floats) -> float:
        return self.optimum.efficiency(float(self.fleet.payoff(rate_kw).sum()))

    @property
    def mean_efficiency(self) -> float:
        """Of each round's grants, over the later half of the rounds."""
        return self.optimum.efficiency(self.history.average_payoff)

    @property
    def worst_efficiency(self) -> float:
        return self.optimum.efficiency(self.history.worst_payoff)

    def page(self, title: str, plots: list[Block]) -> str:
        subtitle = "Efficiency is the EVs' total payoff over the most that any allocation gives."
        if self.optimum.gap > NOTABLE_GAP:
            subtitle += f" {_gap_text(self.optimum.gap)}"
        return render_page(title, subtitle, self._facts(), [*plots, self._table()])

    def plots(self, efficiencies: list[float]) -> list[Block]:
        return [
            self._efficiency_chart(efficiencies),
            self._load_chart(),
            *self._limit_blocks(),
            self._share_chart(),
            self._marginal_chart(),
            self._request_chart(),
            self._gamma_chart(),
        ]

    def _efficiency_fact(self) -> Fact:
        """The last round says little of a rule that never rests."""
        history = self.history
        if history.settled_round:
            final = self.efficiency(history.granted_kw)
            return Fact("Efficiency", f"{final:.4f}", "of the final grants")
        note = f"mean of {_later_rounds(history.rounds)}; {self.worst_efficiency:.4f} at worst"
        return Fact("Efficiency", f"{self.mean_efficiency:.4f}", note)

    def _facts(self) -> list[Fact]:
        history, settled = self.history, self.history.settled_round
        return [
            self._efficiency_fact(),
            Fact("Equal split", f"{self.efficiency(self.equal_split_kw):.4f}", "with no algorithm"),
            Fact(
                "Granted",
                f"{history.granted_kw.sum():,.1f} kW",
                f"of {history.capacity_kw:,.1f} kW",
            ),
            Fact(
                "Rounds",
                f"{history.rounds:,}",
                f"settled in round {settled:,}" if settled else "",
            ),
        ]

    @property
    def _shown(self) -> NDArray[np.bool_]:
        """Leaves out most of the rounds after the last change, which would squash the others."""
        history = self.history
        return history.round <= 1.25 * (history.settled_round or history.rounds) + 5

    def _limit_blocks(self) -> list[Block]:
        history, supply, shown = self.history, self.history.supply, self._shown
        use = LimitUse(supply.site, supply.limits, history.round[shown], history.used_w[shown])
        return use.blocks("Round") if supply.site.circuits else []

    def _over_rounds(self, title: str, y_label: str, series: list[Series], note: str) -> Chart:
        history, shown = self.history, self._shown
        cut = [
            replace(one, x=history.round[shown], y=np.broadcast_to(one.y, shown.shape)[shown])
            for one in series
        ]
        return Chart(title, "Round", y_label, cut, note)

    def _efficiency_chart(self, efficiencies: list[float]) -> Chart:
        rounds, equal = self.history.round, self.efficiency(self.equal_split_kw)
        series = [
            Series("Grants", rounds, efficiencies, colour="blue", steps=True),
            Series("Optimum", rounds, 1.0, "dashed", "green"),
            Series("Equal split", rounds, equal, "dashed", "orange"),
        ]
        # The first rounds start from nothing. With those in view, 0.99 would look just like 1.
        lowest = min([equal, 0.99, *efficiencies[len(efficiencies) // 2 :]])
        floor = max(1 - 2 * (1 - lowest), min(lowest, 0.0))
        note = "Values below the axis are drawn on it." if floor > 0 else ""
        return replace(self._over_rounds("Efficiency", "Efficiency", series, note), y_from=floor)

    def _load_chart(self) -> Chart:
        history = self.history
        series = [
            Series("Requests", history.round, history.request_kw, "thin", "grey", steps=True),
            Series("Grants", history.round, history.grant_kw, "area", "blue", steps=True),
            Series("Capacity", history.round, history.capacity_kw, "dashed", "red"),
        ]
        note = "Requests may cross the limit. A car draws only its grant."
        chart = self._over_rounds("Load against capacity", "Load, kW", series, note)
        if 0 < 2 * history.capacity_kw < history.request_kw.max(initial=0):
            note += " Requests of more than twice the capacity are drawn at the top."
            return replace(chart, y_to=2 * history.capacity_kw, note=note)
        return chart

    def _request_chart(self) -> Chart:
        history, series = self.history, []
        by_share = np.argsort(self.optimum.allocation_kw[history.traced], kind="stable")
        for column in by_share[_spread(len(by_share), MOST_TRACES)]:
            ev, requests_kw = history.traced[column], history.requests_kw[:, column]
            name, best_kw = self.fleet.ids[ev][:40], self.optimum.allocation_kw[ev]
            series.append(Series(name, history.round, requests_kw, steps=True))
            series.append(Series(name, history.round, best_kw, "dashed"))
        note = "Each dashed line is that EV's share in the optimum."
        return self._over_rounds("Requests of single EVs", "Request, kW", series, note)

    def _gamma_chart(self) -> Chart:
        gamma = np.where(self.history.gamma > 0, self.history.gamma, np.nan)
        series = [Series("Gamma", self.history.round, gamma, colour="purple", steps=True)]
        note = "The price that the station broadcasts. Rounds at a price of 0 are left blank."
        if self.history.supply.site.circuits:
            note += " Each limit has a price: this is the most that a car could have to pay."
        chart = self._over_rounds("Gamma", "Gamma, in payoff per kW", series, note)
        # While AIMD climbs from nothing, Gamma falls by so much that the rest would look flat.
        floor = float(np.nan_to_num(gamma[-1:]).sum()) / 100
        return replace(chart, log_y=True, y_from=floor if (gamma < floor).any() else None)

    def _by_ev(self, title: str, y_label: str, values: list[Floats], note: str) -> Chart:
        order = np.argsort(-self.optimum.allocation_kw, kind="stable")
        ranks = _spread(len(order), MOST_DOTS)
        best, granted, equal = (each[order[ranks]] for each in values)
        series = [
            Series("Optimum", ranks + 1, best, "halos", "green"),
            Series("Equal split", ranks + 1, equal, "dots", "orange"),
            Series("Final grant", ranks + 1, granted, "dots", "blue"),
        ]
        if len(ranks) < len(order):
            note += f" An even sample of {len(ranks)} EVs is drawn."
        lowest = min(0.0, *(float(each.min()) for each in (best, granted, equal)))
        x_label = "EVs, from the largest optimal share to the smallest"
        return Chart(title, x_label, y_label, series, note.strip(), y_from=lowest)

    @property
    def _allocations_kw(self) -> list[Floats]:
        return [self.optimum.allocation_kw, self.history.granted_kw, self.equal_split_kw]

    def _share_chart(self) -> Chart:
        return self._by_ev("Each EV's share", "Share, kW", self._allocations_kw, "")

    def _marginal_chart(self) -> Chart:
        marginals = [self.fleet.marginal(rate_kw) for rate_kw in self._allocations_kw]
        note = (
            "What one more kW would be worth, less its price. In the optimum this is the same for "
            "all EVs under the same limits, unless they are off, at their maximum or on a step."
        )
        return self._by_ev("Each EV's marginal utility", "Marginal payoff per kW", marginals, note)

    def _table(self) -> Table:
        fleet, history = self.fleet, self.history
        powers = (history.granted_kw, history.average_kw, self.optimum.allocation_kw)
        marginal = fleet.marginal(history.granted_kw)
        rows = [
            [
                fleet.ids[ev],
                fleet.kinds[ev],
                *(f"{kw[ev]:.3f}" for kw in powers),
                f"{marginal[ev]:.4g}",
            ]
            for ev in range(min(len(fleet), MOST_ROWS))
        ]
        header = ["EV", "Utility", "Grant, kW", "Average, kW", "Optimum, kW", "Marginal"]
        note = "The average is of the grants in the later half of the rounds."
        if len(rows) < len(fleet):
            note += f" These are the first {len(rows)} of {len(fleet):,} EVs; --json lists all."
        return Table("EVs", header, rows, note)


def _spread(size: int, most: int) -> Indices:
    return np.linspace(0, size - 1, min(size, most), dtype=np.intp)
