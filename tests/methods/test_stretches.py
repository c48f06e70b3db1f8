"""Where a record is cut."""

import jax
import numpy as np
import pytest

from isindy_jax._methods.stretches import LONG_RECORD, find_stretches, shorten
from isindy_jax._steps.timeline import Timeline

SIZE = 200
EVEN = np.arange(SIZE, dtype=float)
find = jax.jit(find_stretches)


def cuts(t, missing=(), run_lengths=(SIZE,)):
    seen = np.ones((SIZE, 2), bool)
    seen[list(missing), 1] = False
    return np.flatnonzero(find(t, seen, Timeline.of(run_lengths).continues).steps == 0).tolist()


@pytest.mark.parametrize(
    "t",
    [EVEN, np.geomspace(1e-6, 1e6, SIZE), np.cumsum(np.random.default_rng(0).exponential(1, SIZE))],
)
def test_ordinary_sampling_is_left_whole(t):
    assert cuts(t) == []


def test_gaps_in_time_are_cut_even_around_a_lone_sample():
    assert cuts(EVEN + 50 * (EVEN > 20) + 50 * (EVEN > 21)) == [20, 21]


def test_a_long_absence_of_one_channel_is_cut_and_a_short_one_is_not():
    assert cuts(EVEN, [*range(10, 15), *range(100, 130)]) == list(range(99, 130))
    assert cuts(EVEN, range(30)) == list(range(30))


def test_runs_are_cut_apart():
    assert cuts(EVEN % 120, run_lengths=(120, 80)) == [119]


def test_only_a_record_of_many_oscillations_is_shortened():
    t = np.arange(2.0 * LONG_RECORD)

    @jax.jit
    def count(t, period):
        whole = find_stretches(t, None, t >= 0)
        return (
            shorten(whole, jax.numpy.sin(2 * np.pi * t / period)[:, None], len(t)).steps == 0
        ).sum()

    assert count(t, len(t) / 10) == 0
    assert 1.5 <= count(t, 200.0) / (len(t) / 200) <= 3
