"""The owner's routes and flags, from a real ev-client."""

import base64
import json

import pytest

from tests.ev_client.driver.phones import Phone
from tests.ev_client.wallbox.test_wallbox_server import refusal
from tests.support import free_port, run, wait_for

SITE = """
circuits.main.amps = 16
[bays]
"A/1" = { circuit = "main", box = "a", owner = "north" }
B = { circuit = "main", box = "b", owner = "south" }
"""


def login(password):
    return {"Authorization": "Basic " + base64.b64encode(f"me:{password}".encode()).decode()}


def test_the_page_refuses_what_it_should(site, save):
    port = free_port()
    flags = ("--site", save(SITE, "site.toml"), "--owner", "north", "--ocpp-port", port + 1)
    ev = site.ev(*flags, "--owner-port", port, "--owner-password", "süß", "--owner-dns", "garage")

    def ask(path, body=None, method=None, **headers):
        method = method or ("PUT" if body else "GET")
        return Phone().send(f"http://127.0.0.1:{port}{path}", body, login("süß") | headers, method)

    wait_for(lambda: ask("/healthz").status == 200, "the page", 60)
    [bay] = ask("/status").json["bays"]
    assert bay.items() >= {"bay": "A/1", "box": "a", "reason": "box_offline"}.items()
    priority = b'{"priority": true}'
    for answer, status, error in [
        (ask("/status", Authorization=""), 401, "password"),
        (ask("/bays/A%2F1", priority, **login("wrong")), 401, "password"),
        (ask("/status", Host="rebound.example.org"), 403, "other_host"),
        (ask("/status", Origin="http://example.org"), 403, "other_site"),
        (ask("/bays/A%2F1", priority, Origin="http://example.org"), 403, "other_site"),
        (ask("/bays/A%2F1", priority, Origin="null"), 403, "other_site"),
        (ask("/bays/B", priority), 404, "unknown_bay"),
        (ask("/bays/A%2F1", b'{"priority": true, "enabled": 0}'), 400, "bad_value"),
        (ask("/bays/A%2F1", b" " * 2000), 400, "too_large"),
        *[(ask("/bays/A%2F1", body), 400, "not_json") for body in (b"{}", b"[1]", b"\xff{")],
        (ask("/sessions.csv"), 404, "not_kept"),
        (ask("/need"), 404, "not_found"),
    ]:
        assert (answer.status, answer.json["error"]) == (status, error), answer.text
    assert ask("/status", b"{}", "POST").status == 405
    assert ask("/status").json["bays"][0]["priority"] is False
    assert ask("/bays/A%2F1", priority, Host=f"garage:{port}").json["priority"] is True
    assert 'bitcharge_bay_priority{bay="A/1"} 1.0' in ask("/metrics").text
    assert "frame-ancestors 'none'" in ask("/").headers["Content-Security-Policy"]

    assert refusal(port + 1, "stranger") == 404
    stranger = {"kind": "unknown_box", "names": ["stranger"], "detail": None}
    wait_for(lambda: stranger in ask("/status").json["troubles"], "the unknown box")
    statuses = {ask("/status", **login(guess)).status for guess in range(40)}
    assert statuses == {401, 429}
    assert "Traceback" not in ev.log and "süß" not in ev.log


@pytest.mark.parametrize(
    ("flags", "advice"),
    [
        ("--owner-port 1 --owner-host 0.0.0.0", "needs --owner-password"),
        ("--owner-port 1 --driver-port 1 --state state", "Give each its own"),
        ("--keep-sessions 30 --ocpp-port 1", "needs --state"),
        ("--site site.toml --ocpp-port 1 --owner nort", "Did you mean north"),
        ("--site site.toml --ocpp-port 1 --cards none.txt", "none.txt"),
        ("--state site.toml/state", "no folder"),
    ],
)
def test_a_dry_run_finds_bad_flags_and_files(flags, advice, save, tmp_path):
    save(SITE, "site.toml")
    result = run("ev-client", "--dry-run", *flags.split(), cwd=tmp_path)
    assert result.returncode == 2 and advice in result.stderr


def test_a_dry_run_says_what_would_be_served_and_writes_nothing(save, tmp_path):
    path = save(SITE, "site.toml")
    flags = "--site site.toml --owner south --ocpp-port 1 --state state --owner-port 2 --json"
    result = run("ev-client", "--dry-run", *flags.split(), cwd=tmp_path)
    assert list(json.loads(result.stdout)["bays"]) == ["B"]
    assert list(tmp_path.iterdir()) == [path]
