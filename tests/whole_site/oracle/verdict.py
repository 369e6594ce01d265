"""The checks, and what came of them."""

from collections import Counter
from enum import Enum
from typing import NamedTuple


class Check(Enum):
    """Each value is the number of an invariant, its claim, and what counts as one trial of it."""

    LIMIT = 1, "every limit holds", "moments near a limit"
    IMBALANCE = 1, "the limit on imbalance holds", "moments near it"
    DIMMING = 1, "the grid operator's limit holds", "moments of charging under it"
    LOST_BAY = 2, "one lost bay stops no other", "cars charging beside a lost bay"
    SILENCE = 3, "a bay that hears nothing stops", "charging cars cut off for over a lease"
    FALLBACK = 3, "it then draws no more than its fallback", "cars on their fallback"
    MASKS = 4, "reports are masked", "reports under --min-peers"
    PEERS = 4, "no report comes from a thin roster", "answers from a thin roster"
    JOINS = 4, "joins do not vary with the car", "joins after a bay's first"
    WAITING = 5, "no car waits 60 s beside room", "waits beside room"
    MEASURING = 5, "nor 10 minutes to be measured", "waits for another car's pause"
    RESTART = 6, "a quick restart stops no car", "cars charging through one"
    LOWER_LIMIT = 6, "a lower limit stops about as many as must", "limits lowered under a load"
    SPEAKING = 7, "stating a need never lowers a car", "needs stated during a charge"
    REASON = 8, "the reason that a bay gives is true", "minutes of one reason"
    BILLED = 9, "each session is billed once, or named in the log", "sessions"
    KEPT = 9, "each session is kept once, with its meter's energy", "bays whose sessions are kept"
    SERVICE = 1, "a bay that is out of service offers nothing", "cars at one"

    def __init__(self, invariant, claim, trial):
        self.invariant = invariant
        self.claim = claim
        self.trial = trial

    def __str__(self):
        return f"({self.invariant}) {self.claim}"


class Breach(NamedTuple):
    at_s: float
    text: str


class Verdict:
    def __init__(self):
        self.breaches = {}
        """The first of each check."""
        self.trials = Counter()
        """How often each check could have failed."""

    def tried(self, check, times=1):
        self.trials[check] += times

    def breach(self, check, at_s, text):
        if check not in self.breaches or at_s < self.breaches[check].at_s:
            self.breaches[check] = Breach(at_s, text)
