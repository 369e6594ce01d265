"""Times how soon ten real EVs use a limit that rises from 60 to 90 kW, with some on bad links.

Run it as: python -m tests.live.bad_links
"""

import random
import statistics
import tempfile
import threading
import time
from contextlib import ExitStack, redirect_stdout
from pathlib import Path

from tests.live.proxy import Proxy
from tests.support import Site, wait_for

TRIALS = 5
CASES = {
    "no bad link": ([], False),
    "one at a 0.4 s round trip": ([0.4], False),
    "one at a 1.2 s round trip": ([1.2], False),
    "three that stall for 4 s in every 7 to 9": ([0.0] * 3, True),
}


def stall_now_and_then(proxy, draw, over):
    wait_s = draw.uniform(0, 8)
    while not over.wait(wait_s):
        proxy.stall(4)
        wait_s = draw.uniform(7, 9)


def measure(trips_s, stalls, folder):
    """The seconds of each trial. The first begins as soon as all ten cars charge."""
    draw, over, times_s = random.Random(1), threading.Event(), []
    with ExitStack() as stack:
        stack.enter_context(redirect_stdout(None))
        site = stack.enter_context(Site(folder))
        limit = folder / "limit.txt"
        limit.write_text("60")
        site.station("--capacity-file", limit)
        for trip_s in trips_s + [0.0] * (10 - len(trips_s)):
            proxy = stack.enter_context(Proxy(site.port, trip_s))
            site.ev("--station", proxy.address, "--max-rate", 11)
            if stalls and len(site.evs) <= len(trips_s):
                threading.Thread(target=stall_now_and_then, args=(proxy, draw, over)).start()
        stack.callback(over.set)

        def in_use(limit_kw):
            return 0.99 * limit_kw <= site.total_kw() <= limit_kw and all(e.kw for e in site.evs)

        for _ in range(TRIALS):
            wait_for(lambda: in_use(60), "60 kW to be shared", 90)
            limit.write_text("90")
            start_s = time.monotonic()
            wait_for(lambda: in_use(90), "90 kW to be shared", 90)
            times_s.append(time.monotonic() - start_s)
            time.sleep(draw.uniform(1, 4))
            limit.write_text("60")
        assert site.peak_kw() <= 90
    return times_s


if __name__ == "__main__":
    for name, case in CASES.items():
        with tempfile.TemporaryDirectory() as folder:
            times_s = measure(*case, Path(folder))
        each = ", ".join(f"{time_s:.1f}" for time_s in times_s)
        print(f"{name}: median {statistics.median(times_s):.1f} s ({each})", flush=True)
