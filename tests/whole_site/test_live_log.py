"""A warning means that something is wrong, so a site that follows the manual logs none."""

import re

from tests.station.limits.meters import gateway, registers
from tests.support import run, wait_for
from tests.whole_site.parks import Layout, LoopbackPark

THIN_SUM = "gives their loads away"
# Not every warning calls itself one, so anything else counts as one.
PLAIN_NEWS = [
    r"listening on ",
    r"the meter of main L\d: (waiting for a reading|it reads) ",
    r"\d bays? connected$",
    r"\d bays, (searching|settled)",
    r"\d bays?, fewer than a bay's own --min-peers",
    r"capacity is now ",
    r"Waiting for 3 wallboxes ",
    r"search, default need ",
    r"serving 3 bays$",
    r"looking for the station ",
    r"B\d \(box box\d\): Wallbox 'box\d' has connected",
    r"B\d: (joined; |A car has started |charging at )",
]


def warnings_in(log):
    lines = [line.partition(" ")[2] for line in log.splitlines()]
    return [line for line in lines if not any(re.match(each, line) for each in PLAIN_NEWS)]


def test_the_metered_site_of_the_manual_logs_no_warning(site):
    keys = ("--keys", site.folder / "keys")
    authority = ("--authority", site.folder / "authority.secret")
    key_file = site.folder / "owner.key"
    assert run("station", "keygen", keys[1], *authority).returncode == 0
    assert run("station", "enrol", "owner", *keys, *authority, "--out", key_file).returncode == 0
    layout = Layout(bays=3, amps=40, metered=True, lease_s=60, fallback_amps=6)
    with LoopbackPark(layout, site, keys, ("--key", key_file, "--min-peers", 3)) as park:
        for bay in range(3):
            park.plug_in(bay)
        wait_for(lambda: min(map(park.amps, range(3))) >= 13, "a third for each", 60)
        assert warnings_in(park.station.log + park.clients[0].log) == []


def test_the_station_warns_when_the_building_leaves_too_little_for_the_fallbacks(site, save):
    layout = Layout(bays=3, amps=40, metered=True, fallback_amps=6)
    with gateway(lambda *_: registers(">f", 60)) as url:
        station = site.station("--site", save(layout.site_text(f"{url}?register="), "site.toml"))
        try:
            wait_for(lambda: "lower their fallback_amps" in station.log, "the warning", 60)
        finally:
            station.kill()


def test_the_station_warns_once_when_one_or_two_bays_really_report(site):
    station = site.station("--capacity", 12)
    first = site.ev()
    wait_for(lambda: first.kw and THIN_SUM in station.log, "the warning", 60)
    site.ev()
    wait_for(lambda: "2 bays, settled" in station.log, "the second bay", 60)
    assert station.log.count(THIN_SUM) == 1
