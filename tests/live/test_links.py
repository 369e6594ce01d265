"""Real processes on links that are slow, cut, half dead or hard to find."""

import signal
import socket
import sys
import time
from contextlib import ExitStack

import psutil
import pytest

from tests.live.proxy import Proxy
from tests.support import Process, wait_for

FALLBACKS = "[circuits.main]\namps = 20\n[bays]\n" + "".join(
    f'{name} = {{ circuit = "main", wiring = "L1", fallback_amps = 6 }}\n' for name in "ABC"
)


def kw(amps):
    return pytest.approx(amps * 0.23, abs=0.02)


@pytest.fixture
def link(site):
    with ExitStack() as stack:
        yield lambda trip_s=0.0: stack.enter_context(Proxy(site.port, trip_s))


def test_a_bay_on_a_slow_link_charges_and_the_others_no_longer_wait_for_it(site, link, save):
    limit = save("24", "limit.txt")
    station = site.station("--capacity-file", limit)
    evs = [site.ev("--station", link(0.8).address), site.ev(), site.ev(), site.ev()]
    wait_for(lambda: "the link to the station is slow" in evs[0].log, "the slow lane", 60)
    assert site.peak_kw() <= 24
    limit.write_text("36")
    wait_for(lambda: [ev.kw for ev in evs] == pytest.approx([9] * 4, abs=0.05), "the new room")
    wait_for(lambda: "link is slow" in station.log, "the station to name the slow link")
    assert site.peak_kw() <= 36


def test_bays_fall_back_one_by_one_and_a_new_station_takes_over(site, link, save):
    path, cable = save(FALLBACKS, "site.toml"), link()
    flags = ("--site", path, "--lease", 2)
    station = site.station(*flags)
    a = site.ev("--site", path, "--bay", "A", "--station", cable.address)
    b = site.ev("--site", path, "--bay", "B")
    wait_for(lambda: [a.kw, b.kw] == [kw(7), kw(7)], "6 A to be kept for the bay never heard")
    c = site.ev("--site", path, "--bay", "C")
    wait_for(lambda: [ev.kw for ev in site.evs] == [kw(20 / 3)] * 3, "all 20 A to be shared")

    cable.blocked = {0, 1}
    wait_for(lambda: [a.kw, b.kw, c.kw] == [kw(6), kw(7), kw(7)], "one bay to fall back")
    station.kill()
    station.wait()
    wait_for(lambda: [a.kw, b.kw, c.kw] == [kw(6)] * 3, "all to fall back")
    wait_for(lambda: "the fallback" in a.log, "the log to name the fallback")

    cable.blocked = set()
    site.station(*flags, first_run=False)
    wait_for(lambda: [ev.kw for ev in site.evs] == [kw(20 / 3)] * 3, "the new station", 60)
    assert site.peak_kw() <= 20 * 0.23


def test_a_reply_connection_that_dies_alone_is_named_and_made_anew(site, link):
    site.station("--capacity", 11, "--lease", 3)
    nat = link()
    ev = site.ev("--station", nat.address)
    wait_for(lambda: ev.kw == 11, "power")
    nat.forget(1)
    before = nat.connections.copy()
    wait_for(lambda: f"port {nat.port + 1}" in ev.log, "the dead connection to be noticed")
    noticed = time.time()
    wait_for(lambda: ev.kw == 11 and ev.lines[-1]["until"] > noticed + 3, "a new lease")
    assert (nat.connections - before).keys() == {1}


def test_a_blocked_reply_port_is_named(site, link):
    site.station("--capacity", 11)
    firewall = link()
    firewall.blocked = {1}
    ev = site.ev("--station", firewall.address)
    wait_for(lambda: f"port {firewall.port + 1}, which a firewall" in ev.log, "the port's name")
    firewall.blocked = set()
    wait_for(lambda: ev.kw == 11, "power")


# An ev-client whose resolver takes a while, and knows one name.
WITH_RESOLVER = """
import socket, sys, time
from bitcharge.ev_client.cli import main
real, address, delay_s = socket.getaddrinfo, sys.argv.pop(1), float(sys.argv.pop(1))
def resolve(name, *rest, **options):
    time.sleep(delay_s)
    if name != "station.test":
        raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
    return real(address, *rest, **options)
socket.getaddrinfo = resolve
main()
"""


def ev_with_resolver(site, name, address, delay_s):
    arguments = [
        "-c",
        WITH_RESOLVER,
        address,
        delay_s,
        "--json",
        "--station",
        f"{name}:{site.port}",
    ]
    site.processes.append(Process(site.folder / "ev", sys.executable, arguments))
    return site.processes[-1]


def test_an_ev_joins_though_the_stations_name_takes_long_to_look_up(site):
    site.station("--capacity", 11)
    ev = ev_with_resolver(site, "station.test", "127.0.0.1", 3.5)
    wait_for(lambda: ev.kw == 11, "power")


def test_a_lookup_that_hangs_does_not_hold_up_the_exit(site):
    ev = ev_with_resolver(site, "station.test", "127.0.0.1", 3600)
    wait_for(lambda: "looking for the station" in ev.log)
    ev.send_signal(signal.SIGTERM)
    assert ev.wait(30) == 0


def test_a_name_that_is_not_known_is_said_to_be(site):
    ev = ev_with_resolver(site, "other.test", "127.0.0.1", 0)
    wait_for(lambda: "cannot look up other.test: Name or service not known" in ev.log)


def test_a_station_whose_name_has_only_an_ipv6_address_is_found(site):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this machine has no IPv6 loopback")
    site.station("--capacity", 11, "--host", "::1")
    ev = ev_with_resolver(site, "station.test", "::1", 0)
    wait_for(lambda: ev.kw == 11, "power")


def test_the_kernel_probes_every_idle_connection_so_that_a_dead_peer_is_let_go(site):
    station, ev = site.station("--capacity", 11), site.ev()
    wait_for(lambda: ev.kw == 11, "power")
    for process in (station, ev):
        ends = {
            (each.laddr.port, each.raddr.port)
            for each in psutil.Process(process.pid).net_connections()
            if each.status == "ESTABLISHED"
        }
        assert len(ends) == 2
        wait_for(lambda ends=ends: ends <= with_keepalive_timer(), "a keepalive timer on each")


def with_keepalive_timer():
    with open("/proc/net/tcp") as table:
        rows = [row.split() for row in table][1:]
    return {(int(row[1][-4:], 16), int(row[2][-4:], 16)) for row in rows if row[5][:2] == "02"}
