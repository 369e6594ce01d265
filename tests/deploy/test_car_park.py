"""The Compose example with a site file, judged from what its simulated wallboxes draw."""

import json
import re
import time
from pathlib import Path

import pytest

from bitcharge.common.site.site_file import read_site
from tests.deploy.compose import Project
from tests.deploy.images import docker, inspect
from tests.ev_client.driver.phones import Phone
from tests.ev_client.wallbox.park import fullest_share, line_amps
from tests.station.web.client import fetch
from tests.support import free_port, wait_for

pytestmark = [pytest.mark.containers, pytest.mark.timeout(900)]

PATIENCE_S = 120


class CarPark(Project):
    def __init__(self, image):
        self.driver_port = free_port()
        variables = {"BITCHARGE_DRIVER_PORT": self.driver_port, "BITCHARGE_LEASE": 20}
        super().__init__(image, "deploy/car-park/compose.yaml", **variables)
        self.site_file = Path(image.context, "examples/site.toml")
        self.site = read_site(self.site_file)

    def links(self):
        signs = self.compose("exec", "-T", "bays", "cat", "/state/signs.html")
        return dict(zip(self.site.bays, re.findall(r'href="([^"]*)"', signs), strict=True))

    def lines(self):
        return list(map(json.loads, docker("logs", *self.containers("wallboxes")).splitlines()))

    def garage_amps(self):
        time.sleep(0.5)
        amps = line_amps(self.site, {line["bay"]: line["pins"] for line in self.lines()})
        return max(amps["garage", line] for line in ("L1", "L2", "L3"))


@pytest.fixture(scope="module")
def project(image):
    running = CarPark(image)
    try:
        running.compose("build", "--force-rm")
        running.compose("up", "--detach")
        yield running
    finally:
        running.remove()


@pytest.fixture
def park(project):
    try:
        wait_for(lambda: project.garage_amps() > 16, "power in the garage", PATIENCE_S)
        yield project
        assert fullest_share(project.site, project.lines()) <= 1
    finally:
        print(project.compose("logs", "--no-color", "--tail=30"))


def test_both_pages_are_on_loopback_alone_and_their_services_are_healthy(park):
    assert "garage" in fetch(park.http_port, "/").text
    for service, port in {"station": park.http_port, "bays": park.driver_port}.items():
        [container] = park.containers(service)
        assert docker("port", container).split("-> ")[1:] == [f"127.0.0.1:{port}\n"]
        wait_for(lambda c=container: inspect(c, ".State.Health.Status") == "healthy", "health")


def test_a_sign_and_a_stated_need_outlive_their_container(park):
    links, phone = park.links(), Phone()
    assert "G3" in phone.send(links["G3"]).text
    assert phone.put(links["G3"], 17).status == 200
    wait_for(lambda: phone.get(links["G3"]).json["kw"] > 4, "power", PATIENCE_S)
    before = park.containers("bays")
    park.compose("up", "--detach", "--no-deps", "--force-recreate", "bays")
    wait_for(lambda: phone.get(links["G3"]).status == 200, "the page", PATIENCE_S)
    assert park.containers("bays") != before and park.links() == links
    assert phone.get(links["G3"]).json["energy_kwh"] == 17


def test_a_limit_that_an_editor_has_lowered_reaches_the_cars(park):
    saved = park.site_file.with_suffix(".new")
    saved.write_text(park.site_file.read_text().replace("\namps = 32", "\namps = 16"))
    saved.replace(park.site_file)
    wait_for(lambda: 12 <= park.garage_amps() <= 16, "the lower limit", PATIENCE_S)
