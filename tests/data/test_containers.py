"""Times of every type, the unit of a table's times, and inputs that are one number per run."""

import datetime
import io

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

import isindy_jax as ij
from isindy_jax._data.runs import read_runs

HOURS = [0, 1, 3, 30]
SPANS = [datetime.timedelta(hours=hour) for hour in HOURS]
DATES = [datetime.datetime(2024, 2, 28) + span for span in SPANS]
T, Y = np.arange(4.0), np.ones((4, 1))
DOSES = [0.5, 1.0, 2.0]


@pytest.mark.parametrize(
    "times",
    [
        SPANS,
        pd.Series(SPANS, dtype=object),
        pd.Index(SPANS, dtype=object),
        np.array(SPANS, object),
        pd.Series(SPANS, dtype=pd.ArrowDtype(pa.duration("ms"))),
        pd.Series(DATES, dtype=object),
        pd.Series(DATES, dtype=pd.ArrowDtype(pa.timestamp("s"))),
        pd.Series(DATES, dtype=pd.ArrowDtype(pa.timestamp("us", "UTC"))),
    ],
    ids=lambda times: str(getattr(times, "dtype", "list")),
)
def test_durations_and_dates_in_any_container(times):
    for arguments in [(times, Y), (pd.DataFrame({"t": times, "x": Y[:, 0]}), None)]:
        (run,), clock = read_runs(*arguments)
        assert_array_equal(run.t, HOURS)
        assert clock.unit == "hours"


def test_a_table_keeps_its_unit_beside_its_own_index():
    table = ij.read(io.StringIO("t (min),x,y\n0,1,2\n1,3,4\n2,5,7\n"))
    for y in (table, table["x"], table[["x"]]):
        assert read_runs(table.index, y)[1].unit == "minutes"
        assert read_runs(table.index * 60, y)[1] is None


@pytest.mark.parametrize("doses", [DOSES, tuple(DOSES), np.array(DOSES), pd.Series(DOSES)])
def test_each_run_gets_its_own_number(doses):
    assert [run.inputs for run in read_runs([T] * 3, [Y] * 3, doses)[0]] == DOSES
    runs, _ = read_runs(T, np.stack([Y] * 3), {"dose": doses, "t": "time"})
    assert [run.inputs for run in runs] == [{"dose": dose, "t": "time"} for dose in DOSES]


def test_numbers_indexed_by_run_follow_their_labels():
    table = pd.concat({label: pd.DataFrame({"x": Y[:, 0]}, T) for label in "bca"})
    doses = pd.Series(DOSES, list("abc"), name="dose")
    assert [run.inputs["dose"] for run in read_runs(table, None, doses)[0]] == [1, 2, 0.5]
    with pytest.raises(ValueError, match="not the runs' labels"):
        read_runs(table, None, doses.set_axis(list("abd")))


def test_as_many_runs_as_samples_is_ambiguous():
    with pytest.warns(UserWarning, match="samples that all runs share"):
        runs, _ = read_runs([T] * 4, [Y] * 4, T)
    assert_array_equal([run.inputs for run in runs], [T] * 4)
