"""The real web process, against clients that misbehave and a station that dies."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from bitcharge.errors import InputError, RunError
from bitcharge.station.protocol.status import Counters
from bitcharge.station.web import server
from bitcharge.station.web.board import Board
from bitcharge.station.web.supervisor import StatusServer
from tests.station.web.client import fetch, metrics, status
from tests.support import die_once, free_port, wait_for


@pytest.fixture
def port():
    return free_port()


@pytest.fixture
def served(port):
    with StatusServer("127.0.0.1", port) as running:
        running.publish(status())
        yield running


def connect(port):
    return socket.create_connection(("127.0.0.1", port), timeout=20)


def is_free(port):
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        return False
    return True


def was_hung_up_on(client):
    client.setblocking(False)
    try:
        return client.recv(1) == b""
    except BlockingIOError:
        return False
    except ConnectionError:
        return True


def test_it_serves_three_addresses_read_only_and_then_frees_its_port(port):
    with StatusServer("localhost", port) as served:
        served.publish(status(faults=("caf\udce9.csv is missing",)))
        assert ".csv is missing" in fetch(port, "/?span=nonsense").text
        assert metrics(port)["evs"] == 7
        served.publish(status(evs=8))
        wait_for(lambda: metrics(port)["evs"] == 8)
        assert fetch(port, "/healthz")[:2] == (200, "ok\n")
        assert fetch(port, "/healthz", "HEAD")[:2] == (200, "")
        assert fetch(port, "/page.py").code == 404
        assert fetch(port, "/", "POST").code == 405
    assert is_free(port)


def test_a_port_that_cannot_be_had_names_the_flag(port):
    with (
        socket.create_server(("127.0.0.1", port)),
        pytest.raises(RunError, match=f"{port}.*--http-port"),
        StatusServer("127.0.0.1", port),
    ):
        pass
    with pytest.raises(InputError, match="--http-port"), StatusServer("127.0.0.1", 70_000):
        pass
    with pytest.raises(InputError, match="--http-host"), StatusServer("a..b", port):
        pass


def test_bad_requests_neither_stop_it_nor_reach_the_log(port, capfd):
    requests = [
        b"\r\n",
        bytes(range(256)) + b"\r\n\r\n",
        b"GET / HTTP/9.9\r\n\r\n",
        b"GET //[?span=%ff&&= HTTP/1.1\r\n\r\n",
        b"GET / HTTP/1.1\r\n" + b"A: b\r\n" * 500 + b"\r\n",
        b"POST / HTTP/1.1\r\nContent-Length: 99999999999\r\n\r\n",
        b"GET /" + b"a" * server.MAX_REQUEST_BYTES,
    ]
    with StatusServer("127.0.0.1", port) as served:
        served.publish(status())
        for request in requests:
            with connect(port) as client, contextlib.suppress(ConnectionError):
                client.sendall(request)
                assert b"200 OK" not in client.makefile("rb").read()
        assert metrics(port)["evs"] == 7
    assert capfd.readouterr() == ("", "")


def test_idle_clients_are_bounded_and_cannot_lock_out_a_probe(served, port):
    with contextlib.ExitStack() as stack:
        idle = [stack.enter_context(connect(port)) for _ in range(3 * server.MAX_CONNECTIONS)]
        assert metrics(port)["evs"] == 7
        assert sum(not was_hung_up_on(client) for client in idle) <= server.MAX_CONNECTIONS


def test_a_client_that_drips_bytes_is_cut_off_in_the_end(port, monkeypatch):
    now_s = 0
    monkeypatch.setattr(server, "elapsed_s", lambda: now_s)
    listener = socket.create_server(("127.0.0.1", port))
    with server.WebServer(listener, Board()) as web, connect(port) as client:
        web.handle_request()
        now_s = server.MAX_CONNECTION_S
        client.sendall(b"G")
        web.service_actions()
        assert not was_hung_up_on(client)
        now_s += 1
        web.service_actions()
        wait_for(lambda: was_hung_up_on(client), "the hang-up")


def test_a_frozen_web_process_holds_up_neither_publishing_nor_stopping(port):
    with StatusServer("127.0.0.1", port) as served:
        os.kill(served._child.pid, signal.SIGSTOP)
        # Each is larger than a pipe holds.
        for rounds in range(1000):
            served.publish(status(counters=Counters(rounds, 0, 0), faults=("x" * 100_000,)))
        os.kill(served._child.pid, signal.SIGCONT)
        wait_for(lambda: metrics(port).get("rounds_total") == 999, "the newest status")
        os.kill(served._child.pid, signal.SIGSTOP)
        served.publish(status(faults=("x" * 100_000,)))
    assert is_free(port)


def test_a_web_process_that_dies_is_replaced(served, port):
    first = served._child
    first.kill()

    def replaced():
        served.publish(status(evs=9))
        return served._child is not first

    wait_for(replaced, "a new web process")
    assert metrics(port)["evs"] == 9


def test_a_feeder_that_dies_is_started_again(port, caplog, monkeypatch):
    die_once(monkeypatch, StatusServer, "_keep_fed")
    with StatusServer("127.0.0.1", port) as served:
        served.publish(status(evs=9))
        wait_for(lambda: metrics(port).get("evs") == 9, "the page")
    assert "The status page's feeder has stopped" in caplog.text


def test_the_web_process_dies_with_a_killed_station(port):
    script = f"""
from bitcharge.station.web.supervisor import StatusServer
from bitcharge.station.protocol.status import Counters
from tests.station.web.client import status
with StatusServer("127.0.0.1", {port}) as served:
    served.publish(status())
    input()
"""
    root = Path(__file__).parents[3]
    with subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE, cwd=root) as owner:
        wait_for(lambda: metrics(port).get("evs") == 7, "the page")
        with connect(port):
            owner.kill()
            wait_for(lambda: is_free(port), "the port's release")
