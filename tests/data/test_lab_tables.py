"""Long tables, chosen rows, runs, replicates and row names, and the advice that leads to them."""

import io
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import isindy_jax as ij
from isindy_jax._data.files.options import ReadOptions
from isindy_jax._data.files.reading import read_table
from isindy_jax._data.runs import read_runs

MEASURED = Path(__file__).parents[3] / "shared" / "data"
NAN = np.nan
T = np.arange(10.0)
LONG = "name,t,value\na,0,1\na,1,2\na,3,4\nb,0,5\nb,2,6\nb,3,7\n"
PLATE = "strain,dose,t,od\n" + "".join(
    f"{strain},{dose},{t},{od + t / 8}\n"
    for od, (strain, dose) in enumerate([("D", "0.0"), ("D", "0.50"), ("R", "0.0"), ("R", "0.50")])
    for t in range(4)
)


def source(content):
    if isinstance(content, pd.DataFrame):
        content = content.to_csv(index=False)
    return io.BytesIO(content.encode()) if isinstance(content, str) else content


def table(content, **options):
    return read_table(source(content), ReadOptions(**options))


def read(content, **options):
    return ij.read(source(content), **options)


def following_advice(content, **options):
    """The table, read with the options that its refusal gives first."""
    with pytest.raises(ValueError, match=r"[Gg]ive --") as error:
        table(content, **options)
    advice = re.search(r"[Gg]ive (--.*?) to ", str(error.value))[1]
    words = shlex.split(advice)
    options |= {flag[2:]: [value] for flag, value in zip(words[::2], words[1::2], strict=True)}
    return advice, table(content, **options)


def decays(amplitudes, labels=None, name="label", jitter=0.0, seed=0):
    rng = np.random.default_rng(seed)
    parts = []
    for i, amplitude in enumerate(amplitudes):
        t = T + jitter * rng.random(len(T))
        y = amplitude * np.exp(-0.2 * t) + 0.01 * rng.standard_normal(len(T))
        parts.append(pd.DataFrame(({name: labels[i]} if labels else {}) | {"t": t, "y": y}))
    return pd.concat(parts, ignore_index=True)


ORDERS = {
    "in blocks": lambda frame: frame,
    "by time": lambda frame: frame.sort_values("t", kind="stable"),
    "newest first": lambda frame: frame[::-1],
    "shuffled": lambda frame: frame.sample(frac=1, random_state=1),
}


@pytest.mark.parametrize("long", [("name", "value"), "name,value", ["NAME", 3]])
def test_a_long_table_gives_channels_with_their_own_times(long):
    frame = read(LONG, long=long)
    assert list(frame.columns) == ["a", "b"]
    assert_array_equal(frame.reset_index(), [[0, 1, 5], [1, 2, NAN], [2, NAN, 6], [3, 4, 7]])


@pytest.mark.parametrize(
    ("slip", "warned"), [("HARE", True), ("hare.", True), ("", True), ("ｈａｒｅ", False)]
)
def test_a_slip_in_a_name_makes_no_new_channel(slip, warned):
    frame = decays([1, 2], ["hare", "lynx"])
    frame.loc[3, "label"] = slip
    result = table(frame, long=["label,y"])
    assert (result.states, bool(result.remarks.warnings)) == (("hare", "lynx"), warned)
    assert table(decays([1, 2], ["Co", "CO"]), long=["label,y"]).states == ("Co", "CO")


def test_channels_may_be_states_or_inputs_or_left_out():
    result = table(LONG, long=["name,value"], inputs=["a"])
    assert (result.states, result.inputs) == (("b",), ("a",))
    assert read(LONG, long="name,value", states="b")["b"].to_dict() == {0: 5, 2: 6, 3: 7}
    assert_array_equal(read(LONG, long="name,value", dt=2).reset_index()["t"], [0, 2, 4])


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(st.integers(1, 3), st.integers(1, 3), st.integers(1, 3), st.booleans())
def test_melting_a_table_loses_nothing(runs, channels, replicates, by_time):
    t = np.repeat(T, replicates)
    names = list("xyz"[:channels])
    values = np.random.default_rng(0).normal(100 * t[:, None], size=(runs, len(t), channels))
    wide = pd.DataFrame(values.reshape(-1, channels), columns=names)
    wide = wide.assign(dose=np.repeat(np.arange(runs) / 2, len(t)), t=np.tile(t, runs), site="A")
    long = pd.concat([wide, wide.assign(site="B")]).melt(["site", "dose", "t"])
    long = long.sort_values("t", kind="stable") if by_time else long
    options = {"run": ["dose"], "inputs": ["dose"], "where": ["site=A"]}
    result = table(long, long=["variable,value"], **options)
    assert result.states == tuple(names)
    assert_array_equal([run.t for run in result.runs], [t] * runs)
    assert_array_equal([run.y for run in result.runs], values)
    assert_array_equal(np.concatenate([run.inputs[:, 0] for run in result.runs]), wide["dose"])


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("jitter", [0, 0.5])
@pytest.mark.parametrize(
    ("name", "labels", "expected", "runs", "states"),
    [
        ("analyte", "ABC", "--long analyte,y", 1, 3),
        ("Stoff", "ABC", "--long Stoff,y", 1, 3),
        ("flask no", "abc", "--run 'flask no'", 3, 1),
    ],
)
def test_advice_never_pools_series(name, labels, expected, runs, states, jitter, order):
    advice, result = following_advice(ORDERS[order](decays([1, 2, 4], labels, name, jitter)))
    assert (advice, len(result.runs), len(result.states)) == (expected, runs, states)
    assert not result.remarks.warnings


