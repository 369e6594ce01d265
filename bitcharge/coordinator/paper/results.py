"""The files that `coordinator paper` writes."""

from collections.abc import Callable, Mapping
from typing import Any

from bitcharge.coordinator.paper.claims import CHECKS, OPTIMAL, Claim
from bitcharge.coordinator.paper.figures import PLATES
from bitcharge.coordinator.paper.plan import EVS, Plan, Rows, Tables
from bitcharge.coordinator.paper.plots import DOTS_PER_INCH, finish
from bitcharge.coordinator.report import Block, Fact, Picture, Table, Text, render_page
from bitcharge.coordinator.report.figures import figure_bytes
from bitcharge.coordinator.report.output import FigureFormat, OutputFolder

PAPER = (
    'Hamid Nabati and Jia Yuan Yu, "Distributed, Private, and Derandomized Allocation Algorithm '
    'for EV Charging", run again.'
)
HEADLINE_RULES = ("DAIMD as printed", "DAIMD corrected", "search", "equal split")
DERIVATIONS = Text(
    "Why the results differ",
    [
        "The paper's idea is sound: one bit is enough to reach the optimum, and the corrected "
        "rules do so. The differences come from how λ is printed, and the authors' own code may "
        "differ from the listings.",
        "Algorithms 1 and 3. If the bit is set in a share q of the rounds, an EV is in balance "
        "where (1 - q) \N{GREEK SMALL LETTER ALPHA} = q λ (1 - β) x. So λx is the same for all "
        "EVs. As printed, λx = Γ u'(x), and equal marginal utilities, the optimum, are indeed a "
        "balance. But it is unstable: u' falls as x rises, so an EV that gets ahead backs off less "
        "and gets further ahead. That λ suits a convex cost, whose slope rises. With "
        "λx proportional to a power of Γ / u'(x), as corrected, the same balance is stable.",
        "Algorithm 2. In line 8, λ weights keeping the rate, where in Algorithm 1 it is the chance "
        "of dropping it. The balance is then that x - Γ u'(x) is the same for all. That is stable, "
        "but it is an equal split with a slight tilt, and the cuts leave some capacity unused. On "
        "the paper's very uniform fleet this gives the efficiency that the paper reports.",
        "Algorithm 4. Below its threshold an EV grows with a probability proportional to w'(x), "
        "which is about 100 η exp(-η (ψ - x)). With η up to 25 that vanishes a few kW below ψ, so "
        "an EV that starts there or falls there stays unserved, however much capacity is free.",
        "The equilibrium. For a total z below the capacity, equation 17 reads "
        "u'(x) τ(z) + u(x) τ'(z) = L. For p ≥ 1 the left side falls with x and with z, so each "
        "player's x falls as z rises, and exactly one z is the sum of them. Without a price there "
        "are also equilibria with no welfare, in which any one player finds that the others have "
        "already used up the capacity. We leave those out.",
    ],
)


def publish(
    folder: OutputFolder,
    plan: Plan,
    tables: Tables,
    advance: Callable[[int], object],
    figures: FigureFormat | None = None,
) -> dict[str, Any]:
    """Write all figures, tables and the report, and return the result as `--json` prints it."""
    claims = [check(tables) for check in CHECKS]
    folder.write_csv("claims.csv", Claim._fields, claims)
    for name, rows in tables.items():
        folder.write_csv(f"{name}.csv", list(rows[0]), (row.values() for row in rows))
    pictures, paths = [], []
    for plate in PLATES:
        figure = plate.figure(tables)
        finish(figure)
        untitled = figure_bytes(figure, figures) if figures else None
        figure.suptitle(plate.title, fontweight="bold")
        content = figure_bytes(figure, FigureFormat.PNG, DOTS_PER_INCH)
        name = f"{plate.name}.{figures or FigureFormat.PNG}"
        paths.append(str(folder.write_bytes(name, untitled or content)))
        numbers = " and ".join(f"{name}.csv" for name in plate.tables)
        pictures.append(Picture(plate.title, content, f"{plate.caption} Numbers: {numbers}."))
        advance(1)
    return {
        "seeds": list(plan.seeds),
        "rounds": plan.rounds,
        "efficiency": tables["efficiency-by-rule"].means("rule", "efficiency"),
        "mean_efficiency": tables["efficiency-by-rule"].means("rule", "mean_efficiency"),
        "claims": [claim._asdict() for claim in claims],
        "figures": paths,
        "report": str(folder.write_text("report.html", _page(plan, tables, claims, pictures))),
    }


