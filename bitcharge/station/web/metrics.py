"""The status as Prometheus text."""

from collections.abc import Iterator
from dataclasses import dataclass

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, InfoMetricFamily, Metric
from prometheus_client.registry import Collector

from bitcharge.common.site.loads import LINES, TOTAL, UNEVEN
from bitcharge.station.protocol.reserves import ReservedFor
from bitcharge.station.protocol.status import Counters, LimitStatus, Phase, Status
from bitcharge.station.web.snapshot import Snapshot
from bitcharge.version import __version__

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

# A metric's name, the field of `LimitStatus` that gives it, and its help.
LIMIT_POWERS = (
    ("rated", "rated_w", "The limit as the site file states it."),
    ("limit", "left_w", "What the limit leaves for the cars, beside the building."),
    ("granted", "granted_w", "The grants, with what is reserved for lost bays."),
    ("draw", "draw_w", "What the connected cars draw."),
    ("reserved", "reserved_w", "What is kept for bays and boxes that cannot be steered or seen."),
)


def render(latest: Snapshot | None, now_s: float) -> str:
    registry = CollectorRegistry()
    registry.register(_StationCollector(latest, now_s))
    return generate_latest(registry).decode()


@dataclass(eq=False)
class _StationCollector(Collector):
    latest: Snapshot | None
    now_s: float

    def collect(self) -> Iterator[Metric]:
        healthy = self.latest is not None and not self.latest.is_stale(self.now_s)
        yield InfoMetricFamily("bitcharge", "The station's version.", {"version": __version__})
        yield GaugeMetricFamily("bitcharge_healthy", "1 while the round loop runs.", healthy)
        if self.latest is not None:
            yield from _gauges(self.latest.status)
            yield _reserves(self.latest.status)
            yield from _grid_operator(self.latest.status)
            yield from _tariff(self.latest.status)
            yield from _circuits(self.latest.status)
            yield from _counters(self.latest.status.counters)


def _gauges(status: Status) -> Iterator[Metric]:
    for name, meaning, value in (
        ("capacity_watts", "The limit in force.", status.capacity_w),
        ("granted_watts", "All grants, with what is reserved for lost bays.", status.granted_w),
        ("draw_watts", "What the connected cars draw together.", status.draw_w),
        ("reserved_watts", "What is kept for bays and boxes in trouble.", status.reserved_w),
        ("gamma", "The price per kW that steers the requests.", status.gamma),
        ("binding_limits", "How many limits hold some car back.", len(status.binding)),
        ("evs", "Connected bays.", status.evs),
        ("lost_evs", "Bays that stopped answering and may still hold a lease.", status.lost_evs),
        ("faults", "Faults at present. The page and the log name them.", len(status.faults)),
    ):
        # An unknown total is left out, since zero would be a claim.
        if value is not None:
            yield GaugeMetricFamily(f"bitcharge_{name}", meaning, value)
    phases = GaugeMetricFamily("bitcharge_phase", "1 for the present phase.", labels=["phase"])
    for phase in Phase:
        phases.add_metric([phase.value], phase is status.phase)
    yield phases


def _reserves(status: Status) -> Metric:
    family = GaugeMetricFamily(
        "bitcharge_reserved_for_watts", "What is reserved, by its cause.", labels=["cause"]
    )
    for cause in ReservedFor:
        family.add_metric([cause.value], status.reserves_w.get(cause, 0))
    return family


def _grid_operator(status: Status) -> Iterator[Metric]:
    grid = status.grid
    if grid is None:
        return
    for name, meaning, value in (
        ("dimmed", "1 while the cars' import is limited.", grid.limit_w is not None),
        ("limit_watts", "The limit on what the cars import.", grid.limit_w),
        ("surplus_watts", "The solar surplus that comes on top of it.", grid.surplus_w),
        ("signal_lost", "1 while the operator's signal is lost.", grid.is_lost),
        ("binding", "1 while it holds some car back.", status.is_held_back_by_operator),
    ):
        if value is not None:
            yield GaugeMetricFamily(f"bitcharge_grid_operator_{name}", meaning, value)


def _tariff(status: Status) -> Iterator[Metric]:
    tariff = status.tariff
    if tariff is None:
        return
    for name, meaning, value in (
        ("usable", "1 while the tariff has a price for the present.", tariff.price is not None),
        ("price", "Of a kWh from the grid, at present.", tariff.price),
        ("surplus_watts", "The solar power that waiting cars may take.", tariff.surplus_w),
    ):
        if value is not None:
            yield GaugeMetricFamily(f"bitcharge_tariff_{name}", meaning, value)


def _circuits(status: Status) -> Iterator[Metric]:
    tree = InfoMetricFamily("bitcharge_circuit", "Each circuit's parent.", labels=["circuit"])
    for name, parent in status.parents.items():
        tree.add_metric([name], {"parent": parent})
    families: list[Metric] = [tree]
    for kind, parts in (("circuit", [TOTAL]), ("line", LINES), ("imbalance", UNEVEN)):
        limits = [each for each in status.limits if each.circuit and each.part in parts]
        families += _limit_gauges(kind, limits)
    return (family for family in families if family.samples)


def _limit_gauges(kind: str, limits: list[LimitStatus]) -> Iterator[Metric]:
    is_total = kind == "circuit"
    unit = "watts" if is_total else "amperes"
    labels = ["circuit"] if is_total else ["circuit", "line"]
    for name, attribute, meaning in LIMIT_POWERS:
        gauge = GaugeMetricFamily(f"bitcharge_{kind}_{name}_{unit}", meaning, labels=labels)
        for each in limits:
            power_w = getattr(each, attribute)
            if power_w is not None:
                value = power_w if is_total else round(power_w / each.unit_w, 3)
                gauge.add_metric(_label_values(each), value)
        yield gauge
    binding = GaugeMetricFamily(
        f"bitcharge_{kind}_binding", "1 while this limit holds some car back.", labels=labels
    )
    for each in limits:
        binding.add_metric(_label_values(each), each.binds)
    yield binding


def _label_values(limit: LimitStatus) -> list[str]:
    if limit.part == TOTAL:
        return [limit.circuit]
    line = LINES[UNEVEN.index(limit.part)] if limit.part in UNEVEN else limit.part
    return [limit.circuit, line]


def _counters(counters: Counters) -> Iterator[Metric]:
    for name, meaning, value in (
        ("rounds", "Rounds since the station started.", counters.rounds),
        ("incomplete_rounds", "Rounds in which a report was missing.", counters.incomplete_rounds),
        ("rejected_messages", "Messages that the station refused.", counters.rejected_messages),
    ):
        yield CounterMetricFamily(f"bitcharge_{name}", meaning, value)
