import dataclasses
import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import isindy_jax as ij
from isindy_jax._studies.keeping.records import MemoryRecords
from isindy_jax._studies.outline import Outline
from isindy_jax._studies.paired import median_difference, rate_difference
from tests.studies.toy import Toy, toy_sweep

OUTLINE = Outline(
    "s", ("x",), ("a", "b", "c"), {"noise": (0.1,)}, 4, ((1.0, 2.0, 0.0),), True, False
)


def study_of(outline, **given):
    """One cell, with these values for its trials."""
    arrays = {
        name: np.zeros((1, 1, 1, outline.trials, *field.shape), field.dtype)
        for name, field in outline.fields.items()
    }
    for name, values in given.items():
        arrays[name][:] = np.reshape(values, arrays[name].shape)
    return ij.Study(MemoryRecords(outline, arrays))


def test_scores_by_term_are_those_counted_by_hand():
    found = [[1.1, 2.5, 0], [1.3, 0, 0.1], [0.9, 2.1, 3], [np.nan] * 3]
    given = {"coefficients": found, "status": [0, 0, 0, 1], "standard_errors": np.full(12, 0.1)}
    study = study_of(OUTLINE, **given)
    np.testing.assert_allclose(study.inclusion, [[[3 / 4, 2 / 4, 2 / 4]]])
    np.testing.assert_allclose(study.coverage, [[[2 / 3, 1 / 2, 1 / 2]]])
    table = study.summary().iloc[:, -3:]
    assert table.to_dict("list") == {"precision": [5 / 7], "recall": [5 / 8], "coverage": [3 / 5]}
    unknown = study_of(dataclasses.replace(OUTLINE, truth=None), **given)
    assert unknown.summary().iloc[:, -3:].isna().all(axis=None)


def pairs(wins, losses, trials):
    number = np.arange(trials)
    return number < wins, (number >= wins) & (number < wins + losses)


@pytest.mark.parametrize(("win", "loss"), [(0.3, 0.1), (0.1, 0.0), (0.05, 0.05), (0.9, 0.02)])
def test_the_interval_of_paired_rates_covers_as_it_says(win, loss):
    trials, covered = 30, 0.0
    for wins, losses in itertools.product(range(trials + 1), repeat=2):
        if wins + losses <= trials:
            counts = [wins, losses, trials - wins - losses]
            chance = stats.multinomial.pmf(counts, trials, [win, loss, 1 - win - loss])
            if chance > 1e-6:
                _, low, high = rate_difference(*pairs(wins, losses, trials))
                covered += chance * (low <= win - loss <= high)
    # Where few pairs differ, the counts are too coarse for any interval to be close.
    assert 0.93 < covered < (0.98 if loss > 0.05 else 0.995)


def test_the_interval_leaves_out_zero_when_mcnemars_test_does():
    for wins, losses in itertools.product(range(1, 15, 2), (0, 2, 5)):
        _, low, high = rate_difference(*pairs(wins, losses, 40))
        assert (low < 0 < high) == (stats.chisquare([wins, losses]).pvalue > 0.05)
    assert rate_difference(*pairs(9, 0, 9))[::2] == (1, 1)


@pytest.mark.parametrize("trials", [6, 25, 400])
def test_the_interval_of_errors_is_the_sign_tests(trials):
    first, second = np.random.default_rng(trials).lognormal(size=(2, trials))
    expected = stats.quantile_test(first - second).confidence_interval()
    assert median_difference(first, second) == (np.median(first - second), *expected)
    assert median_difference(first[:5], second[:5])[1:] == (-np.inf, np.inf)
    assert median_difference(first * np.inf, second * np.inf) == (0, 0, 0)


def test_a_difference_pairs_the_cells_that_it_names(tmp_path):
    methods = {"a": Toy(), "b": Toy(ceiling=0.12)}
    study = toy_sweep(method=methods, threshold=[0.5, 1.0, 9.0], store=tmp_path)
    table = study.difference("b", "a")
    assert table[["threshold", "noise"]].to_numpy().tolist()[3] == [1.0, 0.3]
    rates = study.recovery_rate
    np.testing.assert_allclose(table["recovery_difference"], (rates[1] - rates[0]).ravel())
    table = study.difference(1.0, 0.5, axis="threshold")
    errors = study.coefficient_error[0]
    np.testing.assert_allclose(table["error_difference"][:2], np.median(errors[1] - errors[0], 1))
    assert len(toy_sweep().difference(3 * 0.1, 0.05, axis="noise")) == 1
    with pytest.raises(ValueError, match="not a label of the method axis"):
        study.difference("a", "c")

    ax = ij.plot.terms(study, at={"method": "a", "threshold": 1.0})
    np.testing.assert_allclose(ax.images[0].get_array(), study.support[0, 1].mean(axis=1)[:, 0].T)
    plt.close(ax.figure)


def test_a_known_laws_parameters_are_scored_with_students_t():
    law = {"parameters": ("k", "q"), "true_parameters": (2.0, None), "freedom": True}
    found = np.array([[2.25, 1], [2.25, 2], [1.9, 3], [np.nan] * 2])
    study = study_of(
        dataclasses.replace(OUTLINE, **law),
        parameters=found,
        parameter_errors=np.full(8, 0.1),
        degrees_of_freedom=[3, np.inf, 50, np.nan],
        status=[0, 0, 0, 1],
    )
    np.testing.assert_array_equal(study.parameters["q"][0], found[:, 1])
    assert study.parameter_coverage["k"] == pytest.approx([2 / 3])
    assert np.isnan([study.parameter_coverage["q"], study.parameter_bias["q"]]).all()
    assert study.parameter_spread["q"] == pytest.approx([1])
    row = study.summary().iloc[0]
    assert [row["bias"], row["coverage"]] == pytest.approx([0.4 / 3 / 2, 2 / 3])
    assert not hasattr(study_of(OUTLINE), "parameter_bias")
    on_a_bound = study_of(
        dataclasses.replace(OUTLINE, **law),
        parameters=[[0, 1], [0, 1], [0, 1], [2, 1]],
        parameter_errors=np.full(8, 0.1),
        degrees_of_freedom=np.full(4, 50),
    )
    assert on_a_bound.parameter_coverage["k"] == pytest.approx([1 / 4])
