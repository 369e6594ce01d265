"""The results of `coordinator game`."""

from collections.abc import Mapping
from typing import Any

from bitcharge.coordinator.game.equilibrium import Equilibrium, Game
from bitcharge.coordinator.report import Bars, Fact, Table, render_page
from bitcharge.coordinator.report.output import OutputFolder

COLUMNS = ("id", "equilibrium_kw", "optimum_kw", "payoff", "gain_by_deviating")
MOST_PRINTED = 10


def publish(folder: OutputFolder, game: Game, found: Equilibrium) -> dict[str, Any]:
    """Write equilibrium.csv and report.html, and return the result as `--json` prints it."""
    columns = (found.rate_kw, found.optimum.allocation_kw, found.payoffs, found.gains)
    rows = list(zip(game.fleet.ids, *(column.tolist() for column in columns), strict=True))
    folder.write_csv("equilibrium.csv", COLUMNS, rows)
    return {
        "price_of_anarchy": found.price_of_anarchy,
        "welfare": found.welfare,
        "optimal_welfare": found.optimum.payoff,
        "largest_gain": float(found.gains.max()),
        "capacity_kw": game.capacity_kw,
        "report": str(folder.write_text("report.html", _page(game, found, rows))),
        "equilibrium": dict(zip(game.fleet.ids, found.rate_kw.tolist(), strict=True)),
    }


def summary_text(result: Mapping[str, Any]) -> str:
    rates = list(result["equilibrium"].items())
    lines = [
        f"Price of anarchy  {result['price_of_anarchy']:.4f} (welfare {result['welfare']:,.2f}, "
        f"against {result['optimal_welfare']:,.2f} in the optimum)",
        f"Verified          no player gains more than {result['largest_gain']:.1g} by deviating",
        f"Equilibrium       {sum(kw for _, kw in rates):,.3f} of {result['capacity_kw']:,.3f} kW",
        *(f"  {name:<15} {kw:,.3f} kW" for name, kw in rates[:MOST_PRINTED]),
    ]
    if len(rates) > MOST_PRINTED:
        lines.append(f"  and {len(rates) - MOST_PRINTED:,} more in equilibrium.csv")
    return "\n".join([*lines, f"Report            {result['report']}"])


def _page(game: Game, found: Equilibrium, rows: list[tuple[Any, ...]]) -> str:
    equal = float(game.fleet.payoff(game.fleet.equal_split_kw(game.capacity_kw)).sum())
    welfares = {"Equilibrium": found.welfare, "Equal split": equal, "Optimum": found.optimum.payoff}
    facts = [
        Fact("Price of anarchy", f"{found.price_of_anarchy:.4f}", "1 would mean no loss"),
        Fact("Load", f"{found.rate_kw.sum():,.1f} kW", f"of {game.capacity_kw:,.1f} kW"),
        Fact("Gain by deviating", f"{found.gains.max():.1g}", "the most for any player"),
    ]
    bars = Bars(
        "Total payoff",
        [(name, value, f"{value:,.2f}") for name, value in welfares.items()],
        "Only the equilibrium bears the penalty, as in equation 19 of Nabati and Yu.",
    )
    table = Table(
        "Players",
        ["Player", "Equilibrium, kW", "Optimum, kW", "Payoff"],
        [[name, *(f"{number:,.3f}" for number in numbers)] for name, *numbers, _ in rows],
    )
    return render_page(
        f"A game of {len(rows):,} selfish driver{'s' * (len(rows) > 1)}",
        "Each chooses a rate alone, and everyone's utility is multiplied by "
        f"√(1 - (load / capacity)^{game.exponent:g}).",
        facts,
        [bars, table],
    )
