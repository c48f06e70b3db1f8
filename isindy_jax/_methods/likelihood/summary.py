"""What the last round says about the estimate: its errors, the noise and the score."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._linalg.derivatives import root as safe_root
from ..base import Parameters, Uncertainty
from .gauss_newton import Round, Setting, Step

# Residuals overrule a given noise level when their variance is this many times its square, plus
# this many standard deviations of chance.
_CONTRADICTION = 2.0
_CHANCE = 4.0


class Summary(NamedTuple):
    """`contradicted` says that the residuals are too large for the noise level that was given."""

    uncertainty: Uncertainty
    noise_std: Float[Array, " channel"]
    noise_parts: Float[Array, "channel 2"]
    score: Float[Array, ""]
    contradicted: Bool[Array, ""]
    parameters: Parameters | None = None

    def with_parameters(self, values: Float[Array, " parameter"] | None) -> "Summary":
        if self.parameters is None or values is None:
            return self
        return self._replace(parameters=dataclasses.replace(self.parameters, values=values[None]))


def blank_summary(setting: Setting) -> Summary:
    """NaN throughout, for a fit that never reaches its last round."""
    problem = setting.problem
    channels, scalar = jnp.full_like(problem.y[0], jnp.nan), jnp.full_like(problem.t[0], jnp.nan)
    coefficients = scalar + setting.restrictions.fixed
    starts = scalar + jnp.zeros((len(problem.timeline.starts), problem.n_states))
    errors, parts = Uncertainty(coefficients, starts, scalar), jnp.stack([channels] * 2, axis=1)
    table = problem.unknowns and scalar + problem.unknowns.table(problem.library)
    parameters = None if table is None else Parameters(table, table)
    return Summary(errors, channels, parts, scalar, jnp.zeros((), bool), parameters)


def is_contradicted(excess: Array, counts: Array) -> Bool[Array, ""]:
    """Whether any channel's residuals, with `excess` times the noise's variance, are too large."""
    return (excess > _CONTRADICTION + _CHANCE * jnp.sqrt(2 / counts)).any()


def summarise(
    setting: Setting,
    last: Round,
    step: Step,
    support: Bool[Array, " column"],
    inflation: Float[Array, ""],
    misfit: Bool[Array, ""],
) -> Summary:
    """`inflation` is the number of samples per independent observation."""
    selection, noise = last.selection, setting.noise
    if last.joint is None:
        values, root = selection.solve(columns := selection.pool.narrowed(support))
        score, determined = selection.subsets.score(values, columns), None
    else:
        root, determined = last.joint.covariance_root(selection, support)
        score = last.joint.solve(selection, support).score
    excess = step.variance / last.point.noise.level**2
    contradicted = is_contradicted(excess, last.counts)
    inflation = inflation * jnp.where(misfit | contradicted, jnp.maximum(excess.mean(), 1), 1)
    root = jnp.sqrt(inflation) * root / last.metric()[1]
    errors, parameters = selection.pool.widened(safe_root(jnp.sum(root**2, axis=0))), None
    if determined is not None and step.point.parameters is not None:
        own = jnp.where(determined, errors[support.size :], jnp.inf)
        parameters = Parameters(step.point.parameters[None], own[None])
    freedom = last.freedom(setting, support).sum()
    given = setting.library(last.point), setting.record.timeline
    uncertainty = Uncertainty(
        errors[: support.size].reshape(last.point.coefficients.shape),
        safe_root(last.linearised.start_variances(*given, root, inflation)),
        jnp.maximum(freedom / inflation, 1) if noise.known is None else freedom * jnp.inf,
    )
    known = noise.known_level(setting.record)
    found = step.point.noise._replace(level=safe_root(step.variance) if known is None else known)
    return Summary(
        uncertainty,
        noise.typical(setting.record, step.point.states, found),
        noise.parts(setting.record, found),
        score + last.offset + _fixed_costs(setting, support),
        contradicted,
        parameters,
    )


def _fixed_costs(setting: Setting, support: Bool[Array, " column"]) -> Float[Array, ""]:
    """The costs that no search could change, which make any two fits of the data compare.

    They are BIC's for the starts, and what the terms would have cost more with no constraint.
    """
    free, record = setting.restrictions.free, setting.record
    pieces = record.timeline.n_samples - record.sampling.linked.sum()
    starts = pieces * len(free) * jnp.log(record.timeline.n_samples / pieces)
    spared = len(setting.problem.dynamic) * free.shape[1] / jnp.maximum(free.sum(), 1)
    return starts + support.sum() * jnp.log(spared)
