"""The candidates' plot, against solutions in closed form."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import isindy_jax as ij
from isindy_jax._data.clock import Clock
from isindy_jax._model.inputs import as_inputs
from tests.results.discovered import T, candidate, discovered

END = 1 / (1 + 49 * np.exp(-4))


@pytest.fixture(autouse=True)
def _closing():
    yield
    plt.close("all")


def logistic(t):
    return 1 / (1 + 49 * np.exp(-t / 2))


def test_each_law_is_drawn_beyond_the_record_with_where_it_parts_and_blows_up():
    (ax,) = ij.plot.candidates(discovered())
    curves = [line.get_xydata() for line in ax.lines if len(line.get_xdata()) > len(T)]
    t, x = curves[0][~np.isnan(curves[0][:, 0])].T
    assert (t[0], t[-1]) == (0, 16)
    assert_allclose(x, logistic(t), 1e-6)
    marks = {
        kind: [
            line.get_xydata()[0]
            for line in ax.lines
            if line.get_marker() == kind and len(line.get_xdata()) == 1
        ]
        for kind in "oX"
    }
    later = np.linspace(0, 1, 10_001)
    parted = later[np.argmax(END * np.exp(0.42 * later) - logistic(8 + later) > 3 * 0.002)]
    assert_allclose(marks["o"][0][0], 8 + parted, atol=0.01)
    # x' = 0.3 x + x^2 is infinite after log(1 + 0.3/x) / 0.3.
    ((stop, _),) = marks["X"]
    assert 8 < stop < 8 + np.log(1 + 0.3 / END) / 0.3
    assert ax.get_ylim()[1] < 4 * END
    assert len(marks["o"]) == 1, "the law that is ruled out has no ring"
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels[:2] == ["0: logistic growth", "1: x' = 0.42 x (1:12)"]


@pytest.mark.slow
def test_a_sampled_input_keeps_its_last_value_in_the_run_that_is_drawn():
    """x' = u - x settles at u."""
    inputs = tuple(as_inputs({"u": scale * T**2}, T) for scale in (1 / 640, 1 / 128))
    clock = Clock("days", "2024-01-01T00:00:00")
    fit = candidate([[0, -1, 1, 0, 0, 0]], None, (r"$\frac$",), clock, 2, inputs)
    (ax,) = ij.plot.candidates(fit, np.datetime64("2024-01-31"), run=1)
    ax.figure.canvas.draw()
    assert_allclose(ax.lines[1].get_xydata()[-1], [30, 0.5], 1e-6)


def test_what_cannot_be_drawn_is_refused():
    with pytest.raises(ValueError, match="after the record, which ends at t = 8"):
        ij.plot.candidates(discovered(), 5)
    with pytest.raises(ValueError, match="empty"):
        ij.plot.candidates(discovered().candidates[:0])
