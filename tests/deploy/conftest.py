import os
from contextlib import ExitStack

import pytest

from tests.deploy.images import Image, built_image

IMAGE = pytest.StashKey()


@pytest.fixture
def away_from_the_checkout(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in [name for name in os.environ if name.startswith(("PYTHON", "BITCHARGE_"))]:
        monkeypatch.delenv(name)


@pytest.hookimpl(optionalhook=True)
def pytest_configure_node(node):
    """The container tests mostly wait, so several workers run them, and these share one image."""
    config = node.config
    if config.option.markexpr == "containers":
        if IMAGE not in config.stash:
            stack = ExitStack()
            config.add_cleanup(stack.close)
            config.stash[IMAGE] = stack.enter_context(built_image())
        node.workerinput["image"] = tuple(config.stash[IMAGE])


@pytest.fixture(scope="session")
def image(pytestconfig):
    if shared := getattr(pytestconfig, "workerinput", {}).get("image"):
        yield Image(*shared)
    else:
        with built_image() as own:
            yield own
