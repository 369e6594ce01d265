import os
import secrets

import pytest

from tests.deploy.images import Image, base_image, build_context, docker


@pytest.fixture
def away_from_the_checkout(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in [name for name in os.environ if name.startswith(("PYTHON", "BITCHARGE_"))]:
        monkeypatch.delenv(name)


@pytest.fixture(scope="session")
def image(tmp_path_factory):
    """Built once. Compose's own builds then find every step in the engine's cache."""
    name, folder = f"bitchargetest{secrets.token_hex(4)}", tmp_path_factory.mktemp("image")
    with base_image(f"{name}-base", folder) as base:
        yield Image(name, build_context(folder / "context", base), base)
    for listing in (["ps", "--all"], ["network", "ls"], ["volume", "ls"], ["images"]):
        assert name not in docker(*listing)
