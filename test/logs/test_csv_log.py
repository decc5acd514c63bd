import re

import numpy as np
import pytest
from recordings import write_yaml

from cbmpc_ros.errors import InputError
from cbmpc_ros.fitting.column_maps import own_names, read_map
from cbmpc_ros.logs.csv_log import read_csv
from cbmpc_ros.logs.csv_numbers import parse_number
from cbmpc_ros.logs.units import known_unit

CLEAN = "t,level,note,valve\n0.0,1.5,a,-0.25\n0.5,1234.5,b,0.125\n1.0,2e-3,c,3\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def edited(change):
    return "".join(",".join(change(line.split(","))) + "\n" for line in CLEAN.splitlines())


@pytest.fixture
def table(tmp_path, tank_rules):
    def read(content, **keys):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        columns = keys and read_map(str(write_yaml(tmp_path / "map.yaml", keys)), tank_rules)
        return read_csv(path, [columns or own_names(tank_rules)])[0]

    return read


EXPORTS = {
    "clean": CLEAN,
    "semicolons and decimal commas": GERMAN,
    "Excel's sep line": "sep=;\n" + GERMAN,
    "grouped thousands": GERMAN.replace("1234,5", "1.234,5"),
    "quoted decimal commas": edited(lambda cells: [f'"{c.replace(".", ",")}"' for c in cells]),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned with spaces": CLEAN.replace(",", "   "),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "a code page in another column": CLEAN.replace(",a,", ",ä,").encode("cp1252"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "a title that names a column": "Tank level, 3 May\n\n" + CLEAN,
    "a row of units": CLEAN.replace("valve\n", "valve\ns,m,,m^3/s\n"),
    "milliseconds": "t,level,valve\nms,m,1\n0,1.5,-.25\n500,1234.5,.125\n1e3,2e-3,3\n",
    "units, and a line on processing": CLEAN.replace("valve\n", "valve\n[s],[m],,\n,Avg,,Smp\n"),
    "units in the names": CLEAN.replace("t,level", "Time (s), Level [m]", 1),
    "units in names between spaces": CLEAN.replace(",", " ").replace(
        "t level", "# t (s) level (m)"
    ),
    "a temperature beside the time": CLEAN.replace("t,level,note", "Time,level,T (°C)"),
    "lists of one": CLEAN.replace("1.5", "[1.5]").replace("0.125", "array([0.125])"),
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "a comment": CLEAN.replace("0.5,", "# refilled\n0.5,", 1),
    "upper case": CLEAN.upper(),
    "another order": edited(lambda cells: cells[::-1]),
    "padded cells": edited(lambda cells: [f" {cell} " for cell in cells]),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "a cut-off last line": CLEAN + "1.5,7",
    "zeros after a power cut": CLEAN + "\0" * 50,
    "no last line end": CLEAN.rstrip(),
    "the header again": CLEAN.replace("1.0,", "t,level,note,valve\n1.0,"),
    "newest first": "\n".join([CLEAN.splitlines()[0], *CLEAN.splitlines()[:0:-1]]),
    "dates": re.sub(r"(?m)^(\d)", r"2025-01-31T12:00:0\1", CLEAN),
}


@pytest.mark.parametrize("content", EXPORTS.values(), ids=EXPORTS)
def test_an_export_gives_the_numbers_of_the_clean_file(table, content):
    columns = table(content).columns
    np.testing.assert_array_equal(columns["level"], [[0, 0.5, 1], [1.5, 1234.5, 0.002]])
    np.testing.assert_array_equal(columns["valve"][1], [-0.25, 0.125, 3])


