"""Every form of input gives the same problem as plain arrays, or an error that names the cause."""

import datetime
import io
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import isindy_jax as ij
from isindy_jax._data.checks import check_data_size, check_library_size
from isindy_jax._data.clock import Clock
from isindy_jax._data.problem import pose
from isindy_jax._data.runs import read_runs

T = np.arange(1.0, 9.0)
Y = np.column_stack([T**2, 20 - T])
FRAME = pd.DataFrame(Y, pd.Index(T, name="year"), ["a", "b"])
U = np.cos(T)


def posed(t, y=None, *, library=None, names=None, inputs=None, order=1):
    return pose(t, y, library, names, inputs, order, (), joint=True)


@pytest.mark.parametrize(
    ("t", "y", "named"),
    [
        (T.tolist(), Y.tolist(), False),
        (T.astype(int), Y.astype(np.uint8), False),
        (T[:, None], Y.astype(np.float32), False),
        (range(1, 9), np.asfortranarray(Y), False),
        ([T], [Y], False),
        (T, pd.DataFrame(Y), False),
        (FRAME, None, True),
        (T, FRAME.convert_dtypes(), True),
        ("year", FRAME, True),
        ("year", FRAME.reset_index(), True),
        (FRAME.reset_index(names="Time"), None, True),
        (FRAME.reset_index()["year"], FRAME.reset_index(), True),
        (T, {"a": Y[:, 0], "b": Y[:, 1]}, True),
        ({"a": (T, Y[:, 0]), "b": FRAME["b"]}, None, True),
        ({"b": T, "a": T.copy()}, {"a": Y[:, 0], "b": Y[:, 1]}, True),
    ],
)
def test_one_run(t, y, named):
    problem, names, clock = posed(t, y)
    np.testing.assert_array_equal(problem.t, T, strict=True)
    np.testing.assert_array_equal(problem.y, Y, strict=True)
    assert names == (("a", "b") if named else ("x0", "x1"))
    assert problem.complete and clock is None


@pytest.mark.parametrize(
    ("t", "y"),
    [
        ([T, T[:6]], [Y, 2 * Y[:6]]),
        ([T.tolist(), T[:6].tolist()], [Y.tolist(), (2 * Y[:6]).tolist()]),
        ([FRAME, 2 * FRAME.iloc[:6, ::-1]], None),
        ("year", [FRAME.reset_index(), (2 * FRAME.iloc[:6]).reset_index()]),
        (pd.concat({"second": FRAME, "first": 2 * FRAME.iloc[:6]}), None),
    ],
)
def test_runs_of_different_lengths(t, y):
    problem, _, _ = posed(t, y)
    assert problem.run_lengths == (8, 6)
    np.testing.assert_array_equal(problem.y, np.vstack([Y, 2 * Y[:6]]))
    np.testing.assert_array_equal(problem.t, np.append(T, T[:6]))


@pytest.mark.parametrize("t", [T, np.stack([T, T])])
@pytest.mark.parametrize("y", [[Y, 2 * Y], np.stack([Y, 2 * Y])])
def test_runs_of_one_length(t, y):
    np.testing.assert_array_equal(posed(t, y)[0].y, np.vstack([Y, 2 * Y]))


def test_every_spelling_of_missing():
    expected = np.where(Y == 9, np.nan, Y)
    masked = np.ma.masked_equal(Y.astype(int), 9)
    nullable = FRAME.astype("Int64").mask(FRAME == 9)
    for y in (masked, list(masked), nullable, np.where(Y == 9, None, Y).tolist()):
        problem, _, _ = posed(T, y)
        np.testing.assert_array_equal(problem.y, expected)
        assert not problem.complete


@settings(max_examples=25, deadline=None, derandomize=True)
@given(*[st.sets(st.integers(0, 30), min_size=5).map(sorted).map(np.array)] * 2)
def test_channels_keep_their_own_times(first, second):
    """The two sets of times are rounded differently: 3 * 0.1 is not 3 / 10."""
    problem, _, _ = posed({"a": (first * 0.1, first), "b": (second / 10, -second)})
    union = np.union1d(first, second)
    np.testing.assert_allclose(problem.t, union / 10)
    np.testing.assert_array_equal(problem.y[:, 0], np.where(np.isin(union, first), union, np.nan))
    np.testing.assert_array_equal(problem.y[:, 1], np.where(np.isin(union, second), -union, np.nan))


DATES = pd.date_range("2020-03-28", periods=8, freq="6h")


@pytest.mark.parametrize(
    ("t", "origin"),
    [
        (DATES, "2020-03-28T00:00:00"),
        (DATES.to_numpy().astype("datetime64[h]"), "2020-03-28T00:00:00"),
        (list(DATES.to_pydatetime()), "2020-03-28T00:00:00"),
        # The clocks go forward within these two days.
        (
            pd.Series(DATES.tz_localize("UTC").tz_convert("Europe/London")),
            "2020-03-28T00:00:00+00:00",
        ),
        (DATES - DATES[0], None),
        ([datetime.timedelta(hours=6 * i) for i in range(8)], None),
    ],
)
def test_dates_and_durations(t, origin):
    problem, _, clock = posed(t, Y)
    np.testing.assert_array_equal(problem.t, 6 * np.arange(8))
    assert clock == Clock("hours", origin)


def test_a_table_from_a_file_keeps_its_unit_of_time():
    table = FRAME.copy()
    table.attrs = {"time_unit": "hours"}
    assert posed(table)[2] == Clock("hours")
    other = FRAME.copy()
    other.attrs = {"time_unit": "days"}
    with pytest.raises(ValueError, match="time_unit"):
        posed([table, other])


