"""The stack on a swarm of one node, with simulated wallboxes that reach it from outside."""

import json
import subprocess

import pytest

from bitcharge.common.site.site_file import read_site
from tests.deploy.images import docker
from tests.deploy.swarm import PLACES, SITE, Stack
from tests.ev_client.driver.phones import Phone
from tests.ev_client.wallbox.park import fullest_share, line_amps
from tests.support import Site, wait_for

pytestmark = [pytest.mark.containers, pytest.mark.timeout(900)]

LEASE_S = 20
PATIENCE_S = 120
SERVICES = ("station", *PLACES)
WIRING = read_site(SITE)


@pytest.fixture(scope="module")
def stack(image, swarm_node, tmp_path_factory):
    deployed = Stack(image, swarm_node, tmp_path_factory.mktemp("stack"), LEASE_S)
    try:
        deployed.deploy()
        for service in SERVICES:
            deployed.healthy(service)
        yield deployed
    finally:
        deployed.remove()


@pytest.fixture(scope="module")
def wallboxes(stack):
    with Site(stack.folder) as outside:
        for place, port in stack.ocpp_ports.items():
            flags = ("--site", stack.site_file_of(place), "--password", stack.password, "--json")
            cars = ("--car-delay", 0, "--car-phases", 3, "--plug-at", 5)
            outside.start("wallbox-simulator", f"ws://127.0.0.1:{port}", *flags, *cars)
        yield outside.processes


@pytest.fixture
def drawn(stack, wallboxes):
    """Gives the amps on the fullest line of a circuit. No test may ever have overloaded one."""

    def lines():
        return sorted((line for box in wallboxes for line in box.lines), key=lambda x: x["time"])

    def amps(circuit):
        on_lines = line_amps(WIRING, {line["bay"]: line["pins"] for line in lines()})
        return max(on_lines[circuit, line] for line in ("L1", "L2", "L3"))

    try:
        wait_for(lambda: amps("garage") > 16 and amps("yard") >= 12, "power", PATIENCE_S)
        yield amps
        assert fullest_share(WIRING, lines()) <= 1
    finally:
        for service in SERVICES:
            subprocess.run(["docker", "logs", "--tail=30", stack.healthy(service)])


def test_the_station_publishes_nothing_and_no_service_can_move_or_run_twice(stack):
    assert "Ports" not in stack.spec("station")["EndpointSpec"]
    assert docker("port", stack.healthy("station")) == ""
    for service in SERVICES:
        spec, node = stack.spec(service), stack.variables[f"{service.upper()}_NODE"]
        assert spec["TaskTemplate"]["Placement"]["Constraints"] == [f"node.hostname == {node}"]
        assert spec["Mode"] == {"Replicated": {"Replicas": 1}}
        assert spec["UpdateConfig"]["Order"] == "stop-first"


def test_each_service_has_its_own_secret_and_none_has_the_authority_s(stack):
    files = {"station": "keys/station.secret"} | {place: f"{place}.key" for place in PLACES}
    secret_of = {s: json.loads((stack.folder / f).read_text())["secret"] for s, f in files.items()}
    authority = json.loads((stack.folder / "authority.secret").read_text())["signing_secret"]
    for service, own in secret_of.items():
        every_file = ["find", "/run/secrets", "-type", "f", "-exec", "cat", "{}", "+"]
        readable = docker("exec", stack.healthy(service), *every_file)
        assert [each for each in (authority, *secret_of.values()) if each in readable] == [own]


def test_a_frozen_ev_client_is_replaced_and_keeps_its_driver_s_need(stack, drawn):
    frozen, phone = stack.healthy("garage"), Phone()
    sign = json.loads(docker("exec", frozen, "cat", "/state/signs.json"))["bays"]["G3"]
    link = f"http://127.0.0.1:{stack.driver_ports['garage']}/{sign}"
    assert phone.put(link, 17).status == 200
    docker("exec", frozen, "sh", "-c", "read -r pid _ </proc/1/task/1/children; kill -STOP $pid")
    stack.healthy("garage", other_than=frozen)
    assert drawn("yard") >= 12
    assert phone.get(link).json["energy_kwh"] == 17
    wait_for(lambda: drawn("garage") > 16, "power in the garage", PATIENCE_S)


def test_a_changed_site_file_is_rolled_out_under_a_new_name(stack, drawn):
    before = stack.healthy("station")
    for name, old, new in (
        ("site.toml", "\namps = 32", "\namps = 16"),
        ("stack.yaml", "bitcharge-site-1", "bitcharge-site-2"),
    ):
        (stack.folder / name).write_text((stack.folder / name).read_text().replace(old, new))
    stack.deploy()
    stack.healthy("station", other_than=before)
    # The cars of a stopped ev-client rest, so any power from here on is the new station's.
    wait_for(lambda: 12 <= drawn("garage") <= 16 and drawn("yard") >= 12, "16 A", PATIENCE_S)