FAULTS = {
    "is empty": "\n",
    "no line is a header": "Dear colleague,\nthe log follows.\n",
    "has no header line: line 1 is data": "1,2,3\n4,5,6\n",
    r"line 1, separated by commas\) has none of level.* 'Time \(s\)', 'Level x'.*--columns": (
        "Time (s), Level x, Pump\n0,1,2\n1,2,3\n"
    ),
    r"line 2: 'level' .* as in `level\[0\]`": CLEAN.replace("1.5", '"[1.5, 2]"'),
    "line 2: 'level' .* negative": CLEAN.replace("1.5", "(1.5)"),
    "line 2: 't' is '12:30.5'": CLEAN.replace("0.0,", "12:30.5,"),
    "line 2: 't' is '2025-02-30'": CLEAN.replace("0.0,", "2025-02-30,"),
    "no data below": "t,level,valve\n",
    "no time column": CLEAN.replace("t,", "when,", 1),
    "2 columns are called 'level'": CLEAN.replace("note", "level"),
    "line 3: 'level' is 'high'": CLEAN.replace("1234.5", "high"),
    "line 3: .* thousands separator": GERMAN.replace("1234,5", "1.234"),
    "line 2: there are 7 cells.* semicolons": CLEAN.replace(".", ","),
    "line 3: there are 2 cells": CLEAN.replace(",b,0.125", ""),
    "quote is never closed": CLEAN.replace(",b,", ',"b,'),
    "line 2: 't' is '01/02/2024 10:00'": CLEAN.replace("0.0,", "01/02/2024 10:00,"),
    "rounded": "t,level,valve\n" + "1.77E+09,1,2\n" * 9,
    "Sort the rows": "t,level,valve\n" + "".join(f"{t},1,2\n" for t in (3, 1, 4, 2, 6, 5)),
}


@pytest.mark.parametrize(("message", "content"), FAULTS.items(), ids=FAULTS)
def test_a_faulty_file_is_refused_with_its_cause(table, message, content):
    with pytest.raises(InputError, match=f"log.csv.*{message}"):
        table(content)


@pytest.mark.parametrize("cell", ["", "NaN", "inf", "n/a", "#DIV/0!"])
def test_a_cell_without_a_number_is_left_out_and_reported(table, cell):
    read = table(CLEAN.replace("1234.5", cell))
    assert np.isfinite(read.columns["level"][1]).tolist() == [True, False, True]
    assert "'level' on line 3" in read.account.notes[0]
    assert "'t' on line 3" in table(CLEAN.replace("0.5,", f"{cell},", 1)).account.notes[0]


def test_a_last_line_that_is_or_may_be_cut_off_is_reported(table):
    assert table(CLEAN).account.notes == []
    assert "line 5, the last, which is cut off" in table(CLEAN + "1.5,7").account.notes[0]
    assert "may be cut off" in table(CLEAN + "1.5,7,d,0.1").account.notes[0]


def test_a_clock_that_restarts_leaves_a_gap_and_keeps_the_order(table):
    read = table("t,level,valve\n" + "".join(f"{k % 10},{k},0\n" for k in range(20)))
    times, values = read.columns["level"]
    np.testing.assert_array_equal(values, np.arange(20))
    assert np.flatnonzero(np.diff(times) != 1).tolist() == [9]
    assert times[10] > times[9] + 2


def test_a_file_of_many_chunks_keeps_its_decimal_mark_and_line_numbers(table):
    lines = [f"{k};{k},5;0,25\n" for k in range(5000)]
    read = table("t;level;valve\n" + "".join(lines))
    np.testing.assert_array_equal(read.columns["level"][1], np.arange(5000) + 0.5)
    with pytest.raises(InputError, match="line 5002"):
        table("t;level;valve\n" + "".join(lines) + "5000;1.500;0\n")


def test_any_number_survives_either_spelling():
    rng = np.random.default_rng(0)
    for value in (rng.normal(size=200) * 10.0 ** rng.integers(-3, 9, 200)).round(4):
        english = f"{value:,.4f}"
        assert parse_number(english, ".") == value
        assert parse_number(english.translate({44: 46, 46: 44}), ",") == value


# Each is the last minute of 2024 and 90 s later, but for the dates alone and the leap second.
TIMES = [
    ("2024-12-31T23:59", "2025-01-01T00:00:30", 90),
    ("2024-12-31 23:59:00Z", "2025-01-01T01:00:30+01", 90),
    ("2024-12-31T18:29:00-0530", "2025-01-01 00:00:30.000000000 UTC", 90),
    ("20241231T235900Z", "20250101T0000.5", 90),
    ("2024-366T23:59", "2025-W01-3T00:00:30", 90),
    ('"2024-12-31T23:59:00,0"', "2024-12-31T24:00:30", 90),
    ("23:59", "00:00:30", 90),
    ("PT23H59M", "P1DT30S", 90),
    ("2024-02-28", "2024-03-01", 2 * 86400),
    ("2016-12-31T23:59:59.5Z", "2016-12-31T23:59:60.25Z", 0.75),
]


