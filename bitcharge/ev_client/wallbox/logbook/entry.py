"""One transaction in the logbook, to and from its stored form."""

from dataclasses import dataclass
from enum import StrEnum, auto
from typing import Self

from bitcharge.ev_client.stored import schema
from bitcharge.ev_client.wallbox.logbook.costing import Costing
from bitcharge.ev_client.wallbox.logbook.energy import Energy


class Stage(StrEnum):
    """How far a transaction has come.

    From             On                                               To
    RUNNING          the bay stays empty, or the next start comes     PRESUMED_OVER
    any              its stop                                         OVER
    """

    RUNNING = auto()
    PRESUMED_OVER = auto()
    OVER = auto()


@dataclass(frozen=True)
class Entry:
    """Its times are Unix times."""

    key: str
    bay: str
    session: str
    """The key of the first transaction of the same car's stay."""
    card: str
    arrived_s: float
    """When that first transaction began."""
    started_s: float
    left_s: float
    """While it runs, when the car was last known to be there."""
    name: str
    """The transaction's id, or under OCPP 2.0.1 the box's name for it."""
    start_mark: str
    """Tells its start from any other, since a box repeats one that got no answer."""
    energy: Energy
    began_offline: bool = False
    stage: Stage = Stage.RUNNING
    is_name_used: bool = False
    """Whether the box has shown that it knows the transaction by that name."""
    stop_mark: str = ""
    costing: Costing | None = None
    """None until a price has been known while it ran."""

    def finished(self) -> schema.Finished | None:
        if self.stage is Stage.RUNNING:
            return None
        finished: schema.Finished = {
            "bay": self.bay,
            "session": self.session,
            "card": self.card,
            "arrived_s": self.arrived_s,
            "left_s": self.left_s,
            "energy_wh": round(self.energy.best_wh, 1),
            "is_estimate": self.stage is not Stage.OVER or not self.energy.is_exact,
        }
        if self.costing:
            finished["cost"] = round(self.costing.cost_of(finished["energy_wh"]), 6)
        return finished

    def stored(self) -> schema.Recent:
        recent: schema.Recent = {
            "key": self.key,
            "bay": self.bay,
            "session": self.session,
            "card": self.card,
            "arrived_s": self.arrived_s,
            "left_s": self.left_s,
            "started_s": self.started_s,
            "stage": self.stage.value,
            "name": self.name,
            "is_name_used": self.is_name_used,
            "began_offline": self.began_offline,
            "start_mark": self.start_mark,
            "stop_mark": self.stop_mark,
            "energy": {
                "start_wh": self.energy.start_wh,
                "last_wh": self.energy.last_wh,
                "counted_wh": self.energy.counted_wh,
                "is_in_doubt": self.energy.is_in_doubt,
            },
        }
        if self.costing:
            recent["costing"] = schema.Costing(*self.costing)
        return recent

    @classmethod
    def restored(cls, stored: schema.Recent) -> Self:
        return cls(
            key=stored["key"],
            bay=stored["bay"],
            session=stored["session"],
            card=stored["card"],
            arrived_s=stored["arrived_s"],
            left_s=stored["left_s"],
            started_s=stored["started_s"],
            stage=Stage(stored["stage"]),
            name=stored["name"],
            is_name_used=stored["is_name_used"],
            began_offline=stored["began_offline"],
            start_mark=stored["start_mark"],
            stop_mark=stored["stop_mark"],
            energy=Energy(**stored["energy"]),
            costing=Costing(*stored["costing"]) if "costing" in stored else None,
        )
