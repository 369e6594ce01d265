"""The station's capacity file, changed while it runs."""

import os
from datetime import UTC, datetime

import pytest

from bitcharge.common.site.wiring import CAPACITY, ONE_TOTAL
from bitcharge.errors import InputError
from bitcharge.station.limits.files import MAX_BYTES, SETTLE_S, capacity_file
from bitcharge.station.limits.settings import LimitSettings
from bitcharge.station.limits.source import LimitSource, open_limits

NOON_S = datetime(2030, 6, 14, 12, tzinfo=UTC).timestamp()
TABLES = [
    "time,kW\n00:00Z,50\n08:00Z,10\n18:00Z,50\n",
    "2030-06-14T00:00Z,50\n2030-06-14T08:00Z,10\n",
    "kW;time\n50;2030-06-14T00:00Z\n10;2030-06-14T11:45Z",
]


class Watched:
    def __init__(self, path, text, ceiling_w=None):
        self.path, self.now_s = path, 0.0
        path.write_text(text)
        fixed = {} if ceiling_w is None else {CAPACITY: ceiling_w}
        self.source = LimitSource(fixed, [capacity_file(path, lambda: NOON_S + self.now_s)], [])

    def run(self, text=None, seconds=3 * SETTLE_S):
        """Write, and give the kW of each read that follows."""
        if text is not None:
            self.path.write_text(text)
        powers_kw = []
        for _ in range(round(seconds * 4)):
            limits, faults = self.source.read(self.now_s)
            self.fault = "; ".join(faults) or None
            powers_kw.append(limits[CAPACITY] / 1000)
            self.now_s += 0.25
        return powers_kw


@pytest.fixture
def watch(tmp_path):
    return lambda *args: Watched(tmp_path / "capacity.txt", *args)


def test_lowering_applies_at_once_and_a_raise_after_a_second(watch):
    file = watch("30\n")
    assert file.run("0\n", 1) == [0] * 4
    assert file.run("40\n", 1.5) == [0, 0, 0, 0, 40, 40]
    assert file.fault is None


def test_number_that_begins_like_the_last_one_is_an_ordinary_change(watch):
    file = watch("50")
    assert (file.run("0", 0.25), file.run("5")[-1], file.fault) == ([0], 5, None)


def test_ceiling_caps_the_file(watch):
    file = watch("30", 20_000)
    assert (file.run()[0], file.run("10")[0]) == (20, 10)


@pytest.mark.parametrize(
    "text", ["", "lots", "nan", "inf", "-1", "1e30", "50 60", "7400 W", "\0\0"]
)
def test_nonsense_keeps_the_capacity_and_says_why(watch, text):
    with pytest.raises(InputError, match=r"capacity\.txt"):
        watch(text)
    file = watch("30")
    assert set(file.run(text)) == {30}
    assert "capacity.txt" in file.fault
    assert (file.run("40")[-1], file.fault) == (40, None)


@pytest.mark.parametrize(
    "replace",
    [lambda path: None, os.mkdir, os.mkfifo, lambda path: path.write_text(" " * MAX_BYTES + "90")],
)
def test_deleted_file_or_another_thing_in_its_place_keeps_the_capacity(watch, replace):
    file = watch("30")
    file.run("90", 0.5)
    file.path.unlink()
    replace(file.path)
    assert set(file.run()) == {30}
    assert "capacity.txt" in file.fault


def test_rewrite_with_the_same_size_and_time_is_noticed(watch):
    file = watch("30")
    before = file.path.stat()
    file.path.write_text("10")
    os.utime(file.path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert file.run()[0] == 10


@pytest.mark.parametrize("table", TABLES)
def test_rewrite_that_dies_at_any_byte_never_raises(watch, table):
    for length in range(len(table)):
        assert max(watch(table).run(table[:length])) <= 10, table[:length]


@pytest.mark.parametrize("table", TABLES)
def test_new_table_written_slowly_never_raises(watch, table):
    file = watch("10\n")
    for length in range(len(table) + 1):
        assert max(file.run(table[:length], 0.5)) <= 10
    assert (file.run()[-1], file.fault) == (10, None)


@pytest.mark.parametrize("rest", ["time,kW\n00:00Z,60\n09:00Z,55", "2030", "08"])
def test_new_table_cut_inside_a_row_never_raises(watch, rest):
    file = watch(TABLES[0])
    assert max(file.run(rest)) <= 10
    assert "cut short" in file.fault


def test_end_line_confirms_that_last_rows_were_deleted_on_purpose(watch):
    file = watch(TABLES[0])
    assert file.run("time,kW\n00:00Z,50\n")[-1] == 10
    assert "'# end'" in file.fault
    assert file.run("time,kW\n00:00Z,50\n# end\n")[-1] == 50


def test_table_once_closed_by_an_end_line_is_incomplete_without_it(watch):
    file = watch(TABLES[0] + "# end\n")
    assert max(file.run("time,kW\n00:00Z,60\n01:00Z,60\n02:00Z,60\n")) == 10


def test_numbers_written_faster_than_they_settle_still_raise(watch):
    file = watch("5")
    powers_kw = [kw for step in range(12) for kw in file.run(f"{20 + step % 3}", 0.25)]
    assert powers_kw == [5] * 4 + [20] * 8


def test_table_lowers_and_raises_on_time_but_only_lowers_while_the_file_is_bad(watch):
    table = "00:00Z,50\n12:00:01Z,10\n12:00:02Z,50\n"
    assert watch(table).run() == [50] * 4 + [10] * 4 + [50] * 4
    assert watch(table).run("lots") == [50] * 4 + [10] * 8


def test_table_that_has_not_begun_gives_nothing_until_it_does(watch):
    file = watch("2030-06-14T12:00:01Z,50\n")
    assert file.run(seconds=1) == [0] * 4
    assert "first row" in file.fault
    assert (file.run()[0], file.fault) == (50, None)


def test_times_with_no_offset_are_the_machines_local_time(watch, machine_in_berlin):
    assert watch("11:30,1\n13:30,2\n14:30,3\n").run()[0] == 2
    assert watch("2030-06-14 11:30,1\n2030-06-14 13:30,2\n2030-06-14 14:30,3\n").run()[0] == 2


def test_of_several_files_the_lowest_holds(tmp_path):
    paths = (tmp_path / "grid.txt", tmp_path / "tariff.txt")
    paths[0].write_text("10\n")
    paths[1].write_text("30\n")
    with open_limits(LimitSettings(capacity_files=paths), ONE_TOTAL, None) as source:
        assert source.read(0).limits == {CAPACITY: 10_000}
        paths[1].write_text("4\n")
        assert source.read(1).limits == {CAPACITY: 4000}
