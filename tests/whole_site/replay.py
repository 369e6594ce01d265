"""Plays one seed, and prints its site, its events, the sockets and the product's log."""

import logging
from dataclasses import replace

from tests.whole_site.build import site_file
from tests.whole_site.oracle import judge
from tests.whole_site.play import play
from tests.whole_site.scenario import draw_plan


class Timeline(logging.Handler):
    """Prints the product's log between the events."""

    def __init__(self):
        super().__init__()
        self.clock = lambda: 0.0

    def tell(self, text):
        print(f"{self.clock():7.1f} {text}")

    def emit(self, record):
        self.tell(f"      log: {record.getMessage()}")


def replay(seed, longest_step_s):
    """Return whether every invariant held."""
    plan = replace(draw_plan(seed), longest_step_s=longest_step_s)
    _introduce(plan)
    timeline = Timeline()
    logging.basicConfig(level=logging.DEBUG, handlers=[timeline])
    verdict = judge(play(plan, timeline))
    for check, breach in verdict.breaches.items():
        print(f"FAILS {check}, at {breach.at_s:.0f} s: {breach.text}")
    if not verdict.breaches:
        print("Every invariant holds.")
    return not verdict.breaches


def _introduce(plan):
    print(f"A total of {plan.circuits[0].kw} kW" if plan.is_one_total else site_file(plan))
    print(f"Lease {plan.lease_s} s, --min-peers {plan.min_peers}, certified: {plan.certified}")
    print(f"With {plan.metering.value}, {plan.meter_lag_s} s late; building {plan.building_amps} A")
    for box in plan.boxes:
        print(f"{box.name}: OCPP {box.ocpp}, {box.habits}, {box.owner}")
    if plan.billed_boxes:
        names = ", ".join(box.name for box in plan.billed_boxes)
        print(f"A back end for {names}: {plan.billing.habits}")
    print("A socket shows as: pins x amps drawn / amps offered")
