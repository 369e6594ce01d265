"""Tests one real wallbox step by step, with its operator's help and without a station."""

import math
import sys
import time
from collections.abc import Callable, Iterator

from bitcharge.common.process.clock import elapsed_s
from bitcharge.common.site.wiring import MIN_AMPS
from bitcharge.errors import RunError
from bitcharge.ev_client.wallbox.box.profiles import describe
from bitcharge.ev_client.wallbox.connector.readings import exceeds
from bitcharge.ev_client.wallbox.server.served import BayCharger

TEST_AMPS = 10
SETUP_S = 15.0
# In follow times. It has to leave the operator time to reach the cable.
LEASE = 5
POLL_S = 0.1

Result = tuple[bool | None, str]
"""Whether it passed, or None if that could not be told, and what was tested."""
VERDICTS = {True: "passed", False: "FAILED", None: "not tested"}


def check_box(charger: BayCharger) -> None:
    """Print a line for each test, and raise unless the box passes them all."""
    results = []
    try:
        for passed, text in _Check(charger).run():
            results.append(passed)
            print(f"{VERDICTS[passed]:<11} {text}", flush=True)
    except EOFError:
        raise RunError("the check asks questions: run it in a terminal") from None
    if not all(results):
        raise RunError("the wallbox has not passed: see docs/wallbox.md for what to do")
    print("The wallbox has passed. If all of yours do, give ev-client --boxes-checked.")


def _say(text: str) -> None:
    print(f"> {text}", file=sys.stderr, flush=True)


def _ask(question: str) -> bool:
    while True:
        _say(f"{question} [yes/no]")
        if (answer := input().strip().lower()) in ("y", "yes", "n", "no"):
            return answer.startswith("y")


class _Check:
    def __init__(self, charger: BayCharger) -> None:
        self._charger, self._central = charger, charger.served.central
        self._control = self._central.box.controls[charger.number]
        self._rating = self._control.rating
        self._amps, self._lease_s = 0, max(LEASE * self._rating.follow_s, 10.0)

    def run(self) -> Iterator[Result]:
        control, rating, follow_s = self._control, self._rating, self._rating.follow_s
        high_amps = min(TEST_AMPS, rating.max_amps)
        _say(f"This lets one car draw {high_amps} A, unknown to any station. Ctrl-C stops it.")
        self._wait(lambda: control.has_hold is not None, math.inf)
        yield control.has_hold, "It accepts a limit of zero that applies without ev-client."

        _say("Plug in a car that is not full. Show a card, if the box needs one.")
        self._wait(lambda: control.presence.running, math.inf)
        self._wait(lambda: False, rating.patience_s)
        yield self._draws_at_most(0, 0), "It holds a car at zero."

        self._amps = high_amps
        charges = self._wait(lambda: control.car.drawing, SETUP_S + 2 * rating.patience_s)
        forms = " or ".join(map(describe, self._central.box.traits.accepted)) or "nothing"
        yield charges and control.offers.has_order, f"It charges under a limit (it took {forms})."
        if not charges:
            return
        self._wait(lambda: False, rating.patience_s)
        yield self._draws_at_most(high_amps, 0), f"It keeps to {high_amps} A."

        # A car that takes no more than the minimum anyway would pass any box.
        low_amps = 0 if self._draws_at_most(MIN_AMPS, None) else MIN_AMPS
        self._amps = low_amps
        followed = self._draws_at_most(low_amps, follow_s)
        yield followed, f"It follows a cut to {low_amps} A within {follow_s:g} s (--follow)."
        yield from self._offline()

    def _offline(self) -> Iterator[Result]:
        control, lease_s = self._control, self._lease_s
        ends = "It stops by itself when its lease ends."
        self._amps = MIN_AMPS
        self._wait(lambda: False, self._rating.patience_s)
        with self._charger.served.lock:
            control.offers.doubt()  # So that it is written afresh, with the whole lease ahead.
        self._wait(lambda: control.offers.confirmed is not None, SETUP_S)
        until_s = elapsed_s() + lease_s
        _say(f"Within {lease_s / 2:g} s, pull out the box's network cable, or cut off its Wi-Fi.")
        if not _ask("Is it cut off, and is the car still charging?"):
            yield None, ends
            return
        cut_s = elapsed_s()
        wait_s = max(0.0, until_s + control.tail_s - cut_s)
        _say(f"Waiting {wait_s:.0f} s for the lease to end.")
        time.sleep(wait_s)
        if self._central.heard_s > cut_s + 1:
            yield None, f"{ends} It was not cut off."
            return
        yield _ask("Has the car stopped charging?"), ends

        _say("Leave it cut off. Switch the box off and on, plug the car in again, and show a card.")
        keeps = not _ask("After a minute, is the car charging?")
        yield keeps, "It holds a car at zero after a power cut, while offline."
        _say("You can connect the box again.")

    def _wait(self, condition: Callable[[], bool], within_s: float) -> bool:
        """Keep the lease alive meanwhile."""
        end_s, phases = elapsed_s() + within_s, self._rating.phases
        grant_w = self._rating.watts(self._amps, phases)
        while True:
            now_s = elapsed_s()
            self._charger.offer(grant_w, now_s + self._lease_s, now_s, phases)
            self._charger.advance(now_s)
            if (met := condition()) or now_s >= end_s:
                return met
            time.sleep(POLL_S)

    def _draws_at_most(self, amps: int, after_s: float | None) -> bool:
        """By the first reading from that long after now. With None, by the last, if any."""
        control, box = self._control, self._central.box
        since_s = -math.inf if after_s is None else elapsed_s() + after_s

        def is_read() -> bool:
            reading = control.car.reading(elapsed_s())
            return reading is not None and reading.since_s >= since_s

        if after_s is not None:
            # A second more, since timestamps are cut to whole ones.
            self._wait(lambda: False, after_s + 1)
            self._central.ask_for_sample(self._charger.number)
        self._wait(is_read, 0 if after_s is None else min(box.traits.sample_interval_s, 60) + 3)
        if (reading := control.car.reading(elapsed_s())) and is_read():
            volts = self._rating.voltage_v
            pin_ratio = self._rating.pin_ratio(control.car.phases.used)
            drawn_a = max(reading.lines_a, default=reading.power_w / volts / pin_ratio)
            return not exceeds(drawn_a * volts, amps * volts)
        return after_s is not None and _ask(f"By a clamp meter, does it draw {amps} A or less?")