@pytest.mark.parametrize(("first", "second", "seconds"), TIMES)
def test_every_form_of_iso_8601_gives_its_seconds(table, first, second, seconds):
    content = f"t,level,valve\n{first},1,2\n{second},1,2\n"
    for time in ("t", {"column": "t", "unit": "ms"}):
        read = table(content, time=time, columns={"level": "level"})
        np.testing.assert_allclose(read.columns["level"][0], [0, seconds])


@pytest.mark.parametrize(
    "form", ['"[9, {}]"', "[9, {}, 9]", "[9. {}]", '"(9, {})"', "\"array('d', [9, {}])\"", "[9;{}]"]
)
def test_an_entry_of_a_list_in_a_cell_is_a_column(table, form):
    content = "t,p,c\n" + "".join(f"{k},{form.format(k / 4)},[2]\n" for k in range(3))
    read = table(content, columns={"level": "p[1]", "valve": "c[0]"}).columns
    np.testing.assert_array_equal([read["p[1]"][1], read["c[0]"][1]], [[0, 0.25, 0.5], [2, 2, 2]])


@pytest.mark.parametrize("above", ["", "0,1,2\n", "# by the logger\n"])
def test_without_names_a_map_gives_positions_and_the_first_row_is_data(table, above):
    read = table(above + "1,0,2\n2,1,\n0,2,1\n", time=1, columns={"level": 0, "valve": 2})
    np.testing.assert_array_equal(read.columns["0"], [[0, 1, 2], [1, 2, 0]])
    read = table("0,5,2\n1,6,\n2,7,1\n", time=0, columns={"level": 1, "valve": 2})
    np.testing.assert_array_equal(read.columns["1"], [[0, 1, 2], [5, 6, 7]])


def test_every_row_is_used_or_dropped_for_a_reason(table):
    account = table(CLEAN + ",1,d,1\n1.0,3,e,3\n2.0,,f,\n2.5,7").account
    assert (account.read["rows"], account.used("rows")) == (7, 3)
    assert list(account.dropped["rows"].values()) == [1, 1, 1, 1]


def test_a_time_in_a_unit_that_is_not_known_draws_a_warning(table):
    (warning,) = table(CLEAN.replace("valve\n", "valve\nticks,V,,A\n")).account.concerns
    assert warning.kind == "units" and "'ticks'" in warning.message


@pytest.mark.parametrize(
    ("other", "pace", "warned"),
    [
        ("sim_time", 0.7, True),
        ("sim_time_s", 0.7, True),
        ("gazebo_time", 1.5, True),
        ("timestamp", 1e6, False),
        ("total_solve_time", 0.7, False),
    ],
)
def test_a_second_clock_at_another_pace_draws_a_warning_until_one_is_chosen(
    table, other, pace, warned
):
    content = f"time,{other},level\n" + "".join(f"{k},{pace * k},1\n" for k in range(20))
    assert [c.kind for c in table(content).account.concerns] == ["clock"] * warned
    assert not table(content, time=other, columns={"level": "level"}).account.concerns


@pytest.mark.parametrize(
    "head",
    [
        "t,level,valve\nminutes since start,height in feet,opening",
        "t,level,valve\nMinuten,ft.,V",
        "min,ft,V\nt,level,valve",
        "t [min],level [ft],valve\ndouble,double,double",
    ],
)
def test_units_are_found_in_phrases_above_the_names_and_past_a_row_of_types(table, head):
    read = table(head + "\n" + "".join(f"{k},1.5,2\n" for k in range(12)))
    assert read.columns["level"][0][-1] == 660 and known_unit(read.units["level"]) == "ft"


@pytest.mark.parametrize(
    ("name", "clock", "kinds"),
    [
        ("sim_time", lambda k: min(k, 500 + (k - 500) / 2), ["clock"]),
        ("header.stamp.sec", lambda k: int(0.07 * k), ["clock"]),
        ("header.stamp.sec", lambda k: int(0.1 * k), []),
        ("robot_id", lambda k: k % 2, ["instances"]),
        ("run_id", lambda k: k // 50, []),
    ],
)
def test_a_late_or_coarse_second_clock_and_interleaved_systems_are_warned_of(
    table, name, clock, kinds
):
    scale = 0.1 if name == "sim_time" else 1
    rows = "".join(f"{k / 10},{scale * clock(k)},1.5,2\n" for k in range(1000))
    assert [c.kind for c in table(f"t,{name},level,valve\n{rows}").account.concerns] == kinds
