"""What the terminal and the report say of costs and of the sun."""

import numpy as np

from bitcharge.coordinator.replay.bill import Bill
from bitcharge.coordinator.replay.problem import Floats
from bitcharge.coordinator.replay.study import Study
from bitcharge.coordinator.replay.wording import named_outcomes, percent
from bitcharge.coordinator.report import Chart, Fact, Series, Table

PRICE_BANDS = 12
"""Each holds as many slots as the next, so that a few spikes do not take most of them."""


def money_facts(study: Study) -> list[Fact]:
    bill = study.bill(study.ours)
    facts = []
    if bill.cost is not None:
        detail = f"{_per_kwh(bill.cost, study.ours.delivered_kwh)} a kWh"
        if study.at_once:
            usual = _per_kwh(study.bill(study.at_once).cost, study.at_once.delivered_kwh)
            detail += f", against {usual} with no waiting"
        facts.append(Fact("Cost of energy", amount(study, bill.cost), detail))
    if study.problem.generation_w is not None:
        facts.append(Fact("From the sun", percent(bill.solar_share), f"{bill.solar_kwh:,.0f} kWh"))
    return facts


def costs(study: Study) -> Table | None:
    """None if there is neither a price nor any sun."""
    flags = study.scenario.flags
    money = f" ({_currency(study)})" if _currency(study) else ""
    shown = {
        f"Energy cost{money}": flags.tariff is not None,
        "For a kWh": flags.tariff is not None,
        f"Demand charge{money}": flags.demand_charge is not None,
        "From the sun": flags.solar is not None,
    }
    if not any(shown.values()):
        return None

    def row(name: str, *cells: str) -> list[str]:
        return [
            name,
            *(cell for cell, is_shown in zip(cells, shown.values(), strict=True) if is_shown),
        ]

    def figures(bill: Bill) -> list[str]:
        mean = _per_kwh(bill.cost, bill.grid_kwh + bill.solar_kwh)
        return [_sum(bill.cost), mean, _sum(bill.demand_cost), percent(bill.solar_share)]

    rows = [row(name, *figures(study.bill(got))) for name, got in named_outcomes(study).items()]
    if (best := study.hindsight_cost) is not None:
        mean = _per_kwh(best, study.hindsight_kwh)
        rows.insert(-1, row("Hindsight optimum", _sum(best), mean, "-", "-"))
    notes = []
    if flags.tariff:
        notes.append(
            "The methods deliver different amounts, so compare the cost of a kWh. The hindsight "
            "optimum is the least that anyone who knew the future could pay for the most energy."
        )
    if flags.tariff and flags.solar:
        notes.append(
            f"A kWh from the sun costs the {flags.feed_in:g} that exporting it would earn."
        )
    if flags.demand_charge is not None:
        notes.append("The demand charge is on the cars' highest import in each month of the log.")
    title = (
        "What each method costs" if flags.tariff or flags.demand_charge else "Energy from the sun"
    )
    return Table(title, row("Method", *shown), rows, " ".join(notes))


def price_chart(study: Study) -> Chart | None:
    market = study.problem.market
    if market is None or not np.ptp(market.prices):
        return None
    edges = np.unique(np.quantile(market.prices, np.linspace(0, 1, PRICE_BANDS + 1)))
    band = np.unique(edges.searchsorted(market.prices), return_inverse=True)[1]

    def means(values: Floats) -> Floats:
        return np.asarray(np.bincount(band, values) / np.bincount(band))

    prices = means(market.prices)
    other, label = (
        (study.at_once, "With no waiting") if study.at_once else (study.no_control, "No control")
    )
    series = [
        Series("bitcharge", prices, means(study.ours.load_kw), "line", "blue"),
        Series("bitcharge", prices, means(study.ours.load_kw), "dots", "blue"),
        Series(label, prices, means(other.load_kw), "line", "grey"),
    ]
    money = f" ({_currency(study)})" if _currency(study) else ""
    note = "Each point is the mean over the times with a car present and about that price."
    return Chart("Load against price", f"Price of a kWh{money}", "Mean load (kW)", series, note)


def amount(study: Study, value: float) -> str:
    return f"{_sum(value)} {_currency(study)}".strip()


def _currency(study: Study) -> str:
    market = study.problem.market
    return market.tariff.unit.currency if market else ""


def _sum(amount: float | None) -> str:
    return "-" if amount is None else f"{amount:,.2f}"


def _per_kwh(cost: float | None, energy_kwh: float | None) -> str:
    return f"{cost / energy_kwh:,.4f}" if cost is not None and energy_kwh else "-"
