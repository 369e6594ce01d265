"""Plays many seeds, and sums up what they covered and what they found."""

import logging
import time
import traceback
from collections import Counter
from typing import NamedTuple

from tests.whole_site.oracle import judge
from tests.whole_site.oracle.verdict import Check, Verdict
from tests.whole_site.play import play
from tests.whole_site.scenario import draw_plan, features


class Outcome(NamedTuple):
    seed: int
    verdict: Verdict
    crash: str | None
    cpu_s: float


def run_seed(seed):
    logging.disable()
    started_s = time.process_time()
    try:
        verdict, crash = judge(play(draw_plan(seed))), None
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        verdict, crash = Verdict(), f"{error!r} in {place.name}"
    finally:
        logging.disable(logging.NOTSET)
    return Outcome(seed, verdict, crash, time.process_time() - started_s)


def has_failed(outcome):
    return bool(outcome.crash or outcome.verdict.breaches)


def failures(outcome):
    if outcome.crash:
        yield f"CRASH in seed {outcome.seed}: {outcome.crash}"
    for check, breach in outcome.verdict.breaches.items():
        yield f"FAILS {check}, in seed {outcome.seed} at {breach.at_s:.0f} s: {breach.text}"


def summary(outcomes):
    """The lines of the report."""
    count = len(outcomes)
    having = Counter()
    for outcome in outcomes:
        having.update(features(draw_plan(outcome.seed)))
    yield "Seeds with " + ", ".join(f"{name} {n / count:.0%}" for name, n in having.items())
    for check in Check:
        trials = [outcome.verdict.trials[check] for outcome in outcomes]
        yield f"{check}: tried on {sum(trials)} {check.trial}, in {sum(map(bool, trials))} seeds"
    for outcome in outcomes:
        yield from failures(outcome)
    cpu_s = sum(outcome.cpu_s for outcome in outcomes) / count
    yield f"{count} seeds, {sum(map(has_failed, outcomes))} failed, {cpu_s:.2f} CPU-s a seed"
