"""The snapshot as Prometheus text. No card is in it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from bitcharge.ev_client.owner.overview import Snapshot
from bitcharge.ev_client.owner.view import BayView

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

# A metric's name, its help, and its value. One that a bay does not have is left out.
GAUGES: tuple[tuple[str, str, Callable[[BayView], float | None]], ...] = (
    (
        "box_connected",
        "1 while the wallbox is connected and answers.",
        lambda bay: None if bay.socket.connector is None else bay.is_connected,
    ),
    ("station_heard", "1 while the bay hears the station.", lambda bay: bay.hears_station),
    ("plugged", "1 while a car is plugged in.", lambda bay: bay.plugged),
    ("draw_watts", "What the car draws.", lambda bay: round(1000 * bay.kw)),
    ("delivered_kwh", "What the car has had since it came.", lambda bay: bay.delivered_kwh),
    (
        "need_kwh",
        "What the car needs, as stated or by default.",
        lambda bay: bay.need.energy_kwh if bay.need else None,
    ),
    ("waiting_seconds", "How long the car has been waiting.", lambda bay: round(bay.waiting_s)),
    ("priority", "1 while the bay has priority.", lambda bay: bay.rules.priority),
    ("enabled", "0 while the bay is out of service.", lambda bay: bay.rules.enabled),
)


def render(snapshot: Snapshot, now_s: float) -> bytes:
    registry = CollectorRegistry()
    registry.register(_BaysCollector(snapshot, now_s))
    return generate_latest(registry)


@dataclass(eq=False)
class _BaysCollector(Collector):
    snapshot: Snapshot
    now_s: float

    def collect(self) -> Iterator[Metric]:
        snapshot = self.snapshot
        is_healthy = not snapshot.is_stale(self.now_s)
        yield GaugeMetricFamily("bitcharge_bays_healthy", "1 while ev-client runs.", is_healthy)
        troubles = len(snapshot.troubles)
        yield GaugeMetricFamily("bitcharge_bays_troubles", "As listed on the page.", troubles)
        for name, meaning, value_of in GAUGES:
            gauge = _family(name, meaning)
            for bay in snapshot.bays:
                value = value_of(bay)
                if value is not None:
                    gauge.add_metric([bay.name], value)
            yield gauge
        reasons = _family("reason", "1 for why the bay has the power that it has.", "reason")
        lines = _family("line_amperes", "What the car draws on each line.", "line")
        for bay in snapshot.bays:
            reasons.add_metric([bay.name, bay.reason.value], 1)
            for line, draw in bay.lines.items():
                lines.add_metric([bay.name, line], draw.amps)
        yield reasons
        yield lines


def _family(name: str, meaning: str, *more_labels: str) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"bitcharge_bay_{name}", meaning, labels=["bay", *more_labels])
