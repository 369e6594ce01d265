"""A Compose project of our own, seen only through what its containers print and hold."""

import json
import math
import os
import subprocess
import time
import tomllib

from tests.deploy.checkout import output_of
from tests.deploy.images import BUILDER, docker
from tests.support import free_port, power_kw

CAPACITY_KW = 60
LEASE_S = 8


def compose_command():
    """`docker compose` where there is one, or else the older `docker-compose`."""
    has_plugin = (
        subprocess.run(["docker", "compose", "version"], capture_output=True).returncode == 0
    )
    return ["docker", "compose"] if has_plugin else ["docker-compose"]


class Ev:
    def __init__(self, container, folder):
        self.container = container
        self._log = folder / f"{container}.jsonl"
        self._follower = None

    def follow(self):
        """Copy its log from the first line on: Docker deletes the log with the container."""
        self.unfollow()
        with self._log.open("w") as out, self._log.with_suffix(".err").open("w") as err:
            command = ["docker", "logs", "--follow", self.container]
            self._follower = subprocess.Popen(command, stdout=out, stderr=err)

    def unfollow(self):
        if self._follower:
            self._follower.kill()
            self._follower.wait()

    def wait_for_last_line(self):
        self._follower.wait(timeout=60)

    @property
    def lines(self):
        return [json.loads(line) for line in self._log.read_text().split("\n")[:-1]]

    @property
    def kw(self):
        return power_kw(self.lines, time.time())

    @property
    def log(self):
        return self._log.with_suffix(".err").read_text()

    def read(self, name):
        return docker("exec", self.container, "cat", name)


class Project:
    def __init__(self, image, file, **variables):
        self.name, self.http_port = f"{image.name}{type(self).__name__.lower()}", free_port()
        self._command = [*compose_command(), "-p", self.name, "-f", f"{image.context}/{file}"]
        variables |= {
            "BASE_IMAGE": image.base,
            "BITCHARGE_HTTP_PORT": self.http_port,
            "COMPOSE_HTTP_TIMEOUT": 300,
        }
        self._environment = os.environ | BUILDER | {k: str(v) for k, v in variables.items()}

    def compose(self, *arguments):
        return output_of(*self._command, *arguments, env=self._environment)

    def containers(self, service):
        labels = f"project={self.name}", f"service={service}"
        filters = [f"--filter=label=com.docker.compose.{label}" for label in labels]
        return sorted(docker("ps", "--all", "--quiet", *filters).split())

    def remove(self):
        self.compose("down", "--volumes", "--timeout", 2)


class Fleet(Project):
    def __init__(self, image, folder):
        limits = {"BITCHARGE_CAPACITY": CAPACITY_KW, "BITCHARGE_LEASE": LEASE_S}
        super().__init__(image, "deploy/compose.yaml", **limits)
        self.folder = folder
        self.evs = []
        """Those that exist now."""
        self.every_ev = {}
        self._profiles = {}

    def scale(self, count):
        self.compose("up", "--detach", "--no-recreate", "--scale", f"ev={count}")
        present = self.containers("ev")
        assert len(present) == count
        for ev in self.evs:
            if ev.container not in present:
                ev.wait_for_last_line()
        for container in set(present) - set(self.every_ev):
            self.every_ev[container] = Ev(container, self.folder)
            self.every_ev[container].follow()
        self.evs = [self.every_ev[container] for container in present]

    def profile(self, ev):
        if ev not in self._profiles:
            self._profiles[ev] = tomllib.loads(ev.read("profile.toml"))
        return self._profiles[ev]

    def remove(self):
        for ev in self.every_ev.values():
            ev.unfollow()
        super().remove()


def optimum_kw(profiles):
    """The best shares of log utilities, worked out here so as not to trust the code under test."""

    def shares(price):
        return [
            min(
                max(p["weight"] / (price * math.log1p(p["eta"] * p["chi"])) - 1 / p["eta"], 0),
                p["max_rate"],
            )
            for p in profiles
        ]

    low, high = 1e-9, 1e3
    for _ in range(60):
        price = math.sqrt(low * high)
        low, high = (price, high) if sum(shares(price)) > CAPACITY_KW else (low, price)
    return shares(high)
