"""The method in a saved fit, which `fit.bootstrap` runs again."""

from typing import Any, final

import equinox as eqx

from ..._methods.base import AbstractMethod, Estimate
from ..._methods.baselines import InSINDy, SINDy
from ..._methods.isindy import ISINDy
from ..._methods.likelihood import MaximumLikelihood
from ..._methods.problem import Problem
from ..._steps.elimination import Stepwise
from ..._steps.spline import PenalizedSpline
from ..._steps.sr3 import SR3
from ..._steps.stls import STLS
from .values import Damaged, Entry, encode

_BASELINES = {"sindy": SINDy, "insindy": InSINDy}
_REGRESSIONS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "stls": (STLS, ("ridge",)),
    "sr3": (SR3, ("relaxation",)),
    "stepwise": (Stepwise, ()),
}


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
        return {"kind": "isindy", **_write_regression(method), "smoother": spline}
    for kind, baseline in _BASELINES.items():
        if type(method) is baseline:
            own = {"derivatives": encode(method.derivatives)} if baseline is SINDy else {}
            return {"kind": kind, **_write_regression(method), **own}
    name = method.name if isinstance(method, UnsavedMethod) else type(method).__name__
    return {"kind": "custom", "name": name}


def _write_regression(method: Any) -> dict[str, Any]:
    step, written = method.regression, None
    for kind, (regression, options) in _REGRESSIONS.items():
        if type(step) is regression:
            written = {"kind": kind} | {name: encode(getattr(step, name)) for name in options}
    return {"threshold": encode(method.threshold), "regression": written}


def _read_regression(entry: Entry, version: int) -> Any:
    """A threshold alone stands for plain STLS, which is all that format 4 had."""
    if version < 5 or not entry.has("regression"):
        return entry.array("threshold")
    step = entry.entry("regression")
    regression, options = _REGRESSIONS[step.kind(_REGRESSIONS)]
    return regression(entry.array("threshold"), **{name: step.numpy(name, ()) for name in options})


def read_method(entry: Entry, version: int) -> AbstractMethod:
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
        if kind == "sindy" and version > 4:
            return SINDy(
                _read_regression(entry, version), derivatives=entry.optional("derivatives")
            )
        if kind in _BASELINES:
            return _BASELINES[kind](_read_regression(entry, version))
        smoother = None
        if entry.has("smoother"):
            spline = entry.entry("smoother")
            smoother = PenalizedSpline(spline.optional("penalty"), spline.get("knots", int, None))
        return ISINDy(_read_regression(entry, version), smoother)
    except ValueError as error:
        raise Damaged(f"its method is invalid: {str(error).rstrip('.')}") from None
