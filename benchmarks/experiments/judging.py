"""What became of one fit: whether it is right, says that it may not be, or loses to the truth."""

from typing import NamedTuple

import numpy as np

import isindy_jax as ij

from ..lab_data import Case
from ..recovery import told

# Two fits that end on one optimum agree in their scores to within this.
_SAME_SCORE = 0.1


class Outcome(NamedTuple):
    right: bool
    named: bool  # wrong, with the true terms named as a rival
    unwarned: bool  # wrong, with no warning
    outscored: bool


def true_support(case: Case, fit: ij.Fit) -> np.ndarray:
    return np.array([[term in row for term in fit.terms] for row in case.terms])


def told_the_terms(case: Case, fit: ij.Fit) -> ij.Fit:
    constraints = told(fit, true_support(case, fit))
    return ij.fit(case.t, case.y, **case.options, constraints=constraints)


def judge(case: Case) -> Outcome:
    fit = case.fit()
    truth, warned = true_support(case, fit), bool(fit.warnings)
    right = np.array_equal(np.asarray(fit.coefficients) != 0, truth)
    others = fit.estimate.alternatives
    rivals = np.asarray(others.coefficients)[np.asarray(others.rivals)] != 0
    named = not right and any(np.array_equal(rival, truth) for rival in rivals)
    lead = float(fit.estimate.score - told_the_terms(case, fit).estimate.score)
    return Outcome(right, named, not right and not warned, lead > _SAME_SCORE)
