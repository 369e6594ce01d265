"""The laboratory's `station serve`: the real one, with the flags that an experiment needs."""

from dataclasses import dataclass
from functools import partial
from typing import Annotated

from bitcharge.common.process.flags import LAB, Flag
from bitcharge.common.process.notices import Notify
from bitcharge.common.process.program import add_command, new_app, run_app
from bitcharge.common.site.wiring import Site
from bitcharge.common.wire.messages import Broadcast, Join, Reply
from bitcharge.coordinator.experiments.allocator import ExperimentAllocator
from bitcharge.station.protocol.settings import ProtocolSettings
from bitcharge.station.protocol.station import Station
from bitcharge.station.serve import StationSettings, run_station


@dataclass(frozen=True)
class LabProtocolSettings(ProtocolSettings):
    idle_s: Annotated[float | None, Flag(LAB, "--idle")] = None
    """A shorter time between the rounds of a settled site."""

    @property
    def idle_interval_s(self) -> float:
        return min(super().idle_interval_s, self.idle_s or self.lease_s)


@dataclass(frozen=True)
class LabStationSettings(StationSettings):
    protocol: LabProtocolSettings
    rounds: Annotated[int | None, Flag(LAB, "--steps")] = None
    """Run an experiment of this many rounds."""
    evs: Annotated[int, Flag(LAB, "--expect")] = 0
    """The experiment begins once this many EVs have asked to join."""


class ExperimentStation(Station):
    """Has every EV in every round from the first, as a simulation has."""

    def __init__(
        self,
        settings: ProtocolSettings,
        run: bytes,
        now_s: float,
        notify: Notify,
        site: Site,
        *,
        rounds: int,
        evs: int,
    ) -> None:
        super().__init__(settings, run, now_s, notify, site, ExperimentAllocator(site, rounds))
        self._awaited_evs = evs
        self._early_joins: dict[bytes, tuple[Join, str | None]] = {}

    def receive(self, reply: Reply, sender: str | None, now_s: float) -> list[Broadcast]:
        if not isinstance(reply, Join):
            return super().receive(reply, sender, now_s)
        # In the slow lane, an EV would get an equal share in place of what it asks for.
        self._early_joins[reply.token] = (reply._replace(knows_slow_lane=False), sender)
        if len(self._early_joins) < self._awaited_evs:
            return []
        out = []
        for join, its_sender in self._early_joins.values():
            out += super().receive(join, its_sender, now_s)
        self._early_joins.clear()
        self._awaited_evs = 0
        return out


def serve(settings: LabStationSettings) -> None:
    if settings.rounds is None:
        run_station(settings, Station)
    else:
        run_station(settings, partial(ExperimentStation, rounds=settings.rounds, evs=settings.evs))


if __name__ == "__main__":
    app = new_app()
    # With a callback, Typer asks for the command's name even though there is only one.
    app.callback()(lambda: None)
    add_command(app, serve)
    run_app(app, "station")
