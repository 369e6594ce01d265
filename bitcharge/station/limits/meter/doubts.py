"""Reasons to disbelieve a meter, and the words for each. Free of I/O."""

import math

from bitcharge.station.limits.meter.address import MeterAddress
from bitcharge.station.limits.meter.cars import Cars
from bitcharge.station.limits.meter.following import Following

# Unless the URL gives a range, a reading is absurd beyond both of these.
RANGE_FACTOR = 5
SMALLEST_RANGE_W = 50_000
# This many spells of absurd readings, each within so many timeouts of the last, discredit the rest.
MOST_SPELLS = 3
SPELL_TIMEOUTS = 4
# A meter that does not follow the cars has at least this long to catch up.
SHORTEST_DOUBT_S = 30.0
# A meter whose readings have kept coming for this long has its earlier silences forgiven.
FORGIVEN_AFTER_S = 3600.0
# From this many silences on, a meter has to prove itself with a run of readings.
LAPSES_FOR_DOUBT = 2
MOST_DOUBLINGS = 5

FROZEN = "it stands still while the cars draw more. If it does not see them, add cars=excluded"
MISSED = (
    "it did not rise with the cars' draw. Check its sign, scale= or scale_register=, and the "
    "bays' wiring. If it does not see the cars, add cars=excluded"
)
MIXED = "absurd readings come among the others. Check type=, first=, unit=, scale= and range="
PACE = "Have it send more often, or raise --meter-timeout. If it sends only changes, add online="
SELDOM = "its readings came up to {:.0f} s apart. " + PACE
SILENT = "it is silent. " + PACE


class Rhythm:
    """Whether the readings come often enough.

    A meter that comes and goes would start and stop the cars all day, so each lapse asks for a
    longer run of readings before it is believed again.
    """

    def __init__(self, timeout_s: float) -> None:
        self.longest_gap_s = 0.0
        """Among the silences that still count against it."""
        self._timeout_s = timeout_s
        self._run_began_s = -math.inf
        self._last_s = -math.inf
        self._lapses = 0

    @property
    def is_steady(self) -> bool:
        if self._lapses < LAPSES_FOR_DOUBT:
            return True
        doublings = min(self._lapses - 1, MOST_DOUBLINGS)
        return self._run_s >= self._timeout_s * (math.pow(2, doublings) - 1)

    @property
    def _run_s(self) -> float:
        return self._last_s - self._run_began_s

    def take_reading(self, excused: bool, now_s: float) -> None:
        """The silence before it is `excused` if it had a known cause, such as a lost connection."""
        gap_s = now_s - self._last_s
        if gap_s > self._timeout_s:
            if self._run_s > FORGIVEN_AFTER_S:
                self._lapses = 0
                self.longest_gap_s = 0.0
            if math.isfinite(gap_s) and not excused:
                self._count_lapse(gap_s)
            self._run_began_s = now_s
        self._last_s = now_s

    def _count_lapse(self, gap_s: float) -> None:
        self.longest_gap_s = max(self.longest_gap_s, gap_s)
        if self.is_steady:
            self._lapses += 1
        # A lone reading between two silences shows the meter's own pace, which will not mend.
        if self._run_s == 0:
            self._lapses = max(self._lapses, LAPSES_FOR_DOUBT)


class Doubts:
    """Judges a meter by its silences, its absurd readings, and how it follows the cars."""

    def __init__(self, address: MeterAddress, cars: Cars, timeout_s: float) -> None:
        self.range_w = address.range_w or SMALLEST_RANGE_W
        """A reading beyond this, either way, is absurd."""
        self._address = address
        self._timeout_s = timeout_s
        self._following = Following(cars, signed=address.counts_export and not address.amp_w)
        self._rhythm = Rhythm(timeout_s)
        self._heard_s: float | None = None
        """When the last good reading came, or the wait for the first one began."""
        self._absurd_s = -math.inf
        self._absurd_spells = 0

    def advance(self, rated_w: int, all_cars_known: bool, now_s: float) -> None:
        if self._heard_s is None:
            self._heard_s = now_s
        if self._address.range_w is None:
            self.range_w = max(self.range_w, RANGE_FACTOR * rated_w)
        self._following.advance(all_cars_known, now_s)

    def take_reading(self, grid_w: float, excused: bool, now_s: float) -> None:
        self._following.take_reading(grid_w, now_s)
        self._rhythm.take_reading(excused, now_s)
        self._heard_s = now_s

    def take_absurd_reading(self, now_s: float) -> None:
        """Absurd readings with no good one between them are one spell."""
        follows_a_good_one = self._heard_s is not None and self._heard_s >= self._absurd_s
        self._absurd_spells = self._spells(now_s)
        if follows_a_good_one or self._absurd_spells == 0:
            self._absurd_spells += 1
        self._absurd_s = now_s

    def has_any(self, now_s: float) -> bool:
        """Whether the cars should get no more on this meter's word, though it may be usable."""
        return self._following.in_doubt or self._spells(now_s) > 0

    def why_unusable(self, problem: str | None, now_s: float) -> str | None:
        """`problem` is what the meter's reader has complained of."""
        seldom = None if self._rhythm.is_steady else SELDOM.format(self._rhythm.longest_gap_s)
        if _has_lasted(self._heard_s, self._timeout_s, now_s):
            return problem or seldom or SILENT
        patience_s = max(self._timeout_s, SHORTEST_DOUBT_S)
        if _has_lasted(self._following.frozen_since_s, patience_s, now_s):
            return FROZEN
        if _has_lasted(self._following.missed_since_s, patience_s, now_s):
            return MISSED
        return MIXED if self._spells(now_s) >= MOST_SPELLS else seldom

    def _spells(self, now_s: float) -> int:
        are_forgiven = _has_lasted(self._absurd_s, SPELL_TIMEOUTS * self._timeout_s, now_s)
        return 0 if are_forgiven else self._absurd_spells


def _has_lasted(since_s: float | None, length_s: float, now_s: float) -> bool:
    return since_s is not None and now_s > since_s + length_s
