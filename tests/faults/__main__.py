"""Run many seeds of the fault simulation, or replay one with its events."""

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor

from tqdm import tqdm

from tests.faults.scenario import Scenario, violation


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.faults", description=__doc__)
    parser.add_argument("--seeds", type=int, default=10_000, help="how many to run")
    parser.add_argument("--jobs", type=int, help="how many processes to use")
    parser.add_argument("--seed", type=int, help="replay this one")
    options = parser.parse_args()
    if options.seed is not None:
        Scenario(options.seed, print).play()
        return print("no violation")
    with ProcessPoolExecutor(options.jobs) as pool:
        results = pool.map(violation, range(options.seeds), chunksize=20)
        found = [text for text in tqdm(results, total=options.seeds, disable=None) if text]
    print(*found, f"{options.seeds} seeds, {len(found)} violations", sep="\n")
    sys.exit(1 if found else 0)


if __name__ == "__main__":
    main()
