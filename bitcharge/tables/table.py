"""Find the table in a CSV, Excel or JSON file: its separator, its header and its rows."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import islice, pairwise, zip_longest
from pathlib import Path
from typing import NamedTuple

from bitcharge.errors import InputError
from bitcharge.tables import grids
from bitcharge.tables.grids import MAX_COLUMNS, HeaderScore, Line
from bitcharge.tables.text import MEGABYTE, decode, fold, quote, read_bytes, words
from bitcharge.tables.workbooks import is_workbook, read_sheets

MAX_BYTES = 50 * MEGABYTE
MAX_ROWS = 200_000
_HEADER_SEARCH_ROWS = 60
_LONGEST_NAME = 120
_UNIT = re.compile(r"[(\[]?([km]?wh?|h|min|s|%|-|[a-z]{3}|[€$£]|[dmyhs:./ -]{5,})[)\]]?")


class Row(NamedTuple):
    line: int
    cells: tuple[str, ...]
    """Trimmed, and one for each column."""
    fault: str | None = None
    """Why the cells may not be under their proper columns."""


@dataclass(frozen=True)
class Table:
    name: str
    columns: tuple[str, ...]
    rows: tuple[Row, ...]
    separator: str | None = None
    line_word: str = "line"
    notices: tuple[str, ...] = ()

    def where(self, row: Row) -> str:
        return f"{self.name}, {self.line_word} {row.line}"

    def cells(self, column: int) -> list[str]:
        return [row.cells[column] for row in self.rows]

    def find(self, name: str) -> int | None:
        """The column of this name, whatever its case, its spacing or a `(kW)` after it."""
        for spell in (str.strip, _squeeze, _key):
            found = [i for i, column in enumerate(self.columns) if spell(column) == spell(name)]
            if len(found) > 1:
                raise InputError(f"{self.name} has two columns named {quote(name)}. Rename one.")
            if found:
                return found[0]
        return None

    def list_columns(self) -> str:
        shown = ", ".join(quote(column) for column in self.columns[:30])
        return shown + (", ..." if len(self.columns) > 30 else "")


def _squeeze(name: str) -> str:
    return words(name).replace(" ", "") or name


def _key(name: str) -> str:
    return _squeeze(re.sub(r"[(\[]kw[)\]]|[ _]kw$|[(\[][^)\]]{4,}[)\]]", "", fold(name)))


def names(*expected: str) -> HeaderScore:
    """Recognise a header by the exact names of its columns."""
    keys = {_key(name) for name in expected}
    return lambda cells: len(keys & {_key(cell) for cell in cells})


def read_table(
    path: Path | str, score: HeaderScore, *, encoding: str | None = None, sheet: str | None = None
) -> Table:
    return parse_table(read_bytes(path, MAX_BYTES), str(path), score, encoding, sheet)


def parse_table(
    data: bytes,
    name: str,
    score: HeaderScore,
    encoding: str | None = None,
    sheet: str | None = None,
    max_rows: int = MAX_ROWS,
) -> Table:
    """The content decides the format, since exports are often given the wrong extension."""
    if is_workbook(data):
        return _from_sheets(read_sheets(data, name, sheet, max_rows), name, score, max_rows)
    content, notice = decode(data, name, encoding)
    if grids.looks_like_json(content):
        (header, *body), chosen = grids.json_lines(content, name, score, sheet, max_rows)
        rows = tuple(Row(line, tuple(cells)) for line, cells in body)
        notices = (f"{name}: read the list {quote(chosen)} (see --sheet).",) if chosen else ()
        table = Table(name, tuple(header[1]), rows, line_word="record", notices=notices)
    elif re.match(r"\s*<(\?xml|!doctype|html|table)", content, re.IGNORECASE):
        raise InputError(f"{name} holds a web page or XML. Open it, and save it as CSV or .xlsx.")
    else:
        table = _from_text(content, name, score, max_rows)
    return replace(table, notices=(notice, *table.notices)) if notice else table


def _from_text(
    content: str, name: str, score: HeaderScore, max_rows: int, unwrap: bool = True
) -> Table:
    # Spreadsheets pad a table with rows of bare separators, which count for nothing.
    end = content.find("\n", len(content.rstrip(grids.SEPARATORS + " \n")))
    content = content if end < 0 else content[:end]
    _check_text_size(content, name, max_rows)
    lines = [line + "\n" for line in content.split("\n")]

    def fit(separator: str) -> tuple[bool, int, float]:
        top = list(islice(grids.split_lines(lines, separator), 2 * _HEADER_SEARCH_ROWS))
        widths = Counter(len(cells) for _, cells in top if len(cells) > 1)
        if not widths:
            return False, 0, 0
        width, count = widths.most_common(1)[0]
        header, points = _find_header(top, score, min_width=2)
        agrees = header is None or abs(len(top[header][1]) - width) <= 1
        return True, points, count + (0.5 if agrees else 0)

    separator = max(grids.SEPARATORS, key=fit)
    rows = list(grids.split_lines(lines, separator))
    if unwrap and (inner := _wrapped_text(rows)):
        return _from_text(inner, name, score, max_rows, unwrap=False)
    table = _assemble(rows, name, score, max_rows)
    if end < 0 and table.rows and _stops_early(rows[-4:]):
        last = table.rows[-1]._replace(fault="it is cut short")
        table = replace(table, rows=(*table.rows[:-1], last))
    return replace(table, separator=separator)


def _check_text_size(content: str, name: str, max_rows: int) -> None:
    """By counting, since splitting a file that is too large would take long."""
    lines = content.count("\n")
    filled = re.finditer(f"(?m)^[{grids.SEPARATORS} ]*+.", content)
    if lines > 5 * max_rows or (lines > max_rows and any(islice(filled, max_rows + 1, None))):
        raise grids.too_many_rows(name, max_rows)
    marks = max(map(content.count, grids.SEPARATORS))
    if marks > 100 * MAX_COLUMNS:
        # Only rows far too wide are caught here, since a cell's text may hold separators.
        grids.check_size(name, columns=marks // (lines + 1) // 10)
    if marks + lines > grids.MAX_CELLS:
        # Some stand inside quoted cells.
        top = content[:100_000]
        inside = max(map("".join(top.split('"')[1::2]).count, grids.SEPARATORS))
        outside = 1 - inside / max(1, *map(top.count, grids.SEPARATORS))
        grids.check_size(name, cells=round(marks * max(outside, 0.5)) + lines - MAX_COLUMNS)


def _stops_early(lines: list[Line]) -> bool:
    widths = [len(cells) for _, cells in lines]
    return len(widths) == 4 and widths[0] == widths[1] == widths[2] > widths[3] > 1


def _wrapped_text(lines: list[Line]) -> str | None:
    """A CSV that a spreadsheet opened with the wrong separator has each row in a single cell."""
    if not lines or any(any(cells[1:]) for _, cells in lines):
        return None
    if not any(lines[-1][1][0].count(separator) >= 2 for separator in grids.SEPARATORS):
        return None
    by_number = {number: cells[0] for number, cells in lines}
    return "".join(by_number.get(number, "") + "\n" for number in range(1, lines[-1][0] + 1))


def _from_sheets(
    sheets: dict[str, list[Line]], name: str, score: HeaderScore, max_rows: int
) -> Table:
    points = {
        title: (_find_header(lines, score)[1], _has_figures(lines))
        for title, lines in sheets.items()
        if lines
    }
    if not points:
        raise InputError(f"{name} is empty. Export it again.")
    best = [title for title in points if points[title] == max(points.values())]
    if len(best) > 1:
        raise InputError(
            f"{name} has several sheets that could hold the table: {', '.join(map(quote, best))}. "
            "Keep only one, or for a log choose with --sheet."
        )
    if inner := _wrapped_text(sheets[best[0]]):
        table = _from_text(inner, name, score, max_rows, unwrap=False)
    else:
        table = _assemble(sheets[best[0]], name, score, max_rows)
    notices = (
        (f"{name}: read the sheet {quote(best[0])} (see --sheet).",) if len(points) > 1 else ()
    )
    return replace(table, line_word="row", notices=notices)


def _has_figures(lines: list[Line]) -> bool:
    return any(_is_figure(cell) for _, cells in lines[:_HEADER_SEARCH_ROWS] for cell in cells)


def _is_figure(cell: str) -> bool:
    return re.match(r"[-+]?\d+($|[-\d.,:/ ])", cell) is not None


def _find_header(
    lines: list[Line], score: HeaderScore, min_width: int = 1
) -> tuple[int | None, int]:
    """The index and score of the likeliest header. Titles and summaries may stand above it."""
    best, best_rank = None, (0, 0)
    for index, (_, cells) in enumerate(lines[:_HEADER_SEARCH_ROWS]):
        filled = [cell[:_LONGEST_NAME] for cell in cells[:MAX_COLUMNS] if cell]
        figures = sum(map(_is_figure, filled))
        has_date = any(re.match(r"\d+([-/.:])\d+\1\d", cell) for cell in filled)
        if len(cells) < min_width or figures * 3 > len(filled) or has_date:
            continue
        points = score(filled)
        # With no known name to go by, only a row of words on top of the figures will do.
        if points == 0 and (figures or len(filled) < 2 or _has_figures(lines[:index][-1:])):
            continue
        if (points, len(filled)) > best_rank:
            best, best_rank = index, (points, len(filled))
    return best, best_rank[0]


def _assemble(lines: list[Line], name: str, score: HeaderScore, max_rows: int) -> Table:
    if not lines:
        raise InputError(f"{name} is empty. Export it again.")
    index, points = _find_header(lines, score)
    if points < 3 and _has_late_header(lines, score, points):
        raise InputError(
            f"{name} has no header within the limit of the first {_HEADER_SEARCH_ROWS} rows. "
            "Delete the rows above the header."
        )
    if index is None:
        body = lines
        header = [""] * Counter(len(cells) for _, cells in body).most_common(1)[0][0]
    else:
        # Exports that were joined end to end repeat their header.
        header = lines[index][1]
        body = [line for line in lines[index + 1 :] if line[1] != header]
        if body and _is_units_row(body[0][1]):
            pairs = zip_longest(header, body.pop(0)[1], fillvalue="")
            header = [f"{cell} ({unit.strip('()[]')})" if unit else cell for cell, unit in pairs]
    if len(body) > max_rows:
        raise grids.too_many_rows(name, max_rows)
    grids.check_size(name, len(header), len(header) * len(body))
    columns = tuple(cell[:_LONGEST_NAME] or f"column {i}" for i, cell in enumerate(header, 1))
    return Table(name, columns, _fit_rows(body, len(columns)))


def _has_late_header(lines: list[Line], score: HeaderScore, points: int) -> bool:
    """Whether a better header than one of these points stands too far down."""

    def split(cells: list[str]) -> list[str]:
        # So far down, a header had no say in the choice of the separator.
        return re.split(f"[{grids.SEPARATORS}]", ",".join(cells)[:5000])

    for (_, cells), (_, below) in pairwise(lines[_HEADER_SEARCH_ROWS:]):
        if not any(map(_is_figure, cells)) and any(map(_is_figure, below)):
            widest = max(len(split(above)) for _, above in lines[:_HEADER_SEARCH_ROWS])
            is_better = score(split(cells)) > max(points, 1) or len(split(cells)) > widest
            return is_better or not (points or _has_figures(lines))
    return False


def _is_units_row(cells: list[str]) -> bool:
    filled = [fold(cell) for cell in cells if cell]
    units = sum(_UNIT.fullmatch(cell) is not None for cell in filled)
    return not any(char.isdigit() for cell in filled for char in cell) and (
        units == len(filled) or any(re.fullmatch(r"[(\[]?k?wh?[)\]]?", cell) for cell in filled)
    )


def _fit_rows(body: list[Line], width: int) -> tuple[Row, ...]:
    usual = Counter(len(cells) for _, cells in body).most_common(1)[0][0] if body else width
    # Where rows may end in an empty cell, one more of them can hide a cell that was split in two.
    may_end_empty = any(len(cells) == width and not cells[-1] for _, cells in body)
    rows = []
    for line, cells in body:
        fault = None
        if len(cells) > width and (any(cells[width:]) or (may_end_empty and len(cells) > usual)):
            fault = (
                f"it has {len(cells)} cells for {width} columns; "
                "put quotes around any cell that holds the separator"
            )
        if len(cells) != width:
            cells = cells[:width] + [""] * (width - len(cells))
        rows.append(Row(line, tuple(cells), fault))
    return tuple(rows)
