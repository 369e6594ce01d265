"""Work in the background that dies."""

import asyncio
import threading

import pytest

from bitcharge.common.process import background
from bitcharge.common.process.background import keep_task_going, keep_thread_going


def in_a_thread(job):
    keep_thread_going("Counting", job, threading.Event())


def in_a_task(job):
    async def awaited():
        job()

    asyncio.run(keep_task_going("Counting", awaited))


@pytest.mark.parametrize("run", [in_a_thread, in_a_task])
def test_a_job_is_started_again_until_it_returns_with_one_traceback(run, caplog, monkeypatch):
    monkeypatch.setattr(background, "RESTART_S", 0)
    starts = []

    def job():
        starts.append(len(starts))
        if len(starts) < 4:
            raise KeyError("a fault of ours")

    run(job)
    assert len(starts) == 4
    assert caplog.text.count("Counting has stopped") == caplog.text.count("Traceback") == 1
