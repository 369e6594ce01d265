"""Simulate whole sites with their cars and mishaps, and judge them by what the cars draw."""

import argparse
import math
import multiprocessing
import sys

from tqdm import tqdm

from tests.whole_site.replay import replay
from tests.whole_site.sweep import failures, has_failed, run_seed, summary


def sweep(seeds, jobs):
    """Return whether every invariant held."""
    outcomes = []
    with multiprocessing.Pool(jobs) as pool:
        for outcome in tqdm(pool.imap(run_seed, seeds), total=len(seeds), disable=None):
            outcomes.append(outcome)
            for line in failures(outcome):
                tqdm.write(line, sys.stderr)
    print(*summary(outcomes), sep="\n")
    return not any(map(has_failed, outcomes))


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.whole_site", description=__doc__)
    parser.add_argument("--seeds", type=int, default=2000, help="how many to run")
    parser.add_argument("--first", type=int, default=0, help="the seed to begin with")
    parser.add_argument("--jobs", type=int, help="how many processes; by default one to a core")
    parser.add_argument("--seed", type=int, help="replay this one, with its log")
    parser.add_argument(
        "--longest-step",
        type=float,
        default=math.inf,
        help="for a replay, in seconds; 1 shows whether a failure is an effect of long steps",
    )
    options = parser.parse_args()
    if options.seed is None:
        holds = sweep(range(options.first, options.first + options.seeds), options.jobs)
    else:
        holds = replay(options.seed, options.longest_step)
    sys.exit(0 if holds else 1)


if __name__ == "__main__":
    main()
