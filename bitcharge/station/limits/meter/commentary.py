"""What the operator is told of one meter, beside its faults."""

from enum import Enum, auto

from bitcharge.common.process.notices import Notices
from bitcharge.station.limits.meter.address import Address

BLIND = "with no reports from the cars, as little as half of the spare power may be used"


class _Stage(Enum):
    """A meter passes through these once, in this order."""

    NEW = auto()
    AWAITED = auto()
    HEARD = auto()
    HEARD_WITHOUT_REPORTS = auto()


class Commentary:
    def __init__(self, name: str, address: Address) -> None:
        self._address = address
        self._notices = Notices(name)
        self._stage = _Stage.NEW

    def started(self, now_s: float) -> None:
        if self._stage is _Stage.NEW:
            self._stage = _Stage.AWAITED
            self._notices.info(now_s, "waiting for a reading from %s", self._address.label)

    def heard(self, grid_w: float, now_s: float) -> None:
        if self._stage is _Stage.AWAITED:
            self._stage = _Stage.HEARD
            self._notices.info(now_s, "it reads %s", self._address.amount(grid_w))

    def lacks_reports(self, now_s: float) -> None:
        if self._stage is _Stage.HEARD:
            self._stage = _Stage.HEARD_WITHOUT_REPORTS
            self._notices.info(now_s, BLIND)

    def has_problem(self, problem: str, now_s: float) -> None:
        self._notices.info(now_s, "%s", problem)