@pytest.mark.parametrize("order", ORDERS)
def test_concentrations_are_neither_replicates_nor_states(order):
    frame = ORDERS[order](decays([1, 1.02, 1.04], [0, 0.5, 5], "conc"))
    advice, result = following_advice(frame)
    assert (advice, result.states) == ("--run conc", ("y",))
    with pytest.raises(ValueError, match="--run conc"):
        table(frame, inputs=["conc"])


def test_advice_names_every_label_and_no_remark():
    assert following_advice(PLATE)[0] == "--run strain,dose"
    frame = pd.concat(decays([1, 2], "AB", "compound").assign(soil=s) for s in ("clay", "sand"))
    frame["remark"] = ["checked" if i % 7 == 0 else "" for i in range(len(frame))]
    assert following_advice(frame)[0] == "--long compound,y --run soil"
    with pytest.raises(ValueError, match=re.escape("long=['compound', 'y'], run='soil'")):
        read(frame)


def test_quantities_taken_for_runs_or_hidden_by_a_step_are_pointed_out():
    assert "--long name,value" in table(LONG, run=["name"]).remarks.warnings[0]
    stacked = decays([1, 2], "ab", "flask").drop(columns="t")
    assert "--run flask" in table(stacked, dt=1.0).remarks.warnings[0]


def test_a_time_in_two_columns_is_not_read_as_replicates():
    rows = "".join(f"{2000 + i // 12},{i % 12 + 1},{i}.5\n" for i in range(48))
    with pytest.raises(ValueError, match="part of the time"):
        table("Year,Month,x\n" + rows)


def test_coarse_measurements_and_remarks_are_not_labels():
    rng = np.random.default_rng(0)
    t = np.repeat(np.arange(30.0), 3)
    counts = {"signal": rng.poisson(2 + t / 5), "Sensor 2": np.round(t / 6 + rng.random(90))}
    frame = pd.DataFrame({"t": t, "x": t + rng.random(90), **counts})
    result = table(frame.assign(note=rng.choice(["", "", "", "cloudy", "redone"], 90)))
    assert (result.states, result.remarks.warnings) == (("x", "signal", "Sensor 2"), [])
    log = pd.DataFrame({"t": t[::3], "x": np.sin(t[::3] / 9), "tag": rng.choice(["a", "b"], 30)})
    assert not table(log).remarks.warnings


@pytest.mark.parametrize(
    "where",
    [
        {"strain": "R", "dose": 0.5},
        {"STRAIN": "r", 2: np.float32(0.5)},
        ["strain=R", "dose=5e-1"],
        ["strain = R", "dose==.5"],
    ],
)
def test_where_compares_numbers_as_numbers(where):
    assert read(PLATE, where=where).to_dict("list") == {"od": [3, 3.125, 3.25, 3.375]}


@pytest.mark.parametrize("where", [{"t": [1, 3]}, "t=1,3", ["t=1", "t=3"]])
def test_several_values_of_a_column_are_alternatives(where):
    assert list(read("t,x\n0,5\n1,6\n2,7\n3,8\n", where=where)["x"]) == [6, 8]


def test_rows_dropped_from_a_record_without_times_are_pointed_out():
    content = "x,flag\n5,ok\n3,ok\n99,bad\n4,ok\n"
    assert "not evenly spaced" in table(content, dt=1.0, where=["flag=ok"]).remarks.warnings[0]


