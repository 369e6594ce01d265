"""One transaction in the logbook, to and from its stored form."""

from dataclasses import dataclass
from enum import StrEnum, auto
from typing import Self

from bitcharge.ev_client.stored import schema
from bitcharge.ev_client.wallbox.logbook.costing import Costing

# A meter that has risen by more has been replaced, or gave 0 for a count that it did not have.
MOST_ENERGY_WH = 1_000_000
# A box with no meter gives the same count at both ends. It is believed if the car took no more.
UNNOTICED_WH = 100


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
    start_wh: float | None
    last_wh: float | None
    """The latest count of the box's meter."""
    began_offline: bool = False
    stage: Stage = Stage.RUNNING
    is_name_used: bool = False
    """Whether the box has shown that it knows the transaction by that name."""
    stop_mark: str = ""
    counted_wh: float = 0.0
    """What the car is believed to have drawn while we were watching."""
    is_in_doubt: bool = False
    """Whether either count may not be that of the transaction's very start or end."""
    costing: Costing | None = None
    """None until a price has been known while it ran."""

    @property
    def metered_wh(self) -> float | None:
        if self.start_wh is None or self.last_wh is None:
            return None
        rise_wh = self.last_wh - self.start_wh
        has_no_meter = rise_wh == 0 and self.counted_wh > UNNOTICED_WH
        return rise_wh if 0 <= rise_wh <= MOST_ENERGY_WH and not has_no_meter else None

    def finished(self) -> schema.Finished | None:
        if self.stage is Stage.RUNNING:
            return None
        metered_wh = self.metered_wh
        is_exact = self.stage is Stage.OVER and not self.is_in_doubt
        finished: schema.Finished = {
            "bay": self.bay,
            "session": self.session,
            "card": self.card,
            "arrived_s": self.arrived_s,
            "left_s": self.left_s,
            "energy_wh": round(self.counted_wh if metered_wh is None else metered_wh, 1),
            "is_estimate": metered_wh is None or not is_exact,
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
            "start_wh": self.start_wh,
            "last_wh": self.last_wh,
            "counted_wh": self.counted_wh,
            "is_in_doubt": self.is_in_doubt,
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
            start_wh=stored["start_wh"],
            last_wh=stored["last_wh"],
            counted_wh=stored["counted_wh"],
            is_in_doubt=stored["is_in_doubt"],
            costing=Costing(*stored["costing"]) if "costing" in stored else None,
        )
