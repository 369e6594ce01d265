"""The driver's routes, from a real ev-client."""

import contextlib
import json
import math
import socket
import subprocess
import sys

import pytest

from bitcharge.ev_client.driver.desk import Need, Refusal
from bitcharge.ev_client.driver.server import parse_need
from bitcharge.ev_client.state.signs import FILE_NAME
from bitcharge.ev_client.web.listener import MAX_CONNECTIONS
from tests.ev_client.driver.phones import Phone, in_hours, print_signs
from tests.support import free_port, run, wait_for

NOW_S, SOON = 1_800_000_000, '"2027-01-15T09:00:00Z"'


@pytest.mark.parametrize(
    ("energy", "depart", "expected"),
    [
        ("7.5", '"2027-01-15T10:00+01:00"', Need(7.5, NOW_S + 3600)),
        *[
            (energy, SOON, Refusal.BAD_ENERGY)
            for energy in ("-1", "0", "NaN", "Infinity", "1e999", "9" * 400, "true", '"5"', "null")
        ],
        *[
            ("5", depart, Refusal.BAD_DEPARTURE)
            for depart in ('"2028-01-15T09:00Z"', '"2027-01-15T07:00Z"', '"0001-01-01"', "7", '""')
        ],
        ("5", "[" * 1000, Refusal.NOT_JSON),
    ],
    ids=lambda value: str(value)[:20],
)
def test_only_a_plausible_need_is_read(energy, depart, expected):
    assert parse_need(f'{{"energy_kwh": {energy}, "depart": {depart}}}'.encode(), NOW_S) == expected


def test_a_single_bay_refuses_what_it_should_and_takes_a_new_sign_while_it_runs(site):
    port, signs, state = free_port(), site.folder / "signs.html", site.folder / "state"
    flags = ("--state", state, "--driver-url", f"http://127.0.0.1:{port}/charge/")
    [link] = print_signs(signs, *flags)
    site.station("--capacity", 7)
    ev = site.ev(*flags, "--driver-port", port)
    phone, other, depart = Phone(), Phone(), in_hours(3)
    wait_for(lambda: ev.kw > 6.9, "power", 60)
    assert set(other.get(link).json.values()) == {None}
    answer = phone.put(link, 12, depart)
    assert "HttpOnly; SameSite=Strict" in answer.headers["Set-Cookie"]
    assert answer.json["kw"] == pytest.approx(7, abs=0.1)

    def put(body):
        return phone.send(f"{link}/need", body, method="PUT")

    huge = json.dumps({"energy_kwh": 1, "depart": depart, "more": "x" * 10_000_000}).encode()
    for answer, status, error in [
        (phone.put(link, -1), 400, "bad_energy"),
        (phone.put(link, math.nan), 400, "bad_energy"),
        (phone.put(link, 5, in_hours(24 * 365)), 400, "bad_departure"),
        (put(huge), 400, "too_large"),
        *[(put(body), 400, "not_json") for body in (b"", b"[]", b"\xff{")],
        (phone.put(link, headers={"Origin": "http://example.org"}), 403, "other_site"),
        (phone.put(link, headers={"Sec-Fetch-Site": "same-site"}), 403, "other_site"),
        (other.get(link), 403, "claimed"),
        (other.put(link), 403, "claimed"),
        (phone.put(link[:-1]), 404, "unknown_link"),
    ]:
        assert (answer.status, answer.text.count(f'"{error}"')) == (status, 1), answer.text
        assert set(answer.json) == {"error", "message"}
    assert phone.send(f"{link}/need", b"{}", method="POST").status == 405
    assert phone.send(link, headers={"X-Long": "x" * 20_000}).status == 400
    assert "default-src 'none'" in phone.send(link).headers["Content-Security-Policy"]
    assert phone.get(link).json.items() >= {"energy_kwh": 12, "depart": depart}.items()

    assert print_signs(signs, *flags) == [link]
    [new] = print_signs(signs, *flags, "--new-sign", "")
    wait_for(lambda: phone.send(link).status == 404, "the end of the old link")
    assert other.put(new, 5).status == 200 and phone.get(new).status == 403
    assert {(path.stat().st_mode & 0o077) for path in (signs, state / FILE_NAME)} == {0}

    (state / FILE_NAME).write_text("{")
    wait_for(lambda: other.get(new).status == 200 and "is damaged" in ev.log, "a warning")
    ev.terminate()
    assert ev.wait(20) == 0
    assert "Traceback" not in ev.log and new[-22:] not in ev.log


def test_idle_and_slow_clients_hold_up_neither_a_cut_nor_a_driver(site, save):
    port, limit = free_port(), save("11", "limit.txt")
    flags = ("--state", site.folder / "state", "--driver-port", port + 1)
    site.station("--capacity-file", limit)
    site.ev(*flags, "--ocpp-port", port, "--follow", 1)
    [link] = print_signs(site.folder / "signs.html", *flags)
    wait_for(lambda: Phone().get(link).status == 409, "an empty bay", 60)
    box = site.start("wallbox-simulator", f"ws://127.0.0.1:{port}/box", "--json", "--plug-at", 0)
    wait_for(lambda: box.lines and box.lines[-1]["amps"] >= 15, "power", 60)
    half = f"PUT /{link[-22:]}/need HTTP/1.1\r\nHost: x\r\nContent-Length: 99\r\n\r\n{{".encode()
    with contextlib.ExitStack() as stack:
        clients = []
        for index in range(MAX_CONNECTIONS + 20):
            clients.append(stack.enter_context(socket.create_connection(("127.0.0.1", port + 1))))
            clients[-1].sendall(half[: (0, 20, None)[index % 3]])
        assert Phone().put(link).status == 200
        clients[0].settimeout(3)
        assert clients[0].recv(1) == b"", "the oldest makes room"
        save("5", "limit.txt")
        wait_for(lambda: box.lines[-1]["amps"] <= 7, "the cut")
        clients[-1].setblocking(False)
        with pytest.raises(BlockingIOError):
            clients[-1].recv(1)  # So the cut did not wait for these to time out.
    assert "Traceback" not in site.evs[0].log


@pytest.mark.parametrize(
    ("flags", "advice"),
    [
        ("--signs signs.html --driver-url http://example.org", "needs --state"),
        ("--signs signs.html --state state", "needs --driver-url"),
        ("--signs signs.html --state state --driver-url example.org", "must be a web address"),
        ("--signs no/signs.html --state state --driver-port 1", "cannot write --signs"),
        ("--signs site.toml --state state --driver-port 1", "would overwrite"),
        ("--signs signs.html --state state --driver-port 1 --new-sign X", "not one of the bays"),
    ],
)
def test_bad_flags_say_what_to_do_and_write_nothing(flags, advice, save, tmp_path):
    path = save("mine", "site.toml")
    result = run("ev-client", *flags.split(), cwd=tmp_path)
    assert result.returncode == 2 and advice in result.stderr
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "mine"


def test_an_ev_client_without_the_page_loads_none_of_it():
    code = "import sys, bitcharge.ev_client.start; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "bitcharge.ev_client.start" in loaded
    assert not {"aiohttp", "segno", "jinja2", "bitcharge.ev_client.driver"} & set(loaded)
