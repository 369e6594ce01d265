import os
import time
from pathlib import Path

import pytest

from tests.support import Site


@pytest.fixture(scope="session")
def shared_data():
    """Real charging logs. Their licences do not let us ship them, so they sit beside the clone."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if folder.is_dir():
        return folder
    if os.environ.get("REQUIRE_REAL_LOGS"):
        pytest.fail(f"REQUIRE_REAL_LOGS is set, but {folder} is missing")
    pytest.skip(f"the real charging logs are not in {folder}")


@pytest.fixture
def site(tmp_path):
    with Site(tmp_path) as running:
        yield running


@pytest.fixture
def save(tmp_path):
    def write(content, name="site.csv", encoding="utf-8"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return write


@pytest.fixture
def machine_in_berlin():
    before = os.environ.get("TZ")
    os.environ["TZ"] = "CET-1CEST,M3.5.0,M10.5.0/3"
    time.tzset()
    yield
    del os.environ["TZ"]
    if before is not None:
        os.environ["TZ"] = before
    time.tzset()
