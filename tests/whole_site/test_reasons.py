"""Each cause of a wait gets its own reason, and the oracle finds that reason true."""

from collections import defaultdict
from dataclasses import replace
from types import SimpleNamespace

import pytest

from bitcharge.ev_client.protocol.reason import Reason, reason_of
from bitcharge.ev_client.runtime.output import REASON_WORDS, Narrator
from tests.whole_site.oracle import judge
from tests.whole_site.oracle.reasons import IS_TRUE
from tests.whole_site.plan import Kind, Mishap
from tests.whole_site.play import play
from tests.whole_site.small_plans import METERED, TWO_CARS, URGENT, site, with_bays, with_need

ONE_CAR = [(20, 3)]
END_S = 200


def lasting(kind, target="", size=0.0):
    return Mishap(kind, 80, END_S + 1, target, size)


def with_a_slow_car(plan):
    [visit] = plan.visits
    return replace(plan, visits=(replace(visit, habits={"car_amps": 8}),))


def with_a_small_battery(plan):
    [visit] = plan.visits
    return replace(plan, visits=(replace(visit, habits={"battery_kwh": 0.02}),))


def without_neutral(plan):
    return replace(with_bays(plan, neutral=False), voltage_v=230 / 3**0.5)


LOW_LIMITS = [Mishap(Kind.LOWER_LIMIT, at_s, at_s + 15, "main", 0.2) for at_s in (40, 80, 140)]
CASES = {
    "room for all": (site(32, TWO_CARS), "fastest"),
    "two cars share": (site(20, TWO_CARS), "sharing"),
    "an urgent neighbour": (with_need(site(10, [(20, 3), (50, 3)]), 0, URGENT), "waiting"),
    "a limit too low": (site(16, ONE_CAR, lasting(Kind.LOWER_LIMIT, "main", 0.3)), "no_room"),
    "the building takes some": (site(16, ONE_CAR, **METERED), "building"),
    "the building takes all": (
        site(16, ONE_CAR, lasting(Kind.BUILDING_STEP, size=9), **METERED),
        "building",
    ),
    "a lost meter is not the building": (
        site(25, ONE_CAR, lasting(Kind.METER_LOST), **METERED),
        "no_room",
    ),
    "one phase beside room": (site(40, [(20, 1)], imbalance_amps=10), "imbalance"),
    "two cars on one line": (
        site(40, [(20, 1), None, None, (40, 1)], imbalance_amps=20),
        "imbalance",
    ),
    "a lost neighbour": (
        site(20, TWO_CARS, lasting(Kind.CRASH, "owner0"), lease_s=300),
        "reserved",
    ),
    "a lost neighbour between two lines": (
        without_neutral(
            site(16, [(20, 1), (100, 1)], lasting(Kind.CRASH, "owner0"), lease_s=300),
        ),
        "reserved",
    ),
    "a second pause": (site(16, ONE_CAR, *LOW_LIMITS), "resting"),
    "no station": (site(16, ONE_CAR, lasting(Kind.STATION_DOWN)), "no_station"),
    "a dead box": (site(16, ONE_CAR, lasting(Kind.BOX_OFFLINE, "box0")), "box_offline"),
    "a car that takes half": (with_a_slow_car(site(16, ONE_CAR)), "takes_less"),
    "a full car": (with_a_small_battery(site(16, ONE_CAR)), "full"),
    "an empty bay": (site(16, [None]), "no_car"),
}


class Logs:
    """Lets each bay's narrator speak whenever the simulation asks for the bay's reason."""

    def __init__(self):
        self.lines = defaultdict(list)
        self._narrators = {}

    def reason_of(self, ev, now_s):
        if ev not in self._narrators:
            lines = self.lines[ev.footprint.bay_name]
            log = SimpleNamespace(flush=lambda: None, notify=lambda _, text: lines.append(text))
            self._narrators[ev] = Narrator(ev, log)
        self._narrators[ev].tell(now_s)
        return reason_of(ev, now_s)


@pytest.mark.parametrize("case", CASES)
def test_the_last_bay_names_the_cause(case, monkeypatch):
    plan, reason = CASES[case]
    logs = Logs()
    monkeypatch.setattr("tests.whole_site.play.reason_of", logs.reason_of)
    record = play(replace(plan, end_s=END_S))
    assert record.moments[-1].reasons[-1] == reason
    assert judge(record).breaches == {}
    last_line = logs.lines[plan.bays[-1].name][-1]
    assert ("charging at" if reason == "fastest" else REASON_WORDS[Reason(reason)]) in last_line


def test_every_reason_has_words_for_the_log_and_a_check_in_the_oracle():
    assert set(Reason) == set(REASON_WORDS) == set(IS_TRUE)
