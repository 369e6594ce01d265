"""Whatever a back end sends, the limit holds, and a session is billed or named in the log.

For a longer search, set FUZZ_EXAMPLES.
"""

import json

from hypothesis import given
from hypothesis import strategies as st

from bitcharge.ev_client.wallbox.billing.screen import HARMLESS, KEPT_BACK, LOGGED
from bitcharge.ev_client.wallbox.billing.verdicts import STATUSES
from tests.ev_client.wallbox.billed import Billed
from tests.ev_client.wallbox.test_fuzzed_frames import FUZZ, JSON


def objects(**fields):
    """Each field may be missing, or hold anything at all."""
    return st.fixed_dictionaries({}, optional={name: kind | JSON for name, kind in fields.items()})


IDS = st.sampled_from([1, 4711])
REPLIES = JSON | objects(
    transactionId=IDS,
    idTagInfo=objects(status=st.sampled_from(STATUSES)),
    status=st.just("Accepted"),
    interval=st.just(1),
)
ANSWERS = st.tuples(st.just(3), REPLIES) | st.tuples(st.just(4), JSON, JSON, JSON)
KEYS = ["HeartbeatInterval", "MeterValueSampleInterval", "MeterValuesSampledData", "ResetRetries"]
PAYLOADS = {
    "ChangeConfiguration": objects(key=st.sampled_from(KEYS), value=st.just("30")),
    "TriggerMessage": objects(
        requestedMessage=st.sampled_from(["BootNotification", "MeterValues"])
    ),
    "RemoteStartTransaction": objects(idTag=st.just("Bob"), chargingProfile=JSON),
    "RemoteStopTransaction": objects(transactionId=IDS),
}
CALLS = st.one_of(
    *(st.tuples(st.just(action), payloads) for action, payloads in PAYLOADS.items()),
    st.tuples(st.sampled_from(sorted({*HARMLESS, *KEPT_BACK, *LOGGED})) | JSON, JSON),
)


@FUZZ
@given(
    answers=st.dictionaries(
        st.sampled_from(["BootNotification", "Authorize", "StartTransaction", "StopTransaction"]),
        ANSWERS,
        min_size=1,
    )
)
def test_a_session_is_billed_or_logged_whatever_the_first_answers_are(answers, caplog):
    def answer(unique_id, action, payload):
        if action not in answers:
            return usual(unique_id, action, payload)
        billed.calls.append((action, payload))
        kind, *rest = answers.pop(action)
        return json.dumps([kind, unique_id, *rest])

    billed = Billed(up=False)
    usual = billed.answer
    billed.answer = answer
    billed.up = True
    caplog.clear()
    billed.bay.plug_in()
    billed.site.run(16, 1)
    assert billed.bay.amps or "refused the card" in caplog.text
    billed.bay.unplug()
    billed.site.run(2, 1)
    billed.restart()
    billed.site.run(20, 2)
    assert billed.of("StartTransaction") and billed.of("StopTransaction")
    assert list(billed.disk.kept) == ["box/notes"] and "cannot all be read" not in caplog.text


@FUZZ
@given(
    calls=st.lists(CALLS, min_size=1, max_size=5),
    garbage=st.binary() | st.text() | JSON.map(json.dumps),
)
def test_each_call_gets_one_answer_and_none_lifts_the_limit(calls, garbage, caplog):
    billed = Billed()
    billed.site.limit_kw = 6.9
    billed.bay.plug_in()
    billed.site.run(3, 1)
    billed.relay.uplink.receive(garbage, billed.site.now_s)
    for action, payload in calls:
        billed.relay.uplink.receive(json.dumps([2, "1", action, payload]), billed.site.now_s)
    billed.site.run(6, 1)
    assert len(billed.replies) == len(calls)
    assert billed.bay.most_amps <= 10
    assert not any('chargingProfile"' in frame for _, frame in billed.bay.frames)
    caplog.clear()
    billed.restart()
    assert "cannot all be read" not in caplog.text
