"""What the operator is told of one meter, beside its faults."""

import math
from enum import Enum, auto

from bitcharge.common.process.notices import Notices
from bitcharge.station.limits.meter.address import MeterAddress

BLIND = "with no reports from the cars, as little as half of the spare power may be used"
EXPORT = (
    "it shows export, which counts as load, since a clamp that is on backwards looks the same. "
    "If it is export, add export=counted to its address. If it is load, add scale=-1"
)
# The page keeps the hint through a passing cloud, and the log gives it once for a sunny day.
EXPORT_SHOWN_S = 30.0
EXPORT_FORGOTTEN_S = 6 * 3600.0


class _Stage(Enum):
    """A meter passes through these once, in this order."""

    NEW = auto()
    AWAITED = auto()
    HEARD = auto()
    HEARD_WITHOUT_REPORTS = auto()


class Commentary:
    def __init__(self, name: str, address: MeterAddress) -> None:
        self.hint: str | None = None
        """For the page: what may not be as the operator meant it."""
        self._name = name
        self._address = address
        self._notices = Notices(name)
        self._stage = _Stage.NEW
        self._exported_s = -math.inf

    def advance(self, now_s: float) -> None:
        if now_s > self._exported_s + EXPORT_SHOWN_S:
            self.hint = None
        if self._stage is _Stage.NEW:
            self._stage = _Stage.AWAITED
            self._notices.info(now_s, "waiting for a reading from %s", self._address.label)

    def heard(self, grid_w: float, now_s: float) -> None:
        if self._stage is _Stage.AWAITED:
            self._stage = _Stage.HEARD
            self._notices.info(now_s, "it reads %s", self._address.amount(grid_w))

    def took_export_for_load(self, now_s: float) -> None:
        if now_s > self._exported_s + EXPORT_FORGOTTEN_S:
            self._notices.info(now_s, EXPORT)
        self._exported_s = now_s
        self.hint = f"{self._name}: {EXPORT}"

    def lacks_reports(self, now_s: float) -> None:
        if self._stage is _Stage.HEARD:
            self._stage = _Stage.HEARD_WITHOUT_REPORTS
            self._notices.info(now_s, BLIND)

    def has_problem(self, problem: str, now_s: float) -> None:
        self._notices.info(now_s, "%s", problem)
