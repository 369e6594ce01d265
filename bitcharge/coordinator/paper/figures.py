"""Each figure, drawn from the rows of the table that is written beside it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from bitcharge.coordinator.paper.allocation import EQUAL_SPLIT, OPTIMUM
from bitcharge.coordinator.paper.plan import PLAYERS, Rows, Tables
from bitcharge.coordinator.paper.plots import BLUE, GREY, PALETTE, RED, band, panels, style

PRICE = "Price L (utility per kW)"
TRACE_LABELS = {"marginal": "Marginal utility (per kW)", "average_kw": "Long-term average (kW)"}
ANARCHY = "Price of anarchy (1 = no loss)"
ZOOM_FROM = 0.95


def _utilities(rows: Rows) -> Figure:
    figure, (axes,) = panels("Rate x (kW)", "Utility or payoff")
    for colour, (name, curve) in zip(PALETTE, rows.by("curve").items(), strict=False):
        axes.plot(curve.column("rate_kw"), curve.column("value"), color=colour, label=name)
    return figure


def _concave_traces(column: str, rows: Rows) -> Figure:
    figure, each = panels("Round", TRACE_LABELS[column], columns=2)
    for axes, (ev, own) in zip(
        each, rows.where(seed=rows[0]["seed"]).by("ev").items(), strict=True
    ):
        for rule, trace in own.by("rule").items():
            axes.plot(trace.column("round"), trace.column(column), **style(rule))
        axes.set(title=ev, xscale="log")
    each[0].set_ylim(bottom=0)
    return figure


def _sigmoid_traces(column: str, rows: Rows) -> Figure:
    figure, each = panels("Round", TRACE_LABELS[column], rows=2, columns=2)
    rules = rows.where(seed=rows[0]["seed"]).by("rule")
    equal = rules.pop(EQUAL_SPLIT)
    del rules[OPTIMUM]
    for axes, (rule, own) in zip(each, rules.items(), strict=True):
        for colour, (ev, trace) in zip(PALETTE, own.by("ev").items(), strict=True):
            axes.plot(trace.column("round"), trace.column(column), color=colour, label=ev)
            if column == "average_kw":
                axes.axhline(trace.mean("threshold_kw"), color=colour, linestyle=":")
        if column == "average_kw":
            axes.axhline(equal.mean(column), **style(EQUAL_SPLIT))
            axes.plot([], [], color="black", linestyle=":", label="its threshold ψ")
        else:
            axes.set_yscale("symlog", linthresh=0.01)
        axes.set(title=rule, xscale="log")
    return figure


def _efficiencies(column: str, x_label: str, rows: Rows) -> Figure:
    figure, (whole, top) = panels(x_label, "Efficiency (1 = optimum)", columns=2, share_y=False)
    for axes in (whole, top):
        for rule, own in sorted(rows.by("rule").items()):
            band(axes, own, column, "mean_efficiency", **style(rule))
    whole.set(title="Whole range", xscale="log" if column == "gamma" else "linear")
    top.set(title=f"Above {ZOOM_FROM}", ylim=(ZOOM_FROM, 1.002))
    return figure


def _penalties(rows: Rows) -> Figure:
    figure, (axes,) = panels("Total load over capacity, z / C", "Penalty factor τ")
    for colour, (power, curve) in zip(PALETTE, rows.by("exponent").items(), strict=False):
        shares, factors = curve.column("load_share"), curve.column("penalty")
        axes.plot(shares, factors, color=colour, label=f"p = {power}")
    return figure


def _two_players(rows: Rows, grid: Rows) -> Figure:
    figure, each = panels("Rate of player 1 (kW)", "Rate of player 2 (kW)", columns=2)
    figure.set_figheight(5.3)
    side = len(grid.by("x1_kw"))
    x1, x2 = (grid.column(name).reshape(side, side) for name in ("x1_kw", "x2_kw"))
    titles = {"welfare": "Welfare without the penalty", "with_penalty": "Welfare with the penalty"}
    markers = {"equilibrium": "o", OPTIMUM: "*", "search": "x", EQUAL_SPLIT: "s"}
    for axes, (column, title) in zip(each, titles.items(), strict=True):
        welfare = np.ma.masked_where(x1 + x2 > x1.max(), grid.column(column).reshape(side, side))
        levels = range(110, 170, 10) if column == "welfare" else (40, 60, 80, 90, 100, 105)
        contours = axes.contour(x1, x2, welfare, levels, colors=GREY, linewidths=0.7)
        axes.clabel(contours, fontsize=8)
        axes.plot([0, x1.max()], [x1.max(), 0], color="black", linewidth=1, label="capacity")
        for (what, points), colour in zip(rows.by("what").items(), PALETTE, strict=True):
            look = style(what) if what in markers else {"color": colour, "label": what}
            if what in markers:
                look.update(
                    marker=markers[what], linestyle="", markersize=9, markerfacecolor="none"
                )
            axes.plot(points.column("x1_kw"), points.column("x2_kw"), **look)
        axes.set(title=title, aspect="equal")
        axes.grid(visible=False)
    return figure


def _welfare(rows: Rows) -> Figure:
    figure, (axes,) = panels(PRICE, "Total payoff")
    for name in ("equilibrium", EQUAL_SPLIT, "search", OPTIMUM):
        band(axes, rows.where(players=PLAYERS), "price", name, **style(name))
    axes.set_ylim(bottom=0)
    return figure


def _anarchy(rows: Rows) -> Figure:
    figure, (by_price, by_count) = panels(PRICE, ANARCHY, columns=2, share_x=False)
    for colour, (count, own) in zip(PALETTE, rows.by("players").items(), strict=False):
        band(by_price, own, "price", "price_of_anarchy", color=colour, label=f"{count} players")
    for price, line in ((0, "-"), (0.5, "--"), (1, ":")):
        if own := rows.where(price=price):
            look = {"color": "black", "linestyle": line, "label": f"L = {price}"}
            band(by_count, own, "players", "price_of_anarchy", **look)
    by_price.set_ylim(0, 1)
    by_count.set_xlabel("Number of players")
    return figure


def _anarchy_by_penalty(rows: Rows) -> Figure:
    figure, (axes,) = panels("Penalty exponent p", ANARCHY)
    for colour, (count, own) in zip(PALETTE, rows.by("players").items(), strict=False):
        band(axes, own, "exponent", "price_of_anarchy", color=colour, label=f"{count} players")
    axes.set_ylim(0, 1)
    return figure


def _cheating(rows: Rows) -> Figure:
    figure, each = panels("Change in true payoff (utility)", "", columns=2)
    bars = (
        ("the cheater", "gain", 1, RED),
        ("all others together", "others_lose", -1, GREY),
        ("the cheater, billed Γ per kWh", "gain_when_billed", 1, BLUE),
    )
    for axes, (rule, own) in zip(each, rows.by("rule").items(), strict=True):
        cheats = own.by("cheat")
        for place, (label, column, sign, colour) in enumerate(bars):
            values = sign * np.array([group.column(column) for group in cheats.values()])
            mean = values.mean(axis=1)
            spread = np.abs([mean - values.min(axis=1), values.max(axis=1) - mean])
            heights = np.arange(len(cheats)) + 0.27 * (place - 1)
            axes.barh(heights, mean, 0.27, xerr=spread, color=colour, label=label)
        axes.axvline(0, color="black", linewidth=0.8)
        axes.set_yticks(range(len(cheats)), list(cheats))
        axes.set_title(f"Among honest EVs on {rule}")
    each[0].invert_yaxis()
    return figure


@dataclass(frozen=True)
class Plate:
    name: str
    title: str
    caption: str
    draw: Callable[..., Figure]
    tables: tuple[str, ...]

    def figure(self, tables: Tables) -> Figure:
        return self.draw(*(tables[name] for name in self.tables))


PLATES = (
    Plate(
        "figure-1-utilities",
        "Figure 1: utilities",
        "Log with η = 24.5 and χ = 98, a step at 48 kW, and a sigmoid with η = 0.15 and ψ = 45.",
        _utilities,
        ("figure-1-utilities",),
    ),
    Plate(
        "figure-5a-marginals",
        "Figure 5a: marginal utility under DAIMD and AIMD",
        "At the long-term average request of two random EVs, with the first seed.",
        partial(_concave_traces, "marginal"),
        ("figure-5ab-traces",),
    ),
    Plate(
        "figure-5b-averages",
        "Figure 5b: long-term average under DAIMD and AIMD",
        "The same two EVs. The average of search includes the wide guesses of its first rounds; "
        "its grants do not.",
        partial(_concave_traces, "average_kw"),
        ("figure-5ab-traces",),
    ),
    Plate(
        "figure-5c-price",
        "Figure 5c: PAIMD and AIMD against the price",
        "The paper stops at L = 1. Below 0, the EVs pay more than the power is worth to them.",
        partial(_efficiencies, "price", PRICE),
        ("figure-5c-price",),
    ),
    Plate(
        "efficiency-by-gamma",
        "The printed rules against their fixed Γ",
        "The paper does not give its Γ, so here are several. With a small one, Algorithm 1 drifts "
        "so slowly that the run ends near its start, an equal split.",
        partial(_efficiencies, "gamma", "Γ of the printed rules"),
        ("efficiency-by-gamma",),
    ),
    Plate(
        "figure-6a-marginals",
        "Figure 6a: marginal utility under QAIMD",
        "Six random sigmoid EVs at C / Ψ = 1.5, with the first seed. A steep sigmoid is flat both "
        "below and above its threshold, so a marginal near 0 does not show that an EV is served.",
        partial(_sigmoid_traces, "marginal"),
        ("figure-6ab-traces",),
    ),
    Plate(
        "figure-6b-averages",
        "Figure 6b: long-term average under QAIMD",
        "The same six EVs. There is room for all, so the optimum has each of them above its "
        "threshold.",
        partial(_sigmoid_traces, "average_kw"),
        ("figure-6ab-traces",),
    ),
    Plate(
        "figure-6c-capacity",
        "Figure 6c: QAIMD against the capacity",
        "Ψ is the sum of the thresholds. The yardstick is the global optimum. The paper's is that "
        "of an interior-point solver, which is local and can be lower on sigmoids.",
        partial(_efficiencies, "capacity_share", "Capacity C / Ψ"),
        ("figure-6c-capacity",),
    ),
    Plate(
        "figure-7-penalties",
        "Figure 7: penalty functions",
        "Equation 16. Everyone's utility is multiplied by this factor.",
        _penalties,
        ("figure-7-penalties",),
    ),
    Plate(
        "two-players",
        "Two players: best responses over the welfare",
        "η = 15 and χ = 30 against η = 38 and χ = 70, with 25 kW, p = 1 and no price. The "
        "equilibrium is where the best responses cross.",
        _two_players,
        ("two-players", "two-players-welfare"),
    ),
    Plate(
        "welfare-by-price",
        f"{PLAYERS} players: welfare at the equilibrium and the optimum",
        "Only the equilibrium bears the penalty, as in equation 19. Search lies on the optimum.",
        _welfare,
        ("figure-8-anarchy",),
    ),
    Plate(
        "figure-8-anarchy",
        "Figure 8: the price of anarchy",
        "Welfare at the equilibrium over that of the optimum, with p = 1.",
        _anarchy,
        ("figure-8-anarchy",),
    ),
    Plate(
        "anarchy-by-penalty",
        "The price of anarchy against the penalty exponent",
        "With no price.",
        _anarchy_by_penalty,
        ("anarchy-by-penalty",),
    ),
    Plate(
        "cheating",
        "One cheater among honest EVs",
        "Against the same fleet with nobody cheating. Billed, both the honest and the cheating EV "
        "pay their run's Γ for all that they draw.",
        _cheating,
        ("cheating",),
    ),
)