def test_where_follows_merged_cells_but_not_remarks():
    content = "dish,t,x,flag\na,0,1,bad\n,1,2,\n,2,3,\nb,0,4,\n,1,5,bad\n,2,6,\n"
    assert list(read(content, where="dish=b")["x"]) == [4, 5, 6]
    assert list(read(content, where="flag=", run="dish")["x"]) == [2, 3, 4, 6]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (PLATE, {"where": ["strain=T"]}, "no row has 'T'.*values are D, R"),
        (PLATE, {"where": ["strain=D", "dose=5"]}, "with strain = D.*values are 0.0, 0.50"),
        (PLATE, {"where": ["dose>=0"]}, "a column, '=' and a value"),
        (PLATE, {"where": ["well=1"]}, "no column 'well'"),
        (LONG, {"long": ["name"]}, "two columns"),
        (LONG, {"long": ["value,name"]}, "names, then that of the values"),
        (LONG, {"long": ["name,value"], "states": ["c"]}, "no column 'c'.*a, b"),
        (LONG, {"long": ["name,value"], "run": ["name"]}, "given twice"),
        (LONG.replace("6", "<6"), {"long": ["name,value"]}, "line 6, column 'b': '<6'"),
        ("t,x,y\n", {}, "only the header 't, x, y'"),
        ("# t x y\n", {}, "only the header"),
        ("rownames,x,y\n1,5,2\n2,3,1\n3,9,7\n", {}, "cannot tell which"),
        ("n,y\n3,5\n4,3\n5,9\n4,2\n6,20\n", {}, "cannot tell which"),
        ("y,age\n5,1\n6,1\n2,3\n1,3\n8,9\n7,9\n", {}, "give --time age if"),
        ("u,y,Ts\n1,5,4\n7,3,\n3,9,\n", {}, "--dt 4 if 'Ts'"),
        ("t,x\n1,1,5\n2,2,7\n3,3,1\n", {}, "line 2 has 3 cells"),
        ("t x\n0.5 1 5\n1.5 2 7\n2.5 3 1\n", {}, "line 2 has 3 cells"),
    ],
    ids=lambda value: "",
)
def test_refusals(content, options, message):
    with pytest.raises(ValueError, match=message):
        table(content, **options)


@pytest.mark.parametrize("run", [["strain", "dose"], "strain,dose", (1, 2)])
def test_several_columns_label_a_run(run):
    frame = read(PLATE, run=run)
    assert list(frame.index.unique(0)) == ["D, 0.0", "D, 0.50", "R, 0.0", "R, 0.50"]
    assert frame.loc["R, 0.0", "od"].to_dict() == {0: 2, 1: 2.125, 2: 2.25, 3: 2.375}


def test_a_name_may_hold_a_comma_and_runs_may_be_short():
    result = table('"a,b",t,x\np,0,1\nq,0,2\nq,1,3\nr,5,4\nr,6,5\n', run=["a,b"])
    assert [run.t.tolist() for run in result.runs] == [[0], [0, 1], [5, 6]]


def test_a_dose_on_the_first_row_holds_for_its_run():
    content = "run,dose,t,x\n1,5,0,1\n,,1,2\n,,2,3\n2,7,0,4\n,,1,5\n"
    expected = [[5, 5, 5], [7, 7]]
    assert [run.inputs[:, 0].tolist() for run in table(content, inputs=["dose"]).runs] == expected
    for frame, inputs in [(read(content), ["dose"]), (read(content, inputs="dose"), None)]:
        runs, _ = read_runs(frame, None, inputs)
        assert [list(run.inputs["dose"]) for run in runs] == expected
        assert runs[0].names == ("x",)
    unused = table(content)
    assert unused.states == ("x",)
    assert "--inputs dose" in unused.remarks.warnings[0]


@pytest.mark.parametrize("order", ORDERS)
def test_replicates_keep_the_order_of_the_file(order):
    frame = ORDERS[order](decays([1, 1, 1]).round(2))
    result = table(frame)
    (run,) = result.runs
    assert_array_equal(np.column_stack([run.t, run.y]), frame.sort_values("t", kind="stable"))
    assert bool(result.remarks.warnings) == (order in ("in blocks", "newest first"))


@pytest.mark.parametrize("jitter", [0, 0.5])
def test_unlabelled_blocks_that_differ_are_runs(jitter):
    frame = decays([1, 2, 4], jitter=jitter)
    result = table(frame)
    assert_array_equal([run.y[:, 0] for run in result.runs], frame["y"].to_numpy().reshape(3, -1))
    assert "lines 12, 22" in result.remarks.warnings[0]


def test_readings_that_differ_by_more_than_noise_are_pointed_out():
    (warning,) = table(ORDERS["by time"](decays([1, 1.2]))).remarks.warnings
    assert "more than noise" in warning


def test_late_rows_are_only_sorted():
    frame = pd.DataFrame({"t": np.arange(40.0), "y": np.exp(-np.arange(40) / 9)})
    result = table(pd.concat([frame[frame.t % 5 != 2], frame[frame.t % 5 == 2]]))
    assert_array_equal(result.runs[0].y[:, 0], frame["y"])


