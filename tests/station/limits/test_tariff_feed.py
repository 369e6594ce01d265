"""A tariff from a file that changes, and from a server on loopback."""

import os
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from bitcharge.errors import InputError
from bitcharge.station.limits.tariff import feed
from bitcharge.station.limits.tariff.feed import POLL_EVERY_S, feed_of, refreshing
from tests.support import die_once, wait_for

TABLE = "time,price\n00:00,0.2\n06:00,0.3\n"


@pytest.fixture
def server():
    """It gives the last of its `answers`, and keeps the headers that it was `asked` with."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            running.asked.append(self.headers)
            status, headers, body = running.answers[-1]
            self.send_response(status)
            for name, value in ({"Content-Length": len(body)} | headers).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body.encode())

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as running:
        running.answers, running.asked = [(200, {"ETag": '"a"'}, TABLE)], []
        running.url = f"http://127.0.0.1:{running.server_port}/prices?token=secret"
        threading.Thread(target=running.serve_forever, args=(0.01,)).start()
        yield running
        running.shutdown()


def test_a_file_is_read_again_once_it_stands_still(tmp_path):
    path = tmp_path / "tariff.csv"
    file = feed_of(str(path))
    assert file.reading.tariff is None
    assert "tariff.csv" in file.reading.problem
    path.write_text(TABLE)
    file.refresh()
    assert file.reading.tariff is None
    file.refresh()
    assert (file.reading.tariff.prices, file.reading.problem) == ((0.2, 0.3), None)


def test_a_reader_that_dies_is_started_again(tmp_path, caplog, monkeypatch):
    path = tmp_path / "tariff.csv"
    file = feed_of(str(path))
    path.write_text(TABLE)
    monkeypatch.setattr(feed, "AFTER_OWN_ERROR_S", 0)
    die_once(monkeypatch, file, "refresh")
    with refreshing(file):
        wait_for(lambda: file.reading.tariff, "the prices")
    assert "The reading of the tariff has stopped" in caplog.text


def test_a_pipe_is_not_waited_for(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    assert "not an ordinary file" in feed_of(str(tmp_path / "pipe")).reading.problem


def test_a_server_is_asked_politely_and_its_prices_outlast_its_failure(server):
    url = feed_of(server.url)
    assert url.refresh() == POLL_EVERY_S
    tariff = url.reading.tariff
    server.answers.append((304, {}, ""))
    assert (url.refresh(), url.reading) == (POLL_EVERY_S, (tariff, None))
    assert server.asked[-1]["If-None-Match"] == '"a"'
    server.answers.append((500, {}, ""))
    assert [url.refresh() for _ in range(3)] == [15, 30, 60]
    server.answers.append((429, {"Retry-After": 3000}, ""))
    assert url.refresh() == 3000
    server.answers.append((200, {"Content-Length": 500}, TABLE[:-10]))
    url.refresh()
    assert url.reading.tariff is tariff
    assert "secret" not in url.reading.problem + tariff.describe()


@pytest.mark.parametrize("body", ["<html>Log in</html>", TABLE + 2000 * "\n"], ids=["junk", "big"])
def test_a_bad_answer_ends_the_old_prices(server, monkeypatch, body):
    monkeypatch.setattr(feed, "MAX_BYTES", 1000)
    url = feed_of(server.url)
    url.refresh()
    server.answers.append((200, {}, body))
    url.refresh()
    assert url.reading.tariff is None
    assert url.reading.problem


@pytest.mark.parametrize("where", ["ftp://127.0.0.1/a", "http://", "http://a:b@127.0.0.1/"])
def test_an_address_that_cannot_be_polled_is_refused(where):
    with pytest.raises(InputError, match="--tariff takes a file"):
        feed_of(where)
