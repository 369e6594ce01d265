import os
from contextlib import ExitStack, nullcontext

import pytest

from tests.deploy.images import Image, built_image
from tests.deploy.swarm import own_swarm

SHARED = pytest.StashKey()


@pytest.fixture
def away_from_the_checkout(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in [name for name in os.environ if name.startswith(("PYTHON", "BITCHARGE_"))]:
        monkeypatch.delenv(name)


@pytest.hookimpl(optionalhook=True)
def pytest_configure_node(node):
    """The container tests mostly wait, so several workers run them, on one image and one swarm."""
    config = node.config
    if config.option.markexpr == "containers":
        if SHARED not in config.stash:
            stack = ExitStack()
            config.add_cleanup(stack.close)
            image = tuple(stack.enter_context(built_image()))
            config.stash[SHARED] = {"image": image, "node": stack.enter_context(own_swarm())}
        node.workerinput.update(config.stash[SHARED])


def shared_or_own(config, key, make):
    shared = getattr(config, "workerinput", {})
    return nullcontext(shared[key]) if key in shared else make()


@pytest.fixture(scope="session")
def image(pytestconfig):
    with shared_or_own(pytestconfig, "image", built_image) as fields:
        yield Image(*fields)


@pytest.fixture(scope="session")
def swarm_node(pytestconfig):
    with shared_or_own(pytestconfig, "node", own_swarm) as name:
        yield name or pytest.skip("this engine is in a swarm already, or runs other containers")
