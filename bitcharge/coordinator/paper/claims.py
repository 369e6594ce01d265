"""Each claim of the paper beside our measurement. The verdicts follow from the numbers."""

from itertools import pairwise
from typing import NamedTuple

from bitcharge.coordinator.game.equilibrium import TOLERATED_GAIN
from bitcharge.coordinator.paper.allocation import EQUAL_SPLIT, SCATTERED, TRACED_SHARE
from bitcharge.coordinator.paper.plan import PLAYERS, Tables

OPTIMAL = 0.99
"""The efficiency that we take to mean "converges to the optimum"."""
NEAR = 0.01
CLOSE_SHARE = 0.1


class Claim(NamedTuple):
    section: str
    claim: str
    measured: str
    verdict: str


def _verdict(*tests: bool) -> str:
    return "Holds" if all(tests) else "Holds in part" if any(tests) else "Not reproduced"


def _rises(values: list[float]) -> bool:
    return all(earlier < later for earlier, later in pairwise(values))


def aimd_is_optimal(tables: Tables) -> Claim:
    rules = tables["efficiency-by-rule"].by("rule")
    printed = tables["efficiency-by-gamma"].where(rule="AIMD as printed")
    by_gamma = printed.means("gamma", "mean_efficiency")
    long_term = max(printed.means("gamma", "long_term_efficiency").values())
    clipped = printed.means("gamma", "lambda_above_1_share")
    figures = ", ".join(f"{mean:.3f} at Γ = {gamma:g}" for gamma, mean in by_gamma.items())
    breaches = ", ".join(f"{share:.0%} at Γ = {gamma:g}" for gamma, share in clipped.items())
    return Claim(
        "2.1, 3",
        "The efficiency of AIMD (Algorithm 1) converges to 1.",
        f"As printed, {figures}. The paper's long-term average, which need not fit, reaches "
        f"{long_term:.3f} at best. The paper asks for a Γ that keeps λ below 1. The share of EVs "
        f"that end above that is {breaches}. "
        f"Corrected: {rules['AIMD corrected'].span('mean_efficiency')}. "
        f"Equal split: {rules[EQUAL_SPLIT].span('mean_efficiency')}.",
        _verdict(*(mean >= OPTIMAL for mean in by_gamma.values())),
    )


def daimd_efficiency(tables: Tables) -> Claim:
    rules = tables["efficiency-by-rule"].by("rule")
    printed = rules["DAIMD as printed"]
    values = printed.column("long_term_efficiency")
    return Claim(
        "4",
        "DAIMD (Algorithm 2) reaches an efficiency of 0.97 to 0.99.",
        f"{printed.span('long_term_efficiency')} for the paper's long-term average, which we count "
        f"as agreeing within {NEAR}, and {printed.span('mean_efficiency')} for the grants. "
        f"Corrected: {rules['DAIMD corrected'].span('mean_efficiency')}.",
        _verdict(*((values >= 0.97 - NEAR) & (values <= 0.99 + NEAR))),
    )


def derandomising_changes_nothing(tables: Tables) -> Claim:
    means = tables["efficiency-by-rule"].means("rule", "long_term_efficiency")
    printed, corrected = (
        abs(means[f"DAIMD {version}"] - means[f"AIMD {version}"])
        for version in ("as printed", "corrected")
    )
    gaps = {}
    for gamma, rows in tables["efficiency-by-gamma"].by("gamma").items():
        own = rows.means("rule", "long_term_efficiency")
        gaps[gamma] = abs(own["DAIMD as printed"] - own["AIMD as printed"])
    nearest = min(gaps, key=gaps.__getitem__)
    return Claim(
        "3.1, Figure 5a",
        "DAIMD performs the same as the stochastic AIMD.",
        f"The efficiencies of their long-term averages differ by {printed:.3f} as printed with "
        f"Γ = 1, by {gaps[nearest]:.3f} with Γ = {nearest:g}, and by {corrected:.3f} once both are "
        "corrected.",
        _verdict(printed <= NEAR, gaps[nearest] <= NEAR),
    )


