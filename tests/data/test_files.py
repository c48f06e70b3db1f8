import datetime
import io
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from isindy_jax._data.files import read, reading
from isindy_jax._data.files.options import ReadOptions

ROOT = Path(__file__).parents[2]
MEASURED = ROOT.parent / "shared" / "data"

CLEAN = "t,x,y\n0,1.5,-2\n1,1250.25,3\n2,4,0.5\n3,5,6\n"
T = [0, 1, 2, 3]
Y = [[1.5, -2], [1250.25, 3], [4, 0.5], [5, 6]]
BODY = CLEAN.partition("\n")[2]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def table(content, **options):
    data = content.encode() if isinstance(content, str) else content
    return reading.read_table(io.BytesIO(data), ReadOptions(**options))


def with_column(name, cells, separator=",", first=False):
    lines = CLEAN.replace(",", separator).splitlines()
    pairs = zip(lines, [name, *cells], strict=True)
    return "\n".join(separator.join(pair[::-1] if first else pair) for pair in pairs)


def timed(*cells, name="when"):
    return f"{name};x\n" + "".join(f"{cell};{i * i}.5\n" for i, cell in enumerate(cells))


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def npz(**arrays):
    np.savez(buffer := io.BytesIO(), **arrays)
    return buffer.getvalue()


ROWS = [["t", "x", "y"], *([t, *y] for t, y in zip(T, Y, strict=True))]
SAME_TABLE = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "padding tabs": CLEAN.replace("0,1.5", "0,,1.5").replace(",", "\t"),
    "aligned": "  " + CLEAN.replace(",", "   ").replace("\n", "\n  "),
    "spaces after commas": CLEAN.replace(",", ", "),
    "markdown": "|t|x|y|\n|---|---|---|\n"
    + BODY.replace(",", "|").replace("\n", "|\n|").join("||")[:-2],
    "decimal commas": EUROPEAN,
    "decimal commas and spaces": EUROPEAN.replace(";", " "),
    "thousands points": EUROPEAN.replace("1250", "1.250"),
    "thousands spaces": EUROPEAN.replace("1250", "1\u00a0250"),
    "thousands commas": CLEAN.replace("1250.25", '"1,250.25"'),
    "typographic minus": CLEAN.replace("-", "−"),
    "fortran": CLEAN.replace("1.5", "0.15D+01"),
    "excel hint": "sep=;\n" + EUROPEAN,
    "comments": '# a 5" dish, 2 of 3\n' + CLEAN.replace("\n2", "\n# paused\n2"),
    "header in a comment": "# Trial 5\n# t x y\n" + BODY.replace(",", " "),
    "title": "Trial 5,,\n\n" + CLEAN,
    "metadata": "Operator,Someone\nRate,100\n2024-01-01\n" + CLEAN,
    "group names": "when,left,right\n" + CLEAN,
    "units": "t,x,y\ns,mg/dL,wombats\n" + BODY,
    "units with a one": "t,x,y\ns,1,1\n" + BODY,
    "units in the header": "t [s]  x (m/s)  y (V)\n" + BODY.replace(",", " "),
    "empty rows": CLEAN.replace("\n2", "\n,,\n \n2") + ",,\n",
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "totals": CLEAN + "Total,1260.75,7.5\nEnd of export\n",
    "repeated header": CLEAN.replace("\n2", "\nt,x,y\n2"),
    "out of order": "t,x,y\n" + "".join(BODY.splitlines(True)[i] for i in (2, 0, 3, 1)),
    "a row twice": CLEAN + "3,5,6\n",
    "a row per channel": CLEAN.replace("3,5,6", "3,5,\n3,,6"),
    "time last": "x,y,Time\n" + "".join(f"{x},{y},{t}\n" for t, x, y in ROWS[1:]),
    "text column": with_column("site", ["tank 100000"] * 4),
    "text column between tabs": with_column("tank no", ["tank 3"] * 4, "\t"),
    "pandas index": with_column("", "0123", first=True),
    "another time": with_column("Year", ["2020"] * 4, first=True),
    "xlsx": workbook(notes=[["Read me"]], data=[["Title"], [], *ROWS]),
    "npz": npz(t=T, x=np.array(Y)[:, 0], y=np.array(Y)[:, 1], seed=3),
    "npz matrix": npz(t=T, data=np.array(Y).T, names=["x", "y"]),
}


