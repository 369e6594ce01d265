"""What every coordinator command puts out: a folder of files, JSON and a progress bar."""

import csv
import json
import math
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from bitcharge.common.process.flags import Flag, Group
from bitcharge.errors import InputError

RESULTS = Group("The results")


@dataclass(frozen=True)
class OutputFlags:
    folder: Annotated[
        Path | None, Flag(RESULTS, "--out DIR", "Folder for the results. Default out/<command>.")
    ] = None
    as_json: Annotated[
        bool, Flag(RESULTS, "--json", "Print the result as JSON, and only that.")
    ] = False


class FigureFormat(StrEnum):
    SVG = "svg"
    PDF = "pdf"
    PNG = "png"


FiguresFlag = Annotated[
    FigureFormat | None,
    Flag(
        RESULTS,
        "--figures svg|pdf|png",
        "Write each plot as a file of this kind, with no title in it.",
        keyword=True,
    ),
]

FORMULA_STARTS = ("=", "+", "-", "@")
# A log file gets a new line for each update, where a terminal redraws the old one.
LOGGED_PROGRESS_INTERVAL_S = 5.0


class OutputFolder:
    """The files of one command. None of them appears before all are complete.

    Enter it before the long work, so that a folder that cannot be written is refused at once.
    Files of an earlier run are replaced, other files are left alone, and `inputs` are never
    overwritten.
    """

    def __init__(self, out: Path | None, command: str, inputs: Iterable[Path | None] = ()) -> None:
        self.folder = Path("out", command) if out is None else out.expanduser()
        self._inputs = [path for path in inputs if path is not None]
        self._staging: Path | None = None

    def __enter__(self) -> "OutputFolder":
        self._new_staging().rmdir()
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        if self._staging is None:
            return
        try:
            if error_type is None:
                self.folder.mkdir(parents=True, exist_ok=True)
                for path in sorted(self._staging.iterdir()):
                    path.replace(self.folder / path.name)
        finally:
            shutil.rmtree(self._staging, ignore_errors=True)

    def write_bytes(self, name: str, content: bytes) -> Path:
        """Return where the file will be once the `with` block has ended."""
        self._staged(name).write_bytes(content)
        return self.folder / name

    def write_text(self, name: str, text: str) -> Path:
        # A file name that is not valid Unicode may have found its way into a title.
        return self.write_bytes(name, text.encode(errors="replace"))

    def write_lines(self, name: str, lines: Iterable[str]) -> None:
        with self._staged(name).open("w", encoding="utf-8", newline="") as file:
            file.writelines(lines)

    def write_csv(self, name: str, header: Sequence[str], rows: Iterable[Iterable[object]]) -> Path:
        with self._staged(name).open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(map(safe_cell, header))
            writer.writerows(map(safe_cell, row) for row in rows)
        return self.folder / name

    def _staged(self, name: str) -> Path:
        target = self.folder / name
        if target.is_dir():
            raise self._refusal(f"{target} is a folder, where a file has to go")
        if target.exists() and any(p.exists() and p.samefile(target) for p in self._inputs):
            raise self._refusal(f"the result would overwrite the input {target}")
        self._staging = self._staging or self._new_staging()
        return self._staging / name

    def _new_staging(self) -> Path:
        # The nearest folder that exists is on the target's file system, where a rename is atomic.
        try:
            candidates = (self.folder, *self.folder.absolute().parents)
            nearest = next(path for path in candidates if path.exists() or path.is_symlink())
            if not nearest.is_dir():
                raise self._refusal(f"{nearest} is not a folder")
            return Path(tempfile.mkdtemp(prefix=".bitcharge-", dir=nearest))
        except OSError as error:
            raise self._refusal(f"cannot write there ({error.strerror})") from error

    def _refusal(self, reason: str) -> InputError:
        return InputError(f"--out {self.folder}: {reason}. Give --out another folder.")


def safe_cell(value: object) -> object:
    """Keep a spreadsheet from running text as a formula, and leave unknown numbers empty."""
    if isinstance(value, str):
        # The csv module quotes only the line ending in use, and a bare return would split the row.
        text = value.replace("\r", "\n")
        return f"'{text}" if text.lstrip().startswith(FORMULA_STARTS) else text
    if isinstance(value, float):
        return f"{value + 0.0:.10g}" if math.isfinite(value) else ""
    return value


def _plain(value: Any) -> Any:
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    return str(value) if isinstance(value, Path) else value


def json_text(result: Mapping[str, object]) -> str:
    """Strict JSON. Arrays become lists, paths text, and numbers that are not finite null."""
    return json.dumps(_plain(result), allow_nan=False)


def print_json(result: Mapping[str, object]) -> None:
    print(json_text(result), flush=True)


@contextmanager
def progress(
    total: int | None, what: str, unit: str = "round"
) -> Iterator[Callable[[int], object]]:
    """Show a bar on standard error once the work has taken a second. Yields `advance(count)`."""
    from tqdm import tqdm

    terminal = sys.stderr.isatty()
    with tqdm(
        total=total,
        desc=what,
        unit=unit,
        file=sys.stderr,
        delay=1.0,
        leave=not terminal,
        mininterval=0.1 if terminal else LOGGED_PROGRESS_INTERVAL_S,
    ) as bar:
        yield bar.update
