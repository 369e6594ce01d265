"""What the owner is shown, in virtual time."""

import re
from pathlib import Path

import jinja2
import pytest
from prometheus_client.parser import text_string_to_metric_families

from bitcharge.common.pages.language import LANGUAGES
from bitcharge.ev_client.bidding.bay_rules import BayRules
from bitcharge.ev_client.owner import metrics, page, status
from bitcharge.ev_client.owner.overview import Overview
from bitcharge.ev_client.owner.troubles import LONG_WAIT_S, Kind, Trouble
from bitcharge.ev_client.owner.view import Happening
from bitcharge.ev_client.protocol.reason import Reason
from bitcharge.ev_client.state.rulebook import Rulebook
from bitcharge.ev_client.wallbox.server.admission import Objection
from tests.ev_client.wallbox.virtual import VirtualSite

ROOT = Path(__file__).parents[3]
NAME = '<b>"G1"\\'
SITE = f"""
circuits.main.amps = 16
[bays]
'{NAME}' = {{ circuit = "main", wiring = "L2 L3 L1", box = "0" }}
G2 = {{ circuit = "main", wiring = "L2 L3 L1", box = "1" }}
"""


class Watched:
    def __init__(self, lease_s=60, **flags):
        self.site = VirtualSite(None, lease_s, wiring=SITE)
        flags["is_watched"] = True
        self.bays = [self.site.box(box, flags=dict(flags), car_phases=1) for box in "01"]
        self.rulebook = Rulebook(None)
        self.overview = Overview(self.rulebook, None, None)
        for bay in self.bays:
            self.overview.add(bay.ev, bay.charger)
        self.site.after_step = lambda: self.overview.tick(self.site.now_s)
        self.site.run(2)

    @property
    def troubles(self):
        return self.overview.snapshot.troubles

    @property
    def json(self):
        return status.as_json(self.overview.snapshot)

    @property
    def samples(self):
        text = metrics.render(self.overview.snapshot, self.site.now_s).decode()
        return [each for family in text_string_to_metric_families(text) for each in family.samples]

    def html(self, language="en"):
        return page.render(self.overview.snapshot, None, language, False, True, 0.0)


@pytest.fixture
def charging():
    watched = Watched()
    watched.bays[0].plug_in()
    watched.site.run(45)
    return watched


def test_a_bay_shows_its_car_on_the_line_that_it_loads(charging):
    first, second = charging.json["bays"]
    assert first.items() >= {"bay": NAME, "box": "0", "plugged": True, "kw": 3.68}.items()
    assert [draw["amps"] for draw in first["lines"].values()] == [0, 16, 0]
    assert (first["reason"], first["need"]["kind"]) == ("fastest", "default")
    assert [each["event"] for each in first["events"]][::-1][:1] == ["plugged_in"]
    assert second.items() >= {"plugged": False, "reason": "no_car", "delivered_kwh": 0}.items()
    assert charging.troubles == ()


def test_a_name_stays_text_on_the_page_and_in_the_metrics(charging):
    for language in LANGUAGES:
        assert "<b>&#34;G1" not in charging.html(language)
        assert "&lt;b&gt;&#34;G1" in charging.html(language)
    draws = {
        each.labels["bay"]: each.value
        for each in charging.samples
        if each.name == "bitcharge_bay_draw_watts"
    }
    assert draws == {NAME: 3680, "G2": 0}


@pytest.mark.parametrize("place", [0, 1], ids=["with a car", "with none"])
def test_a_box_that_dies_without_hanging_up_shows_within_30_s(charging, place):
    bay = charging.bays[place]
    bay.box.poll = lambda now_s: []
    dead = Trouble(Kind.BOX_OFFLINE, (bay.bays[0].name,))
    assert charging.site.until(lambda: dead in charging.troubles, 27) > 10
    del bay.box.poll
    charging.site.until(lambda: not charging.troubles, 40)


def test_the_page_and_the_metrics_name_a_dead_box(charging):
    charging.bays[1].disconnect()
    charging.site.run(1)
    connected = {
        each.labels["bay"]: each.value
        for each in charging.samples
        if each.name == "bitcharge_bay_box_connected"
    }
    assert connected == {NAME: 1, "G2": 0}
    assert "Wallbox not connected: <bdi>G2</bdi>" in charging.html()


def test_a_dead_box_that_is_out_of_service_is_no_trouble(charging):
    charging.bays[1].disconnect()
    charging.site.run(1)
    assert charging.troubles == (Trouble(Kind.BOX_OFFLINE, ("G2",)),)
    charging.rulebook.set_rules("G2", BayRules(enabled=False))
    charging.site.run(1)
    assert charging.troubles == ()
    assert charging.json["bays"][1].items() >= {"reason": "box_offline", "enabled": False}.items()


def test_a_refused_card_is_shown_as_text(charging):
    bay = charging.bays[1]
    bay.central.box.admits = lambda card: False
    bay.box.connectors[1].plug_in(charging.site.now_s, "<i>")
    charging.site.run(2)
    assert charging.troubles == (Trouble(Kind.CARD_REFUSED, ("G2",)),)
    assert charging.json["bays"][1]["refused_card"]["card"] == "<i>"
    assert "<samp>&lt;i&gt;</samp>" in charging.html()


def test_a_car_that_waits_an_hour_is_a_trouble_and_so_is_a_lost_station():
    watched = Watched(lease_s=300)
    site = watched.site
    site.limits = dict.fromkeys(site.limits, 500)
    watched.bays[1].plug_in()
    site.run(LONG_WAIT_S - 100, 20)
    assert watched.troubles == () and watched.json["bays"][1]["reason"] == "no_room"
    site.run(200, 20)
    assert watched.troubles == (Trouble(Kind.LONG_WAIT, ("G2",)),)
    site.station = None
    site.run(15)
    assert watched.troubles == (Trouble(Kind.NO_STATION, (NAME, "G2")),)


def test_everything_has_words():
    troubles = {f"{part}_{kind}" for kind in (*Kind, *Objection) for part in ("trouble", "cure")}
    assert {*Reason, *Happening, *troubles} <= set(page.WORDS["en"])


def test_the_manuals_example_for_home_assistant_reads_the_status(charging):
    manual = (ROOT / "docs" / "owners.md").read_text(encoding="utf-8")
    templates = re.findall(r'value_template: "(.*)"', manual)
    environment = jinja2.Environment(undefined=jinja2.StrictUndefined)
    values = [environment.from_string(each).render(value_json=charging.json) for each in templates]
    assert values == ["3.68", "no_car", "0"]


def test_the_alerts_name_only_metrics_that_there_are(charging):
    alerts = (ROOT / "deploy" / "alerts.yml").read_text(encoding="utf-8")
    named = set(re.findall(r"bitcharge_bays?_\w+", alerts))
    assert named and named <= {each.name for each in charging.samples}