def summary_text(result: Mapping[str, Any]) -> str:
    lines = [f"{claim['verdict']:<15} {claim['claim']}" for claim in result["claims"]]
    return "\n".join([*lines, "", f"Figures and measurements: {result['report']}"])


def _page(plan: Plan, tables: Tables, claims: list[Claim], pictures: list[Picture]) -> str:
    rules = tables["efficiency-by-rule"].by("rule")
    facts = [
        Fact(
            rule,
            f"{rules[rule].mean('mean_efficiency'):.4f}",
            f"mean efficiency; {rules[rule].column('worst_efficiency').min():.4f} at worst",
        )
        for rule in HEADLINE_RULES
    ]
    verdicts = Table(
        "The paper's claims",
        ["Claim", "Measured", "Verdict"],
        [(f"{claim} (Section {where})", *rest) for where, claim, *rest in claims],
        "Verdicts are on the rules exactly as printed. Ranges run over the seeds. An efficiency of "
        f"{OPTIMAL} counts as optimal.",
        prose=True,
    )
    blocks: list[Block] = [verdicts, _method(plan, tables), DERIVATIONS, *pictures]
    return render_page(
        "The paper, reproduced", PAPER, facts, [*blocks, _cheats(tables["cheating"])]
    )


def _method(plan: Plan, tables: Tables) -> Text:
    gap = tables["figure-6c-capacity"].column("optimum_gap").max()
    return Text(
        "Method",
        [
            f"Seeds: {', '.join(map(str, plan.seeds))}. Each draws its own fleets, of {EVS} EVs "
            f"unless stated, from the paper's distributions. Each run lasts {plan.rounds:,} "
            "rounds. A line is the mean over the seeds, and its band runs from the lowest to the "
            "highest. The capacity is 35% of the sum of χ, also in the games, unless stated.",
            "Efficiency is the mean of each round's, over the later half of the rounds. It is that "
            "of the grants, which always fit the capacity. The paper's long-term average is of "
            "requests, which need not; the CSV files give its efficiency and load too, and the "
            "worst round's. The optimum for sigmoids is "
            f"proven to within a share of {gap:.0e}.",
            "The printed rules use the paper's \N{GREEK SMALL LETTER ALPHA} = 1 and β = 0.85. It "
            "gives no Γ, start or number of rounds, so our numbers can differ from its own for "
            "those reasons. Unless stated we take Γ = 1, also for both of Algorithm 4's, and start "
            "every EV at 1 kW. We clip λ to [0, 1], "
            "and keep an EV to 60 kW, or 150 kW with a sigmoid.",
        ],
    )


def _cheats(rows: Rows) -> Table:
    columns = ("honest_kw", "cheating_kw", "gain", "others_lose", "gain_when_billed")
    return Table(
        "What cheating gains",
        ["Cheat", "Honest, kW", "Cheating, kW", "Gains", "Others lose", "Gains if billed Γ"],
        [
            [f"{cheat}, on {rule}", *(group.span(column, ".1f") for column in columns)]
            for rule, own in rows.by("rule").items()
            for cheat, group in own.by("cheat").items()
        ],
        f"In units of utility; honestly, the cheater has {rows.span('honest_payoff', '.0f')}. The "
        f"grants never passed {rows.column('peak_load_share').max():.2%} of the capacity. The "
        "station sees only sums, so it can neither find the cheater nor bill it: that takes a "
        "meter in each charger.",
    )