@pytest.mark.parametrize(
    ("y", "inputs"),
    [
        (FRAME.assign(u=U), "u"),
        (FRAME.assign(u=U), ["u"]),
        (FRAME.assign(u=U), FRAME.assign(u=U)[["u"]]),
        (FRAME, pd.Series(U, name="u")),
        (FRAME, {"u": U.tolist()}),
    ],
)
def test_an_input_column_is_not_a_state(y, inputs):
    problem, names, _ = posed(T, y, inputs=inputs)
    assert names == ("a", "b") and problem.inputs[0].names == ("u",)
    np.testing.assert_allclose(problem.inputs[0](T[2]), U[2:3])


def test_each_run_has_its_own_inputs():
    table = pd.concat({1: FRAME.assign(u=U), 2: FRAME.assign(u=-U)})
    for problem, _, _ in (
        posed([T, T], [Y, Y], inputs=[U, -U]),
        posed([T, T], [Y, Y], inputs={"u": [U, -U]}),
        posed(table, inputs="u"),
        posed(table[["a", "b"]], inputs=table[["u"]]),
    ):
        np.testing.assert_allclose([inputs(T[2])[0] for inputs in problem.inputs], [U[2], -U[2]])


def test_second_order_names():
    assert posed(FRAME, order=2)[1] == ("a", "a'", "b", "b'")
    assert posed(FRAME["a"], names="theta", order=2)[1] == ("theta", "theta'")


@pytest.mark.parametrize(
    ("t", "y", "options", "message"),
    [
        (T, Y[:-1], {}, "Mismatched shapes"),
        (T, Y.T, {}, r"pass y\.T"),
        (Y, T, {}, r"arguments are \(t, y\)"),
        (0.1, Y, {}, "fixed step"),
        (Y, None, {}, "times are missing"),
        (T, list(Y.T), {}, "states or runs"),
        ([T, T], [Y], {}, "one per run"),
        ([T, T], [Y, Y[:, 0]], {}, "same states"),
        ([FRAME, FRAME.rename(columns={"b": "c"})], None, {}, "columns"),
        (T[::-1], Y, {}, "unsorted"),
        ([T, T[::-1]], [Y, Y], {}, "in run 1 are unsorted"),
        (np.where(T == 3, np.nan, T), Y, {}, r"t\[2\] is NaN"),
        (T, np.where(Y == 17, -np.inf, Y), {}, "'x1' is infinite at sample 2"),
        (T[:3], Y[:3], {}, "Too few samples"),
        (T[:4], Y[:4], {}, "Too few samples"),
        (T[:0], Y[:0], {}, "Too few samples"),
        ([], [], {}, "no samples"),
        (T, Y * [1, np.nan], {}, "Too few samples: 'x1' has 0"),
        (T, Y * 1j, {}, "complex"),
        (T, Y * 1e200, {}, "overflows"),
        (FRAME.assign(site="north"), None, {}, "'site' is not numeric"),
        (FRAME.reset_index(drop=True), None, {}, "row numbers"),
        ("yaer", FRAME.reset_index(), {}, "Did you mean 'year'"),
        ([T, DATES], [Y, Y], {}, "one kind"),
        (T, Y, {"names": ["a"]}, "one per column"),
        (T, Y, {"names": ["a", "a"]}, "used for 2"),
        (T, Y, {"names": ["a", "a'"], "order": 2}, "used for 2"),
        (FRAME, None, {"inputs": pd.Series(U, T + 0.5)}, "other times"),
        (T, Y, {"order": 5}, "order must be a whole number from 1 to 4"),
        (T, Y, {"library": 3}, "library must be"),
        (T, Y, {"method": ij.ISINDy}, "method must be"),
        ([T, T], [Y, Y], {"inputs": [U, U, U]}, "one entry per run"),
        (T, Y, {"library": ij.Polynomial(10**6)}, "too large for memory"),
        (T, Y, {"library": ij.Custom({"pole": lambda x: 1 / (x[0] - 9)})}, "'pole' is NaN or inf"),
    ],
)
def test_bad_input_names_its_cause(t, y, options, message):
    with pytest.raises(ValueError, match=message):
        ij.fit(t, y, **{"method": ij.ISINDy(0.1)} | options)


@pytest.mark.parametrize(("shape", "message"), [((10**9, 3), "samples"), ((8, 10**8), "states")])
def test_limits_apply_before_anything_is_allocated(shape, message):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"Too many {message}"):
            posed(np.broadcast_to(1, shape[:1]), np.broadcast_to(1, shape))
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


def test_where_the_limits_lie():
    check_data_size(10**6, 10)
    check_library_size(10**6, 3, 20, joint=True)
    check_library_size(50_000, 10, 66, joint=True)
    check_library_size(10**6, 10, 66, joint=False)
    with pytest.raises(ValueError, match="limit is 94,339 samples"):
        check_library_size(10**6, 10, 66, joint=True)
    check_library_size(2000, 40, 861, joint=True)
    with pytest.raises(ValueError, match="ISINDy takes larger"):
        check_library_size(100_000, 20, 231, joint=True)
    with pytest.raises(ValueError, match="fewer samples"):
        check_library_size(10**6, 20, 231, joint=False)


def test_a_file_s_unit_of_time_lasts_until_its_times_are_rescaled():
    table = ij.read(io.StringIO("t (min),x\n" + "".join(f"{t},{t * t}\n" for t in range(20))))

    def unit(data):
        clock = read_runs(data, None)[1]
        return clock and clock.unit

    for same in (table, table["x"], table[3::2], table.set_axis(table.index - 5)):
        assert unit(same) == "minutes"
    for factor in (60, 1 / 60):
        assert unit(table.set_axis(factor * table.index)) is None