def test_a_time_logged_on_both_sides_of_each_step():
    t = np.sort([*range(40), *range(4, 40, 4)])
    u = np.cumsum(np.diff(t, prepend=-1) == 0) % 2
    frame = pd.DataFrame({"t": t, "x": np.sin(t / 9), "u": u})
    result = table(frame, inputs=["u"])
    (run,) = result.runs
    assert_array_equal(np.column_stack([run.t, run.y, run.inputs]), frame)
    assert not result.remarks.warnings
    assert "--inputs u" in table(frame).remarks.warnings[0]
    assert_array_equal(read(frame).reset_index(), frame)


@pytest.mark.parametrize(
    "content",
    [
        "rownames,age,x\n1,0,5\n2,2,4\n3,4,7\n",
        "rownames,time,x\n7,0,5\n3,2,4\n12,4,7\n",
        '"","age","x"\n"1",0,5\n"2",2,4\n"3",4,7\n',
        ",Unnamed: 0,Unnamed: 0.1,t,x\n0,4,9,0,5\n1,8,11,2,4\n2,9,30,4,7\n",
        "X,...1,t,x\n1,1,0,5\n2,2,2,4\n3,3,4,7\n",
        "index,age,x\n3,0,5\n4,2,4\n9,4,7\n",
        '"t" "x"\n"1" 0 5\n"2" 2 4\n"3" 4 7\n',
        "t\tx\nfirst\t0\t5\nsecond\t2\t4\nthird\t4\t7\n",
        "t,x\n1,0,5.0\n2,2,4.0\n3,4,7.0\n",
    ],
)
def test_row_names_are_skipped(content):
    assert read(content).to_dict() == {"x": {0: 5, 2: 4, 4: 7}}


@pytest.mark.parametrize("heading", [",", "rownames,", "Unnamed: 0,", ""])
@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ((1901, 1902, 1904), [1901, 1902, 1904]),
        ((0.5, 1, 2), [0.5, 1, 2]),
        (("2024-02-28", "2024-02-29", "2024-03-02"), [0, 1, 3]),
    ],
)
def test_row_names_that_are_the_only_time_serve(heading, names, expected):
    rows = "".join(f"{name},{x},{-x}\n" for name, x in zip(names, (1.5, 2, 9), strict=True))
    assert read(f"{heading}x,y\n{rows}")["x"].to_dict() == dict(
        zip(expected, (1.5, 2, 9), strict=True)
    )


def test_rising_temperatures_are_not_times():
    assert table("time,t1,t2\n0,20,20\n1,25,21\n2,27,24\n").states == ("t1", "t2")


def test_row_numbers_are_never_the_time_in_silence():
    with pytest.warns(UserWarning, match="rates are per row"):
        assert list(read(",x,y\n0,5,2\n1,3,1\n2,9,7\n").index) == [0, 1, 2]


@pytest.mark.skipif(not MEASURED.exists(), reason="needs the measured data")
@pytest.mark.parametrize(
    ("name", "options", "advice", "runs", "states", "first"),
    [
        ("Theoph.csv", {}, "--run Subject --states conc", 12, 1, 0.74),
        ("bactgrowth.txt", {}, "--run strain,replicate,conc", 72, 1, 0.013),
        ("mesotrione.xlsx", {"sheet": "3"}, "--long Observed,Value", 1, 3, 96),
        ("huffaker_1963.rda", {}, "--long Species,Individuals --run Treatment", 2, 2, 51),
    ],
)
def test_the_advice_on_measured_files(name, options, advice, runs, states, first):
    given, result = following_advice(MEASURED / name, **options)
    assert (given, len(result.runs), len(result.states)) == (advice, runs, states)
    assert_allclose(result.runs[0].y[0, 0], first)
    assert not result.remarks.warnings


@pytest.mark.skipif(not MEASURED.exists(), reason="needs the measured data")
@pytest.mark.parametrize(
    ("name", "options", "columns", "times"),
    [
        ("uspop.csv", {}, "value", [1790, 1800]),
        ("heater-step.csv", {}, "T1 T2 Q1", [0, 0]),
        ("Theoph.csv", {"where": {"Subject": 2}}, "conc", [0, 0.27]),
        ("tanks.csv", {"dt": 4}, "uEst uVal yEst yVal", [0, 4]),
        ("Rumford.rda", {}, "temp", [4, 5]),
        ("Pinene.rda", {}, "a.pin dipen alloo pyron dimer", [1230, 3060]),
        ("influenza.RData", {}, "in_bed convalescent", [0, 1]),
        ("DATA_EMPS.mat", {}, "qg qm vir", [0, 0.001]),
    ],
)
def test_measured_files(name, options, columns, times):
    frame = ij.read(MEASURED / name, **options)
    assert list(frame.columns) == columns.split()
    assert_allclose(frame.index[:2], times, rtol=1e-4)
