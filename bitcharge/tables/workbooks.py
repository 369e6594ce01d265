"""Excel and OpenDocument sheets as rows of text, spelled so that nothing is ambiguous."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from functools import reduce

from bitcharge.errors import InputError
from bitcharge.tables.grids import MAX_CELLS, Exact, Line, check_size, too_many_rows
from bitcharge.tables.text import MEGABYTE, quote

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_MAX_UNPACKED_BYTES = 200 * MEGABYTE
_EXCEL_COLUMNS = 16_384
_SMALL_CELLS = 300_000
_BROKEN_ARCHIVE = (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError, ValueError)
_LAST_CELL = re.compile(rb'<dimension ref="[A-Z]+\d+:([A-Z]{1,3})(\d{1,8})"')


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _OLD_EXCEL))


def read_sheets(data: bytes, name: str, wanted: str | None, max_rows: int) -> dict[str, list[Line]]:
    """The sheet named `wanted`, or else every visible one."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        if data.startswith(_ZIP):
            _check_size(data, name, max_rows)
        with CalamineWorkbook.from_filelike(io.BytesIO(data)) as book:
            titles = [s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
            if wanted is not None:
                titles = [_find_sheet(book.sheet_names, wanted, name)]
            sheets = {}
            for title in titles:
                sheet = book.get_sheet_by_name(title)
                _check_cells(sheet.total_height * sheet.total_width, name)
                rows = enumerate(sheet.to_python(skip_empty_area=False), start=1)
                lines = ((number, [_spell(cell) for cell in row]) for number, row in rows)
                sheets[title] = [line for line in lines if any(line[1])]
            return sheets
    except InputError:
        raise
    except (CalamineError, *_BROKEN_ARCHIVE) as error:
        raise InputError(
            f"{name} is not a workbook that can be read ({error}). If it is an archive, unpack "
            "it. Otherwise save it again without a password, as .xlsx or CSV."
        ) from None


def _find_sheet(titles: list[str], wanted: str, name: str) -> str:
    for title in titles:
        if title.strip().casefold() == wanted.strip().casefold():
            return title
    choices = ", ".join(map(quote, titles))
    raise InputError(f"{name} has no sheet {quote(wanted)}. Give --sheet one of {choices}.")


def _check_size(data: bytes, name: str, max_rows: int) -> None:
    """Refuse before loading: the library sets aside memory for every cell, even empty ones."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > _MAX_UNPACKED_BYTES:
            raise InputError(
                f"{name} unpacks to more than the limit of {_MAX_UNPACKED_BYTES // MEGABYTE} MB. "
                "Split it, or save it as CSV."
            )
        for entry in archive.namelist():
            if entry == "content.xml" or re.fullmatch(r"xl/worksheets/.*\.xml", entry):
                spans = _open_document_spans if entry == "content.xml" else _excel_spans
                for rows, height, width in spans(archive.read(entry)):
                    _check_cells(height * width, name)
                    # A small sheet loads at once, and may not be the table's.
                    check_size(name, columns=width if rows * width > _SMALL_CELLS else 0)
                    if rows > max_rows + 1:
                        raise too_many_rows(name, max_rows)


def _excel_spans(sheet: bytes) -> Iterator[tuple[int, int, int]]:
    """The rows that hold anything, the last row and the last column, as far as they are known."""

    def number(letters: bytes) -> int:
        return reduce(lambda total, letter: total * 26 + letter - ord("A") + 1, letters, 0)

    if last := _LAST_CELL.search(sheet, 0, 4096):
        yield 0, int(last[2]), number(last[1])
    # That was only the sheet's own word, which some programs leave out.
    height = max(map(int, re.findall(rb'row r="(\d{1,9})"[^>/]*>', sheet)), default=0)
    filled = sheet.count(b"</c></row>")
    yield filled, height, 1
    for part in (sheet[:100_000], sheet) if height * _EXCEL_COLUMNS > MAX_CELLS else ():
        letters = set(re.findall(rb' r="([A-Z]{1,3})\d+"[^>/]*>', part))
        yield filled, height, max(map(number, letters), default=0)


def _open_document_spans(content: bytes) -> Iterator[tuple[int, int, int]]:
    for sheet in re.split(rb"<table:table[ >]", content):
        filled = height = width = 0
        for row in re.split(rb"<table:table-row(?=[ >/])", sheet)[1:]:
            repeat = re.search(rb'rows-repeated="(\d{1,18})', row)
            height += (count := int(repeat[1]) if repeat else 1)
            if (last := row.rfind(b"value-type")) >= 0:
                cells = row[: row.find(b">", last)]
                extra = sum(int(n) - 1 for n in re.findall(rb'columns-repeated="(\d{1,18})', cells))
                filled, width = (
                    filled + count,
                    max(width, cells.count(b"<table:table-cell") + extra),
                )
                yield filled, height, width


def _check_cells(count: int, name: str) -> None:
    if count > MAX_CELLS:
        raise InputError(
            f"{name} has a sheet that spans more than the limit of {MAX_CELLS:,} cells. "
            "Delete stray cells far from the table, or save it as CSV."
        )


def _spell(cell: str | float | date | time | timedelta) -> str:
    if isinstance(cell, str):
        return cell.strip()
    if isinstance(cell, int | float):
        return Exact.of(cell)
    # Sheets store times as fractions of a day, so 08:00 can come back as 07:59:59.999.
    if isinstance(cell, datetime):
        rounded = cell + timedelta(seconds=0.5) if cell.year < date.max.year else cell
        return rounded.isoformat(" ", "seconds")
    if isinstance(cell, date):
        return cell.isoformat()
    if isinstance(cell, time):
        cell = datetime.combine(date.min, cell) - datetime.min
    minutes, seconds = divmod(round(cell.total_seconds()), 60)
    return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
