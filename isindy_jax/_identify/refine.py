"""`refine`, and what it returns."""

import dataclasses
from typing import TYPE_CHECKING, Any, Generic, TypeVar, cast, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.arguments import as_count
from .._base.arrays import is_concrete
from .._base.status import Status
from .._base.terminal import progress_bar
from .._base.types import InputsByRun, Integer, Observations, TimesOrTable, VectorField
from .._data.problem import pose_for
from .._data.runs import read_runs
from .._libraries.expressions import lags_in
from .._libraries.written import written_parts
from .._methods.base import Estimate, Parameters
from .._methods.problem import Problem
from .._methods.scales import spread
from .._methods.shooting.objective import Objective, Point
from .._methods.shooting.training import train
from .._methods.smoothed import smoothed_data
from .._model.iteration import step_of
from .._model.ode import SparseODE
from .._model.run_inputs import driven
from .._results.fit import Fit

if TYPE_CHECKING:
    import optax
    import typing_extensions

    # The default is what a `Fit` holds. `typing` has defaults from Python 3.13.
    Model = typing_extensions.TypeVar("Model", bound=VectorField, default=SparseODE)
else:
    Model = TypeVar("Model", bound=VectorField)

DEFAULT_STEPS = 200
# These describe the terms, which refining does not change.
KEPT_STATUS = Status.EMPTY_EQUATION | Status.COLLINEAR | Status.AMBIGUOUS
# A sample this many median errors from a robust fit stays out: four standard deviations.
OUTLIER = 6.0
# Proportional noise is not believed to fall below this share of a channel's spread.
LEAST_LEVEL = 1e-2


@final
class Refinement(eqx.Module, Generic[Model]):
    """A trained model.

    Attributes:
        model: The best model found, which is the given one unless another has a lower loss.
        fit: If a `Fit` was given, one with that model. It has no standard errors if it changed.
        initial_condition: The state at the first time; with several runs, one row for each.
        loss: The model's loss: about the share of the data's variance that it leaves unexplained.
        initial_loss: The given model's, by the same measure. It is never below `loss`.
        losses: The loss at the start and after each step. It rises when a stricter stage begins.
    """

    model: Model
    fit: Fit | None
    initial_condition: Float[Array, "*run state"]
    loss: float
    initial_loss: float
    losses: Float[Array, " step"]

    def __repr__(self) -> str:
        shown = self.model if self.fit is None else self.fit
        readable = isinstance(shown, Fit | SparseODE)
        return (
            f"{shown if readable else type(shown).__name__}\n"
            f"Loss: {self.initial_loss:.4g} to {self.loss:.4g} in {len(self.losses) - 1} steps"
        )


def refine(
    model: Fit | Model,
    t: TimesOrTable | None = None,
    y: Observations | None = None,
    *,
    inputs: InputsByRun | None = None,
    order: Integer | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    steps: Integer = DEFAULT_STEPS,
    progress: bool | None = None,
) -> Refinement[Model]:
    """Train a model so that its trajectories match the data, by multiple shooting.

    Every floating-point array of the model is trained, except a `SparseODE`'s inputs and zero
    coefficients. A `Fit`'s constraints are kept. The initial conditions are estimated too.

    Args:
        model: A `Fit`, a `SparseODE`, or any Equinox module called as `model(t, x, args)`.
        t: With `y`, the data, in any form that `fit` takes. By default a `Fit`'s own.
        y: The observations.
        inputs: The inputs during this data, as for `fit`. Needed if the model's are sampled.
        order: 2 if the data holds only the positions among the states. By default a `Fit`'s, or 1.
        optimizer: An optax optimiser, by default L-BFGS. It sees coefficients in units in which a
            step of one changes the loss by about half, so learning rates near 0.01 suit it.
        steps: The most steps in each of up to three stages.
        progress: Whether to show a progress bar. By default, only in a terminal or notebook.
    """
    fit = model if isinstance(model, Fit) else None
    model = cast(Model, model if fit is None else fit.model)
    _check_arguments(model, fit, optimizer, (t, y))
    _check_trainable(model, fit)
    steps = as_count("steps", steps)
    if t is not None:
        problem = _pose(model, fit, t, y, inputs, order)
        states, weights = smoothed_data(problem)[0], np.ones(problem.y.shape)
    elif fit is not None and y is None and inputs is None and order is None:
        problem, (states, weights) = fit.problem, _starting_point(fit)
    else:
        raise ValueError("refine needs data: refine(model, t, y). Only refine(fit) has its own.")

    objective = Objective(model, problem, states, weights)
    with progress_bar(0, " steps", progress) as bar:

        def report(loss: float) -> None:
            bar.set_postfix(loss=f"{loss:.4g}", refresh=False)
            bar.update()

        best, given, losses = train(objective, optimizer, steps, report)

    initial = objective.initial_conditions(best)
    if fit is not None and best is given and t is None:
        initial = np.asarray(fit.estimate.initial_conditions)
    else:
        model = objective.parameters.model(best.values)
        fit = fit and _updated(fit, cast(SparseODE, model), objective, best)
    initial = jnp.asarray(initial[0] if len(initial) == 1 else initial)
    model = cast(Model, model if fit is None else fit.model)
    return Refinement(model, fit, initial, best.loss, given.loss, jnp.asarray(np.array(losses)))


