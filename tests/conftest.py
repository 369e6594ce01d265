from pathlib import Path

import pytest

from tests.support import Site


@pytest.fixture(scope="session")
def shared_data():
    """Real charging logs. Their licences do not let us ship them, so they sit beside the clone."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real charging logs are not beside this clone")
    return folder


@pytest.fixture
def site(tmp_path):
    with Site(tmp_path) as running:
        yield running
