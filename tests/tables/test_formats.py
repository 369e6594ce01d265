"""Workbooks of every offered kind are read, and a table past a limit names that limit."""

import io
import json
import struct
import zipfile

import openpyxl
import pytest

from bitcharge.common.site.capacities import parse_capacity
from bitcharge.errors import InputError
from bitcharge.tables.table import names, parse_table

HEADER = ("start", "stay", "kWh")
ROW = ("2024-03-14 08:05:00", "08:30:00", "12.5")


def read(data, **limits):
    data = data.encode() if isinstance(data, str) else data
    return parse_table(data, "log", names(*HEADER), **limits)


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def ods(below=""):
    header = "".join(
        f'<table:table-cell office:value-type="string"><text:p>{name}</text:p></table:table-cell>'
        for name in HEADER
    )
    content = (
        '<office:document-content><office:body><office:spreadsheet><table:table table:name="A">'
        f"<table:table-row>{header}</table:table-row><table:table-row>"
        '<table:table-cell office:value-type="date" office:date-value="2024-03-14T08:05:00"/>'
        '<table:table-cell office:value-type="time" office:time-value="PT08H30M00S"/>'
        '<table:table-cell office:value-type="float" office:value="12.5"/>'
        '<table:table-cell table:number-columns-repeated="16381"/></table:table-row>'
        '<table:table-row table:number-rows-repeated="1048000">'
        f'<table:table-cell table:number-columns-repeated="16384"/></table:table-row>{below}'
        "</table:table></office:spreadsheet></office:body></office:document-content>"
    )
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    return zipped(
        {"mimetype": kind, "META-INF/manifest.xml": "<manifest/>", "content.xml": content}
    )


def xls():
    """The least of Excel 97's records, in a compound file of one stream."""

    def record(kind, layout="", *values):
        return struct.pack(f"<HH{layout}", kind, struct.calcsize(f"<{layout}"), *values)

    def begin(part):
        return record(0x809, "HH12x", 0x600, part)

    def entry(name, kind, child, start, size):
        text = name.encode("utf-16-le")
        return struct.pack("<64sHBxiii36xiQ", text, len(text) + 2, kind, -1, -1, child, start, size)

    # The built-in number formats for a date with a time, for a time, and for anything.
    book = begin(5) + b"".join(record(0xE0, "2xH16x", style) for style in (22, 21, 0))
    book += record(0x85, "I2xBx1s", len(book) + 17, 1, b"A") + record(0x0A) + begin(0x10)
    values = (45365 + 485 / 1440, 8.5 / 24, 12.5)
    for column, name in enumerate(HEADER):
        book += record(0x204, f"4Hx{len(name)}s", 0, column, 2, len(name), name.encode())
    for column, value in enumerate(values):
        book += record(0x203, "3Hd", 1, column, column, value)
    head = struct.pack(
        "<8s16x5H10x8i",
        b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1",
        62,
        3,
        0xFFFE,
        9,
        6,
        1,
        1,
        0,
        4096,
        -2,
        0,
        -2,
        0,
    )
    chains = struct.pack("<10i", -3, -2, *range(3, 10), -2)
    folder = entry("Root Entry", 5, 1, -2, 0) + entry("Workbook", 2, -1, 2, 4096)
    sectors = (head + bytes(4)).ljust(512, b"\xff") + chains.ljust(512, b"\xff")
    return sectors + folder.ljust(512, b"\0") + (book + record(0x0A)).ljust(4096, b"\0")


@pytest.mark.parametrize("workbook", [ods, xls])
def test_workbook_gives_its_dates_times_and_numbers(workbook):
    table = read(workbook())
    assert (table.columns, [row.cells for row in table.rows]) == (HEADER, [ROW])


def xlsx_with_a_stray_cell():
    book = openpyxl.Workbook()
    book.active.append(HEADER)
    book.active["XFD1048576"] = "x"
    book.save(buffer := io.BytesIO())
    with zipfile.ZipFile(buffer) as archive:
        # The sheet's own word on its size cannot be relied on.
        files = {n: archive.read(n).replace(b"A1:XFD1048576", b"A1") for n in archive.namelist()}
    return zipped(files)


STRAY_ROW = (
    '<table:table-row><table:table-cell table:number-columns-repeated="16000"/>'
    '<table:table-cell office:value-type="float" office:value="1"/></table:table-row>'
)
TOP, LINE = ",".join(HEADER), ",".join(ROW)
PAST_A_LIMIT = [
    (xlsx_with_a_stray_cell, "5,000,000 cells. Delete stray cells"),
    (lambda: ods(STRAY_ROW), "5,000,000 cells. Delete stray cells"),
    (lambda: f"{TOP}{',x' * 998}\n{LINE}{',' * 998}\n", "1,000 columns"),
    (lambda: json.dumps([dict.fromkeys(range(1001), 1)]), "1,000 columns"),
    (lambda: f"{TOP}\n" + f"{LINE}{',1' * 900}\n" * 5600, "5,000,000 cells"),
    (lambda: json.dumps([{n % 999: 1} for n in range(5100)]), "5,000,000 cells"),
    (lambda: "note\n" * 60 + f"{TOP}\n{LINE}\n", "first 60 rows"),
    (lambda: "note\n" * 6000 + f"{TOP}\n{LINE}\n", "first 60 rows"),
    (lambda: "Raportti;1.3.2025\n" * 70 + f"Luotu,Kesto,Määrä\n{LINE}\n", "first 60 rows"),
    (lambda: "key;value\n" * 300 + f"{TOP}\n{LINE}\n", "first 60 rows"),
]


@pytest.mark.parametrize(("make", "limit"), PAST_A_LIMIT)
def test_table_past_a_limit_names_it(make, limit):
    with pytest.raises(InputError, match=limit):
        read(make())


def test_table_at_the_limits_is_read():
    assert len(read("note\n" * 59 + f"{TOP}{',x' * 997}\n{LINE}{',1' * 997}\n").columns) == 1000
    assert len(read(f"{TOP}\n" + f"{LINE}\n\n" * 10, max_rows=10).rows) == 10
    with pytest.raises(InputError, match="limit of 10 rows"):
        read(f"{TOP}\n" + f"{LINE}\n" * 11, max_rows=10)


@pytest.mark.parametrize(
    "header", ["time,kw", "Zeit;Leistung (kW)\r\n", "kW\n", "time,L1 kW", "時刻,電力"]
)
def test_capacity_table_with_only_a_header_says_so(header):
    with pytest.raises(InputError, match="header but no rows"):
        parse_capacity(header.encode(), "limit.csv")
