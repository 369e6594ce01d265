import re
import subprocess
import sys
from pathlib import Path

import pytest

import bitcharge

GUIDE = (Path(__file__).resolve().parents[1] / "docs" / "api.md").read_text(encoding="utf-8")


def test_the_examples_in_the_docs_run(capsys, monkeypatch):
    monkeypatch.chdir(Path(__file__).resolve().parents[1])
    # The second is a file for the commands, and tests/coordinator/test_own_code.py runs it.
    example, _, on_a_site = re.findall(r"```python\n(.*?)```", GUIDE, re.DOTALL)
    exec(example, {})
    assert len(capsys.readouterr().out.splitlines()) == 3
    exec(on_a_site, {})
    assert float(capsys.readouterr().out.split()[-1]) > 0.995


@pytest.mark.parametrize("name", bitcharge.__all__)
def test_every_public_name_exists_and_is_documented(name):
    assert getattr(bitcharge, name).__name__ == name
    assert f"`{name}" in GUIDE


def test_importing_the_package_loads_nothing_else():
    code = "import sys, bitcharge; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert [name for name in loaded if name.startswith(("bitcharge", "numpy"))] == ["bitcharge"]


@pytest.mark.parametrize("capacity_kw", [-1, float("nan"), float("inf")])
def test_an_impossible_capacity_has_no_optimum(capacity_kw):
    with pytest.raises(bitcharge.InputError, match="capacity"):
        bitcharge.solve(bitcharge.paper_fleet(2), capacity_kw)
