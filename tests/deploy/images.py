"""Prepare everything that the Dockerfile needs, so that the build itself needs no registry."""

import os
import secrets
import shutil
import subprocess
import sys
import tomllib
from contextlib import contextmanager
from pathlib import Path
from tempfile import mkdtemp
from typing import NamedTuple

import pytest

from tests.deploy.checkout import ROOT, copy_sources, output_of

# Some storage drivers compare every file of the image after each step of a build.
UNUSED = (
    "var/cache/apt",
    "var/lib/apt",
    "var/lib/dpkg",
    "usr/lib/*/gconv",
    "usr/lib/*/perl-base",
    *(f"usr/share/{name}" for name in ("doc", "info", "locale", "man", "perl5", "zoneinfo")),
)
# Only the classic builder leaves nothing but images, which we can find and remove.
BUILDER = {"DOCKER_BUILDKIT": "0"}
DESCRIBE_PYTHON = (
    "import platform as p; print(p.python_version(), p.machine(), p.libc_ver()[1].split('.')[1])"
)


def docker(*arguments, **options):
    return output_of("docker", *arguments, **options)


def inspect(thing, field):
    return docker("inspect", "--format", "{{" + field + "}}", thing).strip()


class Image(NamedTuple):
    name: str
    """Whatever a test makes on the engine has a name that starts with this."""
    id: str
    base: str
    context: str


@contextmanager
def built_image():
    """Compose's own builds then find every step in the engine's cache."""
    name = f"bitchargetest{secrets.token_hex(4)}"
    with _folder() as folder, base_image(f"{name}-base", folder) as base:
        context = build_context(folder / "context", base)
        flags = ["--file", context / "deploy/Dockerfile", "--build-arg", f"BASE_IMAGE={base}"]
        docker("build", "--force-rm", "--tag", name, *flags, context, env=os.environ | BUILDER)
        yield Image(name, inspect(name, ".Id"), base, str(context))
    for listing in (["ps", "--all"], ["network", "ls"], ["volume", "ls"], ["images"]):
        assert name not in docker(*listing)


@contextmanager
def _folder():
    folder = Path(mkdtemp())
    try:
        yield folder
    finally:
        # Not rmtree, which would descend into anything that debootstrap had left mounted.
        subprocess.run(["rm", "-rf", "--one-file-system", folder], check=True)


@contextmanager
def base_image(name, folder):
    """A Debian with Python. On exit it is removed, with every image that was built on it."""
    # Each image inherits the label, the nameless stages of a build too.
    label = f"bitcharge.test={name}"
    try:
        if given := os.environ.get("BASE_IMAGE"):
            docker("build", "--tag", name, "-", input=f"FROM {given}\nLABEL {label}\n")
        else:
            docker("import", "--change", f"LABEL {label}", _bootstrap(folder), name)
        yield name
    finally:
        while images := docker("images", "--quiet", "--filter", f"label={label}").split():
            docker("rmi", "--force", images[0])


def _bootstrap(folder):
    if os.geteuid() != 0 or not shutil.which("debootstrap"):
        pytest.fail("making a base needs root and debootstrap; or set BASE_IMAGE=python:3.13-slim")
    tree, archive = folder / "debian", folder / "debian.tar"
    output_of("debootstrap", "--variant=minbase", "--include=python3-venv", "bookworm", tree)
    output_of("tar", "-C", tree, *(f"--exclude=./{path}" for path in UNUSED), "-cf", archive, ".")
    return archive


def build_context(folder, base):
    """A copy of the sources, with wheels for the base's Python in deploy/wheels."""
    copy_sources(folder)
    described = docker("run", "--rm", "--network=none", base, "python3", "-c", DESCRIBE_PYTHON)
    version, machine, glibc = described.split()
    platforms = ["manylinux2014", *(f"manylinux_2_{minor}" for minor in range(17, int(glibc) + 1))]
    declared = tomllib.loads((ROOT / "deploy/site/pyproject.toml").read_text())
    output_of(
        *(sys.executable, "-m", "pip", "download", "--dest", folder / "deploy" / "wheels"),
        *("--only-binary=:all:", "--python-version", version),
        *(f"--platform={platform}_{machine}" for platform in platforms),
        *declared["project"]["dependencies"],
        *declared["build-system"]["requires"],
    )
    return folder
