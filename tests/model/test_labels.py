import numpy as np
import pandas as pd
import pytest

import isindy_jax as ij

T = np.linspace(0, 2, 21)
SPRING = ij.SparseODE(ij.Polynomial(1, bias=False), [[0, 1], [-1, 0]], names=["x", "v"])
DRIVEN = ij.SparseODE(ij.Polynomial(1, bias=False), [[0, 1]], inputs={"u": lambda t: t})


@pytest.mark.parametrize("container", [dict, pd.Series])
def test_an_initial_condition_is_matched_by_name(container):
    path = ij.simulate(SPRING, container({"v": 0.0, "x": 2.0}), T).ys
    np.testing.assert_allclose(path[:, 0], 2 * np.cos(T), atol=1e-6)
    with pytest.raises(ValueError, match="the states are"):
        ij.simulate(SPRING, container({"x": 2.0, "speed": 0.0}), T)


@pytest.mark.parametrize("index", [T, None, 100 + np.arange(21)], ids=["times", "none", "rows"])
def test_an_input_at_the_times_asked_for_is_taken(index):
    path = ij.simulate(DRIVEN, [0.0], T, inputs=pd.Series(2 * T, index)).ys
    np.testing.assert_allclose(path[:, 0], T**2, atol=1e-6)


@pytest.mark.parametrize("index", [2 * T, pd.date_range("2024", periods=21)], ids=["t", "dates"])
def test_an_input_at_other_times_is_refused(index):
    series = pd.Series(T, index, name="u")
    for inputs in (series, series.to_frame(), {"u": series}):
        with pytest.raises(ValueError, match="indexed by other times"):
            ij.simulate(DRIVEN, [0.0], T, inputs=inputs)
        with pytest.raises(ValueError, match="indexed by other times"):
            ij.fit(T, T, inputs=inputs)
        for data in (("t", pd.DataFrame({"t": T, "x": T})), ({"x": pd.Series(T, T)},)):
            with pytest.raises(ValueError, match="indexed by other times"):
                ij.fit(*data, inputs=inputs)
