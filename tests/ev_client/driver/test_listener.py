"""What the driver's and the owner's pages are served by."""

import sys

from aiohttp import web

from bitcharge.ev_client.web.listener import Door, Listener
from tests.station.web.client import fetch
from tests.support import die_once, free_port, wait_for


async def hello(_request):
    return web.Response(text="hello")


def test_a_page_whose_task_dies_is_served_again(caplog, monkeypatch):
    # That setting is the whole process's, and other tests run in this one.
    monkeypatch.setattr(sys, "setswitchinterval", lambda _: None)
    die_once(monkeypatch, Listener, "_admit")
    port = free_port()
    with Listener(Door("owner", "127.0.0.1", port), "default-src 'none'", hello):
        fetch(port, "/")
        wait_for(lambda: "The owner's page has stopped" in caplog.text, "the log line")
        assert fetch(port, "/").text == "hello"
