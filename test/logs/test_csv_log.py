import re

import numpy as np
import pytest

from cbmpc_ros.errors import InputError
from cbmpc_ros.fitting.column_maps import own_names
from cbmpc_ros.logs.csv_log import read_csv
from cbmpc_ros.logs.csv_numbers import parse_number

CLEAN = "t,level,note,valve\n0.0,1.5,a,-0.25\n0.5,1234.5,b,0.125\n1.0,2e-3,c,3\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def edited(change):
    return "".join(",".join(change(line.split(","))) + "\n" for line in CLEAN.splitlines())


@pytest.fixture
def table(tmp_path, tank_rules):
    def read(content):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_csv(path, [own_names(tank_rules)])[0]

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
    "no line is a header": "1,2,3\n4,5,6\n",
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
    "spreadsheet": b"PK\x03\x04rest",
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