def averages_are_optimal(tables: Tables) -> Claim:
    away = tables["efficiency-by-rule"].means("rule", "long_term_distance")
    nearest = {
        rule: min(rows.means("gamma", "long_term_distance").values())
        for rule, rows in tables["efficiency-by-gamma"].by("rule").items()
    }
    daimd = nearest["DAIMD as printed"]
    aimd = nearest["AIMD as printed"]
    return Claim(
        "4, Figure 5b",
        "Each EV's long-term average converges to its optimal share.",
        f"As printed, the averages are {away['DAIMD as printed']:.0%} from the optimal shares "
        f"under DAIMD and {away['AIMD as printed']:.0%} under AIMD with Γ = 1, and "
        f"{daimd:.0%} and {aimd:.0%} with the best Γ tried; corrected, "
        f"{away['DAIMD corrected']:.0%} and {away['AIMD corrected']:.0%}. An equal split is "
        f"{away[EQUAL_SPLIT]:.0%} away. We count up to {CLOSE_SHARE:.0%} as converged.",
        _verdict(daimd <= CLOSE_SHARE, aimd <= CLOSE_SHARE),
    )


def paimd_dips(tables: Tables) -> Claim:
    means = (
        tables["figure-5c-price"].where(rule="PAIMD as printed").means("price", "mean_efficiency")
    )
    worst = min(means, key=means.__getitem__)
    dips = min(means) < worst < max(means)
    return Claim(
        "4, Figure 5c",
        "The efficiency of PAIMD (Algorithm 3) falls to a minimum at L = 0.3.",
        f"As printed it is {means[0]:.3f} with no price, and lowest at L = {worst:g} "
        f"({means[worst]:.3f}).",
        _verdict(dips, worst == 0.3),
    )


def paimd_recovers(tables: Tables) -> Claim:
    rules = tables["figure-5c-price"].by("rule")
    means = rules["PAIMD as printed"].means("price", "mean_efficiency")
    blind, top = rules["AIMD as printed"].means("price", "mean_efficiency"), max(means)
    return Claim(
        "4, Figure 5c",
        "For large prices the efficiency of PAIMD converges to 1.",
        f"As printed, {means[1]:.3f} at L = 1 and {means[top]:.3f} at L = {top:g}, where AIMD has "
        f"{blind[top]:.3f}. "
        f"Corrected: {rules['PAIMD corrected'].span('mean_efficiency')} throughout.",
        _verdict(means[top] >= OPTIMAL),
    )


def qaimd_sorts_evs(tables: Tables) -> Claim:
    traces = tables["figure-6ab-traces"]
    last = traces.where(rule=SCATTERED, round=traces.column("round").max())
    flat, idle = (last.column("marginal") < NEAR).sum(), (last.column("average_kw") < 1).sum()
    return Claim(
        "4, Figures 6a and 6b",
        "Under QAIMD (Algorithm 4) the marginal utilities approach 0, and some EVs' averages go "
        "to 0 while the others' stay up.",
        f"As printed, from a random start at C / Ψ = {TRACED_SHARE}: of {len(last)} EVs followed, "
        f"{flat} end with a marginal below {NEAR}, and {idle} with less than 1 kW.",
        _verdict(flat >= (1 - CLOSE_SHARE) * len(last), 0 < idle < len(last)),
    )


def qaimd_dips(tables: Tables) -> Claim:
    rules = tables["figure-6c-capacity"].by("rule")
    means = rules[SCATTERED].means("capacity_share", "long_term_efficiency")
    scarce, ample = min(means), max(means)
    load = rules[SCATTERED].where(capacity_share=scarce).mean("long_term_load_share")
    return Claim(
        "4, Figure 6c",
        "QAIMD does better with little capacity, worse around C = Ψ, and better again with much.",
        f"As printed, from a random start, the long-term average has {means[scarce]:.3f} at "
        f"C / Ψ = {scarce:g} (while asking for {load:.0%} of the capacity), {means[1]:.3f} at 1 "
        f"and {means[ample]:.3f} at {ample:g}. The grants have "
        f"{rules[SCATTERED].span('mean_efficiency')}, or "
        f"{rules['QAIMD as printed'].span('mean_efficiency')} from a start of 1 kW. Corrected: "
        f"{rules['QAIMD corrected'].span('mean_efficiency')}. Search: "
        f"{rules['search'].span('mean_efficiency')}.",
        _verdict(means[scarce] > means[1], means[ample] > means[1], load <= 1 + NEAR),
    )