def _starting_point(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """A fit's states, and weights for the residuals that follow its model of the noise."""
    problem, states = fit.problem, np.asarray(fit.estimate.states)
    if not np.isfinite(states).all():
        states = smoothed_data(problem)[0]
    observed = states[:, :: problem.order]
    # A fit that was saved in format 1 knows the form of its noise only from its method.
    told = getattr(fit.method, "noise", None) == "proportional"
    parts = fit.estimate.noise_parts
    constant, share = np.array([1.0 - told, told]) if parts is None else np.asarray(parts).T
    levels = np.hypot(constant, share * observed)
    levels = np.where(share > 0, np.maximum(levels, share * LEAST_LEVEL * spread(observed)), 1)
    weights = np.sqrt(np.mean(levels**2, axis=0)) / levels
    if getattr(fit.method, "outliers", False):
        errors = np.abs(weights * (np.asarray(problem.y) - observed))
        weights = np.where(errors > OUTLIER * np.nanmedian(errors, axis=0), 0, weights)
    return states, weights


def _check_arguments(model: Any, fit: Fit | None, optimizer: Any, data: Any) -> None:
    if not callable(model):
        raise ValueError(
            f"refine takes a Fit or a model f(t, x, args), not {type(model).__name__}."
        )
    if not is_concrete((model, data)) or (fit is not None and fit.status.ndim):
        raise ValueError("refine takes one model at a time, outside jit, vmap and grad.")
    if not any(map(eqx.is_inexact_array, jax.tree.leaves(model))):
        raise ValueError(
            "The model has nothing to train. Make it an Equinox module that holds its parameters "
            "as JAX arrays of floats, not as Python numbers."
        )
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(f"optimizer must be one such as optax.adam(0.01), not {optimizer!r}.")


def _check_trainable(model: Any, fit: Fit | None) -> None:
    """Shooting takes states of first or second order, and its optimiser knows of no bounds."""
    parts, problem = written_parts(model), None if fit is None else fit.problem
    if any(map(step_of, jax.tree.leaves(model, is_leaf=lambda part: bool(step_of(part))))):
        raise ValueError("refine cannot train a map. fit(discrete=True) already fits trajectories.")
    refusals = {
        "a known law": problem and problem.law is not None,
        "hidden states": problem and problem.hidden,
        "an order above 2": problem and problem.order > 2,
        "a Bound": problem and problem.restrictions and problem.restrictions.bounds is not None,
        "a dead time": any(lags_in(*part.nodes) for part in parts),
        "bounds on its parameters": any(np.isfinite(part.bounds).any() for part in parts),
    }
    for what in filter(refusals.get, refusals):
        raise ValueError(
            f"refine cannot train a model with {what}. Use fit or calibrate, whose default method "
            "already fits trajectories."
        )


def _pose(model: Any, fit: Fit | None, t: Any, y: Any, inputs: Any, order: Any) -> Problem:
    """New data as a problem. A fit brings its unit of time, order and constraints."""
    if fit is None:
        return pose_for(model, read_runs(t, y, inputs)[0], order or 1)
    runs, _ = read_runs(t, y, inputs, fit.clock, fitted=True)
    problem = pose_for(model, runs, order or fit.problem.order)
    return dataclasses.replace(
        problem, restrictions=fit.problem.restrictions, unknowns=fit.problem.unknowns
    )


def _updated(fit: Fit, model: SparseODE, objective: Objective, best: Point) -> Fit:
    """Standard errors, rivals and the score belonged to the old estimate, and are dropped."""
    problem = dataclasses.replace(objective.problem, library=model.library)
    values = problem.unknowns and problem.unknowns.table(model.library)
    estimate = Estimate(
        model.coefficients,
        jnp.asarray(objective.initial_conditions(best)),
        jnp.asarray(objective.states(best)),
        jnp.asarray(objective.noise_std(best)),
        fit.estimate.status & int(KEPT_STATUS),
        collinear=fit.estimate.collinear,
        restarts=jnp.asarray(objective.restarts),
        parameters=None if values is None else Parameters(values, values * jnp.nan),
    )
    model = driven(model, problem.inputs, 0)
    return dataclasses.replace(fit, model=model, estimate=estimate, problem=problem)
