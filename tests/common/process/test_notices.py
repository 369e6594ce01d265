import logging

import pytest

from bitcharge.common.process.notices import BURST, NARRATION_GAP_S, REPEAT_S, Notices


@pytest.fixture(autouse=True)
def log_everything(caplog):
    caplog.set_level(logging.INFO, "bitcharge")


def test_a_flood_of_notices_logs_a_few_lines_and_the_last_word(caplog):
    now_s = [0.0]
    notices = Notices(gap_s=NARRATION_GAP_S, clock=lambda: now_s[0])
    for number in range(1_000):
        notices.notify("topic", f"line {number}")
    now_s[0] = 6.0
    notices.flush()
    assert caplog.messages[BURST:] == ["line 999 (994 like it not shown)"]


def test_a_lasting_trouble_is_logged_once_a_minute(caplog):
    notices = Notices("bay 1")
    for now_s in range(3 * round(REPEAT_S)):
        notices.warn(now_s, "The box reports %s.", "WeakSignal")
    assert caplog.messages == ["bay 1: The box reports WeakSignal."] * 3


def test_another_trouble_of_the_same_template_is_logged_at_once(caplog):
    notices = Notices()
    notices.warn(0.0, "The box reports %s.", "WeakSignal")
    notices.warn(19.0, "The box reports %s.", "GroundFailure")
    assert caplog.messages[-1] == "The box reports GroundFailure."


def test_a_flood_on_one_topic_leaves_room_for_the_others(caplog):
    notices = Notices()
    for number in range(100):
        notices.warn(0.0, "Noise %d", number)
    notices.warn(0.0, "100% of something else")
    assert caplog.messages[BURST:] == ["100% of something else"]
