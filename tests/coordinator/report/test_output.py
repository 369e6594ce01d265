import csv
import json
from pathlib import Path

import numpy as np
import pytest

from bitcharge.coordinator.report.output import OutputFolder, json_text
from bitcharge.errors import InputError


def test_files_appear_together_and_leave_other_files_alone(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    (tmp_path / "report.html").write_text("old")
    with OutputFolder(tmp_path, "run") as folder:
        report = folder.write_text("report.html", "new")
        folder.write_csv("rounds.csv", ["round"], [[1]])
        assert report.read_text() == "old"
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {
        "notes.txt": "mine",
        "report.html": "new",
        "rounds.csv": "round\n1\n",
    }


def test_an_interrupted_command_leaves_nothing(tmp_path):
    with pytest.raises(KeyboardInterrupt), OutputFolder(tmp_path / "a" / "b", "run") as folder:
        folder.write_text("report.html", "half")
        raise KeyboardInterrupt
    assert not list(tmp_path.iterdir())


def test_the_default_folder_is_named_after_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with OutputFolder(None, "game") as folder:
        folder.write_text("report.html", "new")
    assert Path("out/game/report.html").read_text() == "new"


@pytest.mark.parametrize("out", ["file", "file/below", "x" * 300])
def test_an_impossible_folder_is_refused_before_the_work(tmp_path, out):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="--out"), OutputFolder(tmp_path / out, "run"):
        pytest.fail("the work started")


def test_an_input_is_never_overwritten(tmp_path):
    log = tmp_path / "schedule.csv"
    log.write_text("precious")
    with pytest.raises(InputError, match="input"), OutputFolder(tmp_path, "x", [log]) as folder:
        folder.write_text("report.html", "new")
        folder.write_csv("schedule.csv", ["kw"], [])
    assert [path.read_text() for path in tmp_path.iterdir()] == ["precious"]


def test_text_in_a_csv_is_no_formula_and_numbers_stay_numbers(tmp_path):
    with OutputFolder(tmp_path, "run") as folder:
        row = ["\t=1+1", "a\r=b", 'é,"', -1.5, np.float64("nan")]
        path = folder.write_csv("a.csv", ["@id"], [row])
    with path.open(encoding="utf-8", newline="") as file:
        assert list(csv.reader(file)) == [["'@id"], ["'\t=1+1", "a\n=b", 'é,"', "-1.5", ""]]


def test_json_is_strict():
    result = {"a": np.array([1.0, np.inf]), "b": {"c": np.int64(2)}, "d": Path("out")}
    assert json.loads(json_text(result)) == {"a": [1.0, None], "b": {"c": 2}, "d": "out"}
