"""A swarm of one node, and deploy/stack.yaml on it with the files that the docs ask for."""

import json
import os
import re
import secrets
import time
from contextlib import contextmanager

from tests.deploy.checkout import ROOT, output_of
from tests.deploy.images import docker
from tests.support import free_port, program, wait_for

SITE = ROOT / "examples/site.toml"
# Each service's wallboxes, and the ports that it publishes for them and for phones.
PLACES = {"garage": (2, 9000, 8081), "yard": (4, 9001, 8082)}


@contextmanager
def own_swarm():
    """Give the node's host name. Afterwards the engine has no swarm, and no network of one.

    An engine that leaves a swarm forgets the names on its other networks too. So give None,
    and change nothing, if it runs any container, or if it belongs to a swarm already.
    """
    in_use = docker("info", "--format", "{{.Swarm.LocalNodeState}} {{.ContainersRunning}}")
    if in_use.split() != ["inactive", "0"]:
        yield None
        return

    def networks():
        return set(docker("network", "ls", "--format", "{{.Name}}").split())

    before, address = networks(), f"127.0.0.1:{free_port()}"
    docker("swarm", "init", "--advertise-addr", address, "--listen-addr", address)
    try:
        yield docker("node", "ls", "--format", "{{.Hostname}}").strip()
    finally:
        docker("swarm", "leave", "--force")
        if "docker_gwbridge" in networks() - before:
            docker("network", "rm", "docker_gwbridge")


class Stack:
    def __init__(self, image, node, folder, lease_s):
        self.name, self.folder, self.password = f"{image.name}stack", folder, secrets.token_hex()
        self.ocpp_ports = {place: free_port() for place in PLACES}
        self.driver_ports = {place: free_port() for place in PLACES}
        # Swarm asks a registry about an image's name, and never about its id.
        self.variables = {"BITCHARGE_IMAGE": image.id, "BITCHARGE_LEASE": str(lease_s)}
        self.variables |= {f"{each.upper()}_NODE": node for each in ("station", *PLACES)}

        (folder / "site.toml").write_text(SITE.read_text())
        stack = (ROOT / "deploy/stack.yaml").read_text()
        keys = ("--keys", "keys", "--authority", "authority.secret")
        output_of(program("station"), "keygen", *keys, cwd=folder)
        for place, (boxes, ocpp_port, driver_port) in PLACES.items():
            output_of(program("station"), "enrol", place, *keys, cwd=folder)
            lines = [f'{place}-{n + 1} = "{self.password}"\n' for n in range(boxes)]
            (folder / f"{place}.passwords.toml").write_text("".join(lines))
            for usual, free in ((ocpp_port, self.ocpp_ports), (driver_port, self.driver_ports)):
                stack = stack.replace(f"published: {usual},", f"published: {free[place]},")
        (folder / "stack.yaml").write_text(stack)

    def deploy(self):
        flags = ("--compose-file", self.folder / "stack.yaml", "--resolve-image", "never")
        docker("stack", "deploy", *flags, self.name, env=os.environ | self.variables)

    def healthy(self, service, other_than=""):
        """Wait for a container of it that passes its health check."""
        label = f"label=com.docker.swarm.service.name={self.name}_{service}"

        def found():
            time.sleep(0.5)
            listed = docker("ps", "--quiet", "--filter", label, "--filter", "health=healthy")
            return set(listed.split()) - {other_than}

        return wait_for(found, f"a healthy {service}", 240).pop()

    def spec(self, service):
        return json.loads(docker("service", "inspect", f"{self.name}_{service}"))[0]["Spec"]

    def site_file_of(self, place):
        """With only the bays of one service, for its simulated wallboxes."""
        path = self.folder / f"{place}.toml"
        path.write_text(re.sub(rf'(?m)^.*box = "(?!{place}).*\n', "", SITE.read_text()))
        return path

    def remove(self):
        ours = ("--quiet", "--filter", f"label=com.docker.stack.namespace={self.name}")
        docker("stack", "rm", self.name)
        wait_for(lambda: not docker("ps", "--all", *ours), "the end of the containers", 90)
        for volume in docker("volume", "ls", *ours).split():
            docker("volume", "rm", volume)
