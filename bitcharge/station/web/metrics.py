"""The status as Prometheus text."""

from collections.abc import Iterator
from dataclasses import dataclass

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, InfoMetricFamily, Metric
from prometheus_client.registry import Collector

from bitcharge.common.site.loads import LINES, TOTAL, UNEVEN
from bitcharge.station.protocol.status import Phase, Status
from bitcharge.station.web.snapshot import Snapshot
from bitcharge.version import __version__

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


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
            yield from _circuits(self.latest.status)
            yield from _counters(self.latest.status)


def _gauges(status: Status) -> Iterator[Metric]:
    for name, meaning, value in (
        ("capacity_watts", "The limit in force.", status.capacity_w),
        ("granted_watts", "All grants, with what is reserved for lost bays.", status.granted_w),
        ("draw_watts", "What the connected cars draw together.", status.draw_w),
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


def _circuits(status: Status) -> Iterator[Metric]:
    tree = InfoMetricFamily("bitcharge_circuit", "Each circuit's parent.", labels=["circuit"])
    for name, parent in status.parents.items():
        tree.add_metric([name], {"parent": parent})
    families: list[Metric] = [tree]
    for kind, parts, unit in (
        ("circuit", [TOTAL], "_watts"),
        ("line", LINES, "_amperes"),
        ("imbalance", UNEVEN, "_amperes"),
    ):
        labels = ["circuit"] if kind == "circuit" else ["circuit", "line"]
        gauges = [
            GaugeMetricFamily(f"bitcharge_{kind}_{name}", meaning, labels=labels)
            for name, meaning in (
                (f"rated{unit}", "The limit as the site file states it."),
                (f"limit{unit}", "What the limit leaves for the cars, beside the building."),
                (f"granted{unit}", "The grants, with what is reserved for lost bays."),
                (f"draw{unit}", "What the connected cars draw."),
                ("binding", "1 while this limit holds some car back."),
            )
        ]
        for each in status.limits:
            if each.circuit and each.part in parts:
                unit_w = 1 if each.part == TOTAL else each.unit_w
                powers_w = (each.rated_w, each.left_w, each.granted_w, each.draw_w)
                values = [None if w is None else round(w / unit_w, 3) for w in powers_w]
                for gauge, value in zip(gauges, [*values, each.binds], strict=True):
                    if value is not None:
                        gauge.add_metric([each.circuit, each.part[-2:]][: len(labels)], value)
        families += gauges
    return (family for family in families if family.samples)


def _counters(status: Status) -> Iterator[Metric]:
    for name, meaning, value in (
        ("rounds", "Rounds since the station started.", status.rounds),
        ("incomplete_rounds", "Rounds in which a report was missing.", status.incomplete_rounds),
        ("rejected_messages", "Messages that the station refused.", status.rejected_messages),
    ):
        yield CounterMetricFamily(f"bitcharge_{name}", meaning, value)