@pytest.mark.parametrize("name", SAME_TABLE)
def test_every_spelling_gives_the_clean_table(name):
    result = table(SAME_TABLE[name])
    (run,) = result.runs
    assert result.states == ("x", "y")
    assert_array_equal(run.t, T)
    assert_array_equal(run.y, Y)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("t,x\n", {}, "no rows of numbers"),
        (CLEAN.replace("1.5", "about 1.5"), {}, "line 2, column 'x': 'about 1.5'"),
        (BODY.replace("1.5", "about 1.5"), {}, "line 1, column 2: 'about 1.5'"),
        (CLEAN.replace("1.5", "10²"), {}, "'10²' is not a number"),
        (CLEAN.replace("1.5", "1_5"), {}, "'1_5' is not a number"),
        (CLEAN.replace("1.5", "inf"), {}, "line 2.*infinite"),
        (CLEAN.replace("1.5", "1,5"), {}, "line 2 has 4 cells"),
        (CLEAN.replace("1.5", '"1.5'), {}, "line 2.*never closed"),
        ("t,x\n0,1 mg\n1,2 mg\n2,3 mg\n", {}, "'1 mg' is not a number"),
        (CLEAN.replace("2,4,", "2,,").replace(",", " "), {}, "line 4 has 2 cells"),
        (EUROPEAN.replace("1250,25", "1250.25"), {}, "line 3.*decimal mark"),
        ("t;x\n0;1,234\n1;2,345\n2;3,456\n", {}, "--decimal"),
        ("t;x\n0;987\n1;1.234\n2;3.456\n", {}, "--decimal"),
        ("a,b\n3,1\n1,7\n8,2\n2,5\n", {}, "--time"),
        ("x\n1\n2\n3\n", {}, "--dt"),
        ("time,x,y\nnoon,1,2\nlater,2,3\nnight,3,5\n", {}, "column 'time': 'noon'"),
        (timed("01/02/2024", "01/03/2024", "01/04/2024"), {}, "--date-format"),
        (timed("2024-02-28", "2024-02-30", "2024-03-01"), {}, "line 3"),
        (timed("20240130", "20240131", "20240201", name="date"), {}, "%Y%m%d"),
        (timed("2024-01-01 10:00Z", "2024-01-01 11:00"), {}, "time zone"),
        ("Time,a,Time,b\n0,1,0.5,2\n1,2,1.5,3\n", {}, "columns 1 and 3 hold different times"),
        ("t1,a,t2,b\n0,1,0.5,2\n1,2,1.5,3\n2,4,3,5\n", {}, "different times"),
        (CLEAN.replace("y", "x"), {}, "two columns are named 'x'"),
        (CLEAN, {"states": ["z"]}, "no column 'z'.*t, x, y"),
        (CLEAN, {"states": ["x"], "inputs": ["X"]}, "given twice"),
        (CLEAN, {"encoding": "klingon"}, "not a known encoding"),
        (with_column("site", "abcd"), {"states": ["site"]}, "holds text"),
        (with_column("run", "1234"), {}, "nearly every row"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), {}, "xls"),
        (np.random.default_rng(0).bytes(999), {}, "not text"),
        (workbook(a=ROWS)[:-99], {}, "damaged"),
        (workbook(a=ROWS, b=ROWS), {}, "--sheet"),
        (npz(t=T, y=np.array([None] * 4)), {}, "Python objects"),
        (npz(t=T, y=np.ones(4, complex)), {}, "real numbers"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_what_is_ambiguous_or_broken_is_refused_by_cause(content, options, message):
    with pytest.raises(ValueError, match=message):
        table(content, **options)


@pytest.mark.parametrize(
    ("content", "options", "expected", "unit"),
    [
        (timed("2024-02-28", "2024-02-29", "2024-03-02"), {}, [0, 1, 3], "days"),
        (timed("2024-02-28", "2024-02-29"), {"time_unit": "hours"}, [0, 24], "hours"),
        (timed("31/01/2024", "01/02/2024", "03/02/2024"), {}, [0, 1, 3], "days"),
        (timed("1/31/2024 11:30 PM", "2/1/2024 12:30 AM"), {}, [0, 1], "hours"),
        (timed("01.02.2024", "01.03.2024"), {}, [0, 29], "days"),
        (timed("31 Jan 2024", "2 Feb 2024"), {}, [0, 2], "days"),
        (timed("01/02/2024", "01/03/2024"), {"date_format": "%m/%d/%Y"}, [0, 1], "days"),
        (timed("20240131", "20240201", name="date"), {"date_format": "%Y%m%d"}, [0, 1], "days"),
        (timed("2024-03-31T01:30+01:00", "2024-03-31T03:30+02:00"), {}, [0, 1], "hours"),
        (timed("23:59:58", "23:59:59,5", "00:00:01"), {}, [0, 1.5, 3], "seconds"),
        (timed("00:59.5", "01:00.0"), {}, [0, 0.5], "seconds"),
        (timed("9:50", "10:05"), {}, [0, 15], "minutes"),
        (timed("9:50", "10:05"), {"date_format": "%M:%S"}, [0, 15], "seconds"),
        ("Date,Time,x\n2024-01-01,23:00:00,1\n2024-01-02,01:00:00,2\n", {}, [0, 2], "hours"),
        ("x\n5\n3\n4\n", {"dt": 0.5}, [0, 0.5, 1], ""),
        ("T,hour\n20,0\n21,2\n22,5\n", {}, [0, 2, 5], "hours"),
        ("t,date\n20,2024-01-01\n9,2024-01-02\n22,2024-01-03\n", {}, [0, 1, 2], "days"),
        ("x,t_ms\n20,0\n21,2\n22,5\n", {}, [0, 2, 5], "milliseconds"),
        (
            workbook(a=[["when", "x"], *([datetime.time(9, m), m] for m in (0, 2))]),
            {},
            [0, 2],
            "minutes",
        ),
        (npz(t=np.array(["2024-01-01", "2024-01-03"], "M8[D]"), x=[1, 2]), {}, [0, 2], "days"),
    ],
    ids=lambda value: "",
)
def test_times_and_their_unit(content, options, expected, unit):
    result = table(content, **options)
    assert_allclose(result.runs[0].t, expected)
    assert result.time_unit == unit


@pytest.mark.parametrize("mark", ["", "NA", "n/a", "NaN", "null", "-", "#N/A", "#DIV/0!"])
def test_missing_values(mark):
    result = table(f"x,t\n{mark},0\n2,1\n{mark},2\n4,3\n")
    assert_array_equal(result.runs[0].y[:, 0], [np.nan, 2, np.nan, 4])
    assert "Missing values: 2 in x." in result.remarks.notes


def test_a_sentinel_is_pointed_out_and_can_be_declared():
    content = "t,x\n0,1\n1,-999.0\n2,3\n"
    assert "--missing=-999" in table(content).remarks.warnings[0]
    assert_array_equal(table(content, missing=["-999"]).runs[0].y[:, 0], [1, np.nan, 3])


def test_numbers_are_never_skipped_without_a_warning():
    assert "'z'" in table(with_column("z", ["1", "low", "low", "low"])).remarks.warnings[0]
    assert "lines 1, 2" in table("a,b,c\n1,2,3\n" + CLEAN).remarks.warnings[0]


def test_a_code_page_is_never_guessed_in_silence():
    content = CLEAN.replace("x", "заяц").encode("cp1251")
    assert "--encoding" in table(content).remarks.warnings[0]
    assert table(content, encoding="cp1251").states == ("заяц", "y")
    assert table(CLEAN.replace("x", "lièvre").encode("cp1252")).states == ("lièvre", "y")


def test_columns_without_names():
    result = table(BODY, inputs=["2"])
    assert (result.time, result.states, result.inputs) == ("column 1", ("x0",), ("u0",))
    assert_array_equal(np.hstack([result.runs[0].inputs, result.runs[0].y]), Y)
    assert table("t,1,2\n" + BODY).states == ("1", "2")


@pytest.mark.parametrize("times", [(0, 1, 0, 1), (0, 1, 2, 3)])
def test_a_run_column_is_never_a_state(times):
    rows = "".join(f"{run},{t},{x}\n" for run, t, x in zip("1122", times, "5678", strict=True))
    result = table("Run,t,x\n" + rows)
    assert (result.run, result.states) == ("Run", ("x",))
    assert [run.y[:, 0].tolist() for run in result.runs] == [[5, 6], [7, 8]]


def test_read_gives_a_frame_and_speaks_of_arguments(tmp_path, monkeypatch):
    path = tmp_path / "data.csv"
    path.write_text("dish,t (s),x (m),y\na,0,1,2\na,1,3,4\nb,0,5,6\nb,2,7,8\n")
    with pytest.raises(ValueError, match="Give run='dish'"):
        read(path)
    frame = read(path, run="DISH", states="X")
    assert frame.index.names == ["dish", "t"]
    assert frame.loc["b"]["x"].to_dict() == {0: 5, 2: 7}
    assert (frame.attrs["time_unit"], frame.attrs["units"]) == ("seconds", {"x": "m"})

    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(CLEAN.encode("utf-16"))))
    assert_array_equal(read("-"), Y)


