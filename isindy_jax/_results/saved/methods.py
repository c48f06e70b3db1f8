"""The method in a saved fit, which `fit.bootstrap` runs again."""

from typing import Any, final

import equinox as eqx

from ..._methods.base import AbstractMethod, Estimate
from ..._methods.baselines import InSINDy, SINDy
from ..._methods.isindy import ISINDy
from ..._methods.likelihood import MaximumLikelihood
from ..._methods.problem import Problem
from ..._steps.spline import PenalizedSpline
from .values import Damaged, Entry, encode

_BASELINES = {"sindy": SINDy, "insindy": InSINDy}


@final
class UnsavedMethod(AbstractMethod):
    """Stands in a loaded fit for a method of the user's own, whose code was not saved."""

    name: str = eqx.field(static=True)

    def estimate(self, problem: Problem, prepared: Any = None) -> Estimate:
        raise ValueError(
            f"This fit was loaded from a file, which does not hold the code of {self.name}. "
            "Fit the data again with that method."
        )


def write_method(method: Any) -> dict[str, Any]:
    if isinstance(method, MaximumLikelihood):
        return {
            "kind": "maximum likelihood",
            "noise_std": encode(method.noise_std),
            "noise": method.noise,
            "outliers": method.outliers,
        }
    if isinstance(method, ISINDy):
        smoother = method.smoother
        spline = smoother and {"penalty": encode(smoother.penalty), "knots": smoother.knots}
        return {"kind": "isindy", "threshold": encode(method.threshold), "smoother": spline}
    for kind, baseline in _BASELINES.items():
        if type(method) is baseline:
            return {"kind": kind, "threshold": encode(method.threshold)}
    name = method.name if isinstance(method, UnsavedMethod) else type(method).__name__
    return {"kind": "custom", "name": name}


def read_method(entry: Entry) -> AbstractMethod:
    kind = entry.kind(("maximum likelihood", "isindy", "custom", *_BASELINES))
    try:
        if kind == "custom":
            return UnsavedMethod(entry.get("name", str))
        if kind == "maximum likelihood":
            return MaximumLikelihood(
                noise_std=entry.optional("noise_std"),
                noise=entry.get("noise", str),
                outliers=entry.get("outliers", bool),
            )
        if kind in _BASELINES:
            return _BASELINES[kind](entry.array("threshold"))
        smoother = None
        if entry.has("smoother"):
            spline = entry.entry("smoother")
            smoother = PenalizedSpline(spline.optional("penalty"), spline.get("knots", int, None))
        return ISINDy(entry.array("threshold"), smoother)
    except ValueError as error:
        raise Damaged(f"its method is invalid: {str(error).rstrip('.')}") from None
