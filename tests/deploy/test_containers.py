"""A station and ten or more EVs under Docker Compose, judged from the EVs' own logs.

The tests share one fleet. Each finds it converged and leaves it so, and after each the whole
history of every EV that there has been is checked against the capacity.
"""

import json
import time

import pytest

from tests.deploy.compose import CAPACITY_KW, LEASE_S, Fleet, optimum_kw
from tests.deploy.images import docker, inspect
from tests.station.web.client import fetch, metrics
from tests.support import peak_kw, power_kw, wait_for

pytestmark = [pytest.mark.containers, pytest.mark.timeout(900)]

EVS = 10
PATIENCE_S = 90
# Each EV scales Gamma by a private factor within about 1%, which moves its share a little.
TOLERANCE_KW = 0.4


@pytest.fixture(scope="module")
def project(image, tmp_path_factory):
    running = Fleet(image, tmp_path_factory.mktemp("fleet"))
    try:
        running.compose("build", "--force-rm")
        running.scale(EVS)
        yield running
    finally:
        running.remove()


@pytest.fixture
def fleet(project):
    try:
        converge(project)
        yield project
        converge(project)
        assert peak_kw([ev.lines for ev in project.every_ev.values()]) <= CAPACITY_KW
    finally:
        print(project.compose("logs", "--no-color", "--tail=30", "station"))
        for ev in project.evs:
            print(f"--- {ev.container}: {ev.lines[-1:]}\n{ev.log[-1000:]}")


def converge(project, without=None):
    """Wait until the capacity is in use, and each EV holds its own share of the optimum."""
    evs = [ev for ev in project.evs if ev is not without]
    wait_for(lambda: all(ev.lines for ev in evs), "a line from every EV", PATIENCE_S)
    best_kw = optimum_kw([project.profile(ev) for ev in evs])

    def converged():
        time.sleep(0.2)  # Reading every log fifty times a second would starve the fleet.
        grants_kw = [ev.kw for ev in evs]
        is_optimal = grants_kw == pytest.approx(best_kw, abs=TOLERANCE_KW)
        return is_optimal and sum(grants_kw) > 0.99 * CAPACITY_KW

    wait_for(converged, f"convergence to {best_kw}", PATIENCE_S)
    wait_for(lambda: station_counts(project, len(evs)), "the station's count", PATIENCE_S)


def station_counts(project, evs):
    seen = metrics(project.http_port)
    return (seen.get("evs"), seen.get("lost_evs"), seen.get("phase=settled")) == (evs, 0, 1)


def busiest(project):
    return max(project.evs, key=lambda ev: ev.kw)


def crash(container):
    """Kill the program inside. Docker takes `docker kill` as a wish that it stay down."""
    restarts = int(inspect(container, ".RestartCount"))
    kill_after_we_leave = "read -r pid _ </proc/1/task/1/children; kill -9 $pid"
    docker("exec", "--detach", container, "sh", "-c", kill_after_we_leave)
    wait_for(lambda: int(inspect(container, ".RestartCount")) > restarts, "the restart")
    wait_for(lambda: inspect(container, ".State.Status") == "running", "the restart")


def assert_never_stopped(evs, since):
    """No lease of a well-served EV ran out, and none of its grants was zero."""
    served = [ev.lines for ev in evs if power_kw(ev.lines, since) > 4]
    assert served
    for lines in served:
        moments = [line[end] for line in lines for end in ("time", "until")]
        latest = lines[-1]["time"]
        assert all(power_kw(lines, moment) > 0 for moment in moments if since <= moment <= latest)


def test_the_fleet_converges_on_different_utilities(fleet):
    assert len({fleet.profile(ev)["eta"] for ev in fleet.evs}) == EVS
    # So an equal split would not pass for convergence.
    assert busiest(fleet).kw > CAPACITY_KW / EVS + 2 * TOLERANCE_KW


def test_the_station_is_healthy_and_nothing_runs_as_root(fleet):
    [station] = fleet.containers("station")
    wait_for(lambda: inspect(station, ".State.Health.Status") == "healthy", "health", PATIENCE_S)
    assert f'<dd id="evs">{EVS}<' in fetch(fleet.http_port, "/").text
    assert docker("port", station).split("-> ")[1:] == [f"127.0.0.1:{fleet.http_port}\n"]
    for container in (station, fleet.evs[0].container):
        assert int(docker("exec", container, "id", "-u")) != 0


def test_each_secret_is_in_its_own_container_only(fleet):
    [station] = fleet.containers("station")
    holders = {ev.container: ev.read("ev.key") for ev in fleet.evs}
    holders[station] = docker("exec", station, "cat", "/keys/station.secret")
    secret_of = {container: json.loads(text)["secret"] for container, text in holders.items()}
    assert len(set(secret_of.values())) == EVS + 1
    assert "authority" not in docker("exec", station, "ls", "/keys")
    for container, own in secret_of.items():
        # Containers share nothing but their mounts.
        mounts = [mount["Destination"] for mount in json.loads(inspect(container, "json .Mounts"))]
        every_file = ["find", *mounts, "/home", "/tmp", "-type", "f", "-exec", "cat", "{}", "+"]
        readable = docker("exec", container, *every_file)
        assert [secret for secret in secret_of.values() if secret in readable] == [own]


def test_the_station_enrols_a_charger_for_another_host(fleet):
    enrol = "station enrol bay1 --keys /keys --out /keys/new >&2 && cat /keys/new && rm /keys/new"
    key = json.loads(fleet.compose("exec", "-T", "station", "sh", "-c", enrol))
    assert key["station"] == json.loads(fleet.evs[0].read("ev.key"))["station"]


def test_an_ev_cut_off_the_network_stops_and_comes_back(fleet):
    cut, network, since = busiest(fleet), f"{fleet.name}_fleet", time.time()
    docker("network", "disconnect", network, cut.container)
    cut_at = time.time()
    converge(fleet, without=cut)
    assert power_kw(cut.lines, cut_at + LEASE_S) == cut.kw == 0
    assert_never_stopped(set(fleet.evs) - {cut}, since)
    docker("network", "connect", network, cut.container)
    converge(fleet)
    assert inspect(cut.container, ".RestartCount") == "0"


def test_the_share_of_a_killed_ev_goes_to_the_others(fleet):
    killed, since = busiest(fleet), time.time()
    key = killed.read("ev.key")
    docker("kill", killed.container)
    converge(fleet, without=killed)
    assert_never_stopped(set(fleet.evs) - {killed}, since)
    docker("start", killed.container)
    killed.follow()
    converge(fleet)
    assert killed.read("ev.key") == key


@pytest.mark.parametrize(
    "how", [crash, lambda station: docker("restart", station)], ids=["crash", "restart"]
)
def test_a_restarted_station_keeps_its_fleet(fleet, how):
    [station] = fleet.containers("station")
    how(station)
    restarted_at = time.time()
    # Grants from before the restart would otherwise pass for convergence.
    wait_for(
        lambda: all(
            ev.lines[-1]["until"] > restarted_at + 2 * LEASE_S for ev in fleet.evs if ev.kw
        ),
        "leases from the new station",
        PATIENCE_S,
    )
    converge(fleet)


def test_the_fleet_scales_up_and_down(fleet):
    for count in (EVS + 4, EVS - 4, EVS):
        fleet.scale(count)
        converge(fleet)
    assert len(fleet.every_ev) == EVS + 8