def equilibrium_exists(tables: Tables) -> Claim:
    games = [*tables["figure-8-anarchy"], *tables["anarchy-by-penalty"]]
    gain = max(game["largest_gain"] for game in games)
    return Claim(
        "5.2",
        "The game with a penalty has a unique Nash equilibrium.",
        f"One was found in each of {len(games)} games, where no player gains more than {gain:.0e} "
        "by deviating. That there is no other below the capacity is derived further down.",
        _verdict(gain <= TOLERATED_GAIN),
    )


def steep_penalty_helps(tables: Tables) -> Claim:
    groups = tables["anarchy-by-penalty"].by("players")
    curves = {n: rows.means("exponent", "price_of_anarchy") for n, rows in groups.items()}
    many = curves[PLAYERS]
    return Claim(
        "5.2, Figure 7",
        "A larger exponent p makes the equilibrium less inefficient.",
        f"With {PLAYERS} players the price of anarchy goes from {many[min(many)]:.3f} at "
        f"p = {min(many)} to {many[max(many)]:.3f} at p = {max(many)}.",
        _verdict(*(_rises(list(curve.values())) for curve in curves.values())),
    )


def crowds_hurt(tables: Tables) -> Claim:
    means = tables["figure-8-anarchy"].where(price=0).means("players", "price_of_anarchy")
    return Claim(
        "5.3, Figure 8",
        "More players make the price of anarchy worse.",
        f"With no price it goes from {means[min(means)]:.3f} with {min(means)} players to "
        f"{means[PLAYERS]:.3f} with {PLAYERS}.",
        _verdict(_rises(list(means.values())[::-1])),
    )


def prices_help(tables: Tables) -> Claim:
    groups = tables["figure-8-anarchy"].by("players")
    curves = {n: rows.means("price", "price_of_anarchy") for n, rows in groups.items()}
    return Claim(
        "5.3, Figure 8",
        "A price makes the price of anarchy better.",
        f"With {PLAYERS} players it goes from {curves[PLAYERS][0]:.3f} with no price to "
        f"{curves[PLAYERS][1]:.3f} at L = 1.",
        _verdict(*(_rises(list(curve.values())) for curve in curves.values())),
    )


def equilibrium_can_be_close(tables: Tables) -> Claim:
    games = tables["anarchy-by-penalty"]
    best = max(games, key=lambda game: game["price_of_anarchy"])
    daimd = best["DAIMD as printed"] / best["optimum"]
    return Claim(
        "5",
        "In some situations the equilibrium is close to the outcome of AIMD.",
        f"The best equilibrium without a price has an efficiency of "
        f"{best['price_of_anarchy']:.3f} ({best['players']} players, p = {best['exponent']}), "
        f"against {daimd:.3f} for DAIMD as printed on the same players. "
        f"We count {CLOSE_SHARE} as close.",
        _verdict(abs(daimd - best["price_of_anarchy"]) <= CLOSE_SHARE),
    )


def is_private(_: Tables) -> Claim:
    return Claim(
        "1, 2.1",
        "The distributed algorithms keep the utilities private.",
        "No utility is sent. But whoever sees each EV's load in each round learns much about it, "
        "so bitcharge masks the loads and its station learns only their sum.",
        "Not measured",
    )


CHECKS = (
    aimd_is_optimal,
    daimd_efficiency,
    derandomising_changes_nothing,
    averages_are_optimal,
    paimd_dips,
    paimd_recovers,
    qaimd_sorts_evs,
    qaimd_dips,
    equilibrium_exists,
    steep_penalty_helps,
    crowds_hurt,
    prices_help,
    equilibrium_can_be_close,
    is_private,
)