def test_a_huge_file_is_refused_before_it_is_read(tmp_path):
    with (path := tmp_path / "huge.csv").open("wb") as file:
        file.truncate(reading.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="limit"):
        read(path)


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=3, max_size=9),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), (" ", "."), (" ", ","), ("|", ".")]),
)
def test_any_float_is_read_exactly(values, style):
    separator, mark = style
    lines = [f"{i}{separator}{value:.17e}".replace(".", mark) for i, value in enumerate(values)]
    assert_array_equal(table("\n".join([f"t{separator}x", *lines])).runs[0].y[:, 0], values)


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(st.integers(0, len(CLEAN)), st.integers(0, 9), st.text(',;\t\n "#:.-0t', max_size=5))
def test_a_damaged_file_gives_times_in_order_or_a_message_of_ours(start, length, inserted):
    try:
        result = table(CLEAN[:start] + inserted + CLEAN[start + length :])
    except ValueError as error:
        assert str(error).endswith(".")
    else:
        assert result.runs
        assert all((np.diff(run.t) >= 0).all() for run in result.runs)


def test_the_example():
    frame = read(ROOT / "examples" / "yeast.csv")
    assert list(frame.columns) == ["yeast"]
    assert (frame["yeast"][0], frame["yeast"][18]) == (9.6, 661.8)


@pytest.mark.skipif(not MEASURED.exists(), reason="needs the measured data")
def test_measured_files_need_no_options():
    pelts = read(MEASURED / "lynx-hare.csv")
    assert pelts.loc[1901].to_dict() == {"Lynx": 6.1, "Hare": 47.2}
    swings = read(MEASURED / "pendulum.csv")
    assert list(swings.columns) == ["theta"]
    assert swings.groupby("run").size().tolist() == [917] * 3


@pytest.mark.parametrize(
    ("heading", "unit"),
    [("Time (s)", "seconds"), ("t_min", "minutes"), ("t [ms]", "milliseconds"), ("hr", "hours")],
)
def test_a_unit_of_time_has_one_spelling(heading, unit):
    assert table(timed(0, 1, 2, name=heading)).time_unit == unit


def test_labels_that_change_only_across_gaps_are_pointed_out():
    def warnings(labels):
        rows = zip([0, 1, 2, 100, 101, 102], labels, strict=True)
        content = "t,x,flask\n" + "".join(f"{t},{t % 7}.5,{label}\n" for t, label in rows)
        return table(content).remarks.warnings

    assert "--run flask" in warnings("aaabbb")[0]
    assert warnings("aabbbb") == warnings("aaaaaa") == []
