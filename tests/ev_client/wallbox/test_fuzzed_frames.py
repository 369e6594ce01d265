"""Whatever a wallbox sends, it gets a result or a clear refusal.

For a longer search, set FUZZ_EXAMPLES.
"""

import json
import logging
import os
from functools import cache

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from bitcharge.coordinator.wallbox_simulator.habits import Ocpp
from tests.ev_client.wallbox.peer import ScriptedBox
from tests.ev_client.wallbox.virtual import VirtualSite

FUZZ = settings(
    max_examples=int(os.environ.get("FUZZ_EXAMPLES", 40)),
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
REFUSALS = {Ocpp.V16: "FormationViolation", Ocpp.V201: "FormatViolation"}
TELLING = [
    *(0, 1, 2, -1, 9, 2**31, 2**63, 10**400, 1e308),
    *("", "0", "2", "\u00b2", "1e999", "\ud800", "%s"),
    *("0001-01-01T00:00:00Z", "9999-12-31T23:59:59-23:00", "1970-01-01T00:00:00"),
    *("Accepted", "Rejected", "Unknown", "Available", "Occupied", "Faulted", "Charging", "Idle"),
    *("Started", "Ended", "Trigger", "StopAuthorized", "Local", "Inlet", "kW"),
]
SCALARS = st.sampled_from(TELLING) | st.none() | st.booleans() | st.floats() | st.text(max_size=5)
JSON = st.recursive(
    SCALARS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2), inner),
    max_leaves=4,
)
LEFT_OUT = object()
MUTATIONS = st.lists(
    st.tuples(st.integers(0, 999), st.integers(0, 999), SCALARS | JSON | st.just(LEFT_OUT)),
    min_size=1,
    max_size=25,
)
FAULT = {"trigger": "Alerting", "component": {"name": "RCD"}, "variable": {"name": "Tripped"}}


@cache
def real_frames(ocpp):
    """The calls of a box through a whole charge, and its answers by the action answered."""
    site = VirtualSite(11)
    bay = site.bay(ocpp=ocpp, car_needs_kwh=5).plug_in()
    site.run(8)
    bay.unplug()
    site.run(1)
    messages = [(direction, json.loads(frame)) for direction, frame in bay.frames]
    asked = {each[1]: each[2] for direction, each in messages if (direction, each[0]) == ("in", 2)}
    sent = [each for direction, each in messages if direction == "out"]
    calls = [each for each in sent if each[0] == 2]
    calls.append([2, "e", "NotifyEvent", {"eventData": [FAULT]}])
    return calls, {asked[each[1]]: each[2] for each in sent if each[0] == 3}


def places(value, path=()):
    yield path
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield from places(value[key], (*path, key))


def mutated(message, place, new):
    """A copy, with one part at any depth replaced or left out."""
    copy = json.loads(json.dumps(message))
    paths = list(places(copy))[1:]
    *path, last = paths[place % len(paths)]
    parent = copy
    for key in path:
        parent = parent[key]
    if new is LEFT_OUT:
        del parent[last]
    else:
        parent[last] = new
    return copy


def check(peer, message, frames):
    """Return our own calls among the frames."""
    answers = [frame for frame in frames if frame[0] != 2]
    for answer in answers:
        assert answer[0] == 3 or answer[2] in ("NotImplemented", REFUSALS[peer.ocpp])
    if len(message) == 4 and message[0] == 2 and isinstance(message[1], str):
        assert [answer[1] for answer in answers] == [message[1]]
    json.dumps(frames, allow_nan=False)
    peer.box.advance(1, peer.now_s)
    assert 0 <= peer.box.state(1).held_w < 1_000_000
    return [frame for frame in frames if frame[0] == 2]


@pytest.fixture(autouse=True)
def quiet(caplog):
    caplog.set_level(logging.ERROR, "bitcharge")


@pytest.mark.parametrize("ocpp", Ocpp)
@FUZZ
@given(mutations=MUTATIONS, connectors=st.integers(1, 2), gap_s=st.sampled_from([0.1, 1, 7]))
def test_a_charge_with_spoilt_calls_and_answers_breaks_nothing(ocpp, mutations, connectors, gap_s):
    calls, answers = real_frames(ocpp)
    peer = ScriptedBox(ocpp, connectors)
    # Turns are numbered so that each call is followed by up to three answers.
    turns = 4 * len(calls)
    spoilt = {turn % turns: (place, new) for turn, place, new in mutations}
    unanswered = []
    for turn in range(turns):
        if turn % 4 == 0:
            peer.now_s += gap_s
            peer.box.first.offer(11_000, peer.now_s + 30, peer.now_s)
            message = calls[turn // 4]
        elif unanswered:
            _, unique_id, action, _ = unanswered.pop(0)
            message = [3, unique_id, answers.get(action, {"status": "Accepted"})]
        else:
            continue
        if turn in spoilt:
            message = mutated(message, *spoilt[turn])
        unanswered += check(peer, message, peer.send(message))


@pytest.mark.parametrize("ocpp", Ocpp)
@FUZZ
@given(data=st.data())
def test_garbage_breaks_nothing(ocpp, data):
    actions = st.sampled_from(sorted({call[2] for call in real_frames(ocpp)[0]}))
    framed = st.tuples(st.just(2), st.just("1"), actions, JSON) | st.tuples(
        st.integers(2, 5), st.just("1"), JSON
    )
    errors = st.tuples(st.just(4), st.just("1"), JSON, JSON, JSON)
    frame = data.draw(st.binary() | st.text() | (JSON | framed | errors).map(json.dumps))
    peer = ScriptedBox(ocpp)
    peer.now_s += 30
    assert peer.central.poll(peer.now_s)
    peer.central.receive(frame, peer.now_s)
    check(peer, [], [json.loads(each) for each in peer.central.poll(peer.now_s)])
    assert peer.call("Heartbeat", {})[0] == 3
