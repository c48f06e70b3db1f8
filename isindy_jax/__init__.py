"""Find the differential equations behind noisy time series."""

import importlib as _importlib
import typing as _typing

from . import noise, systems
from ._base import precision as _precision
from ._base.status import Status
from ._data.constraints import Bound, Conserve, Equality, Fix, Forbid, Require, Restrict
from ._data.files import read
from ._identify.calibrate import calibrate
from ._identify.discover import discover
from ._identify.fit import fit
from ._identify.fit_pde import fit_pde
from ._identify.learn import learn
from ._identify.refine import Refinement, refine
from ._libraries import (
    AbstractLibrary,
    Custom,
    Exponential,
    Hill,
    Polynomial,
    Saturation,
    Terms,
    Trigonometric,
)
from ._load import load
from ._methods.baselines import InSINDy, SINDy
from ._methods.external import External
from ._methods.isindy import ISINDy
from ._methods.likelihood import MaximumLikelihood
from ._model.ode import SparseODE
from ._model.simulation import Simulation, simulate
from ._results.bootstrap import Bootstrap
from ._results.fields.fit import FieldFit
from ._results.fit import Fit
from ._results.score import Score
from ._steps.elimination import Stepwise
from ._steps.spline import PenalizedSpline, Spline
from ._steps.sr3 import SR3
from ._steps.stls import STLS
from ._steps.trapezoid import cumulative_trapezoid
from ._studies.draw import draw
from ._studies.study import Study
from ._studies.sweep import sweep
from ._systems.noise import add_noise

if _typing.TYPE_CHECKING:
    from . import plot as plot
    from . import sklearn as sklearn

_precision.enable_float64()

__all__ = [
    "SR3",
    "STLS",
    "AbstractLibrary",
    "Bootstrap",
    "Bound",
    "Conserve",
    "Custom",
    "Equality",
    "Exponential",
    "External",
    "FieldFit",
    "Fit",
    "Fix",
    "Forbid",
    "Hill",
    "ISINDy",
    "InSINDy",
    "MaximumLikelihood",
    "PenalizedSpline",
    "Polynomial",
    "Refinement",
    "Require",
    "Restrict",
    "SINDy",
    "Saturation",
    "Score",
    "Simulation",
    "SparseODE",
    "Spline",
    "Status",
    "Stepwise",
    "Study",
    "Terms",
    "Trigonometric",
    "add_noise",
    "calibrate",
    "cumulative_trapezoid",
    "discover",
    "draw",
    "fit",
    "fit_pde",
    "learn",
    "load",
    "noise",
    "read",
    "refine",
    "simulate",
    "sweep",
    "systems",
]


def __getattr__(name: str) -> _typing.Any:
    """`plot` and `sklearn` load on first use, as the libraries behind them are slow to import."""
    if name in ("plot", "sklearn"):
        return _importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
