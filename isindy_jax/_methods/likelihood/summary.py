"""What the last round says about the estimate: its errors, the noise and the score."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._linalg.guards import root as safe_root
from ..base import Uncertainty
from .rounds import Round, Setting, Step


class Summary(NamedTuple):
    """`excess` is the noise variance that the residuals show, over the one that was assumed."""

    uncertainty: Uncertainty
    noise_std: Float[Array, " channel"]
    excess: Float[Array, " channel"]
    score: Float[Array, ""]


def blank_summary(setting: Setting) -> Summary:
    """NaN throughout, for a fit that never reaches its last round."""
    problem = setting.problem
    channels, scalar = jnp.full_like(problem.y[0], jnp.nan), jnp.full_like(problem.t[0], jnp.nan)
    coefficients = scalar + setting.restrictions.fixed
    starts = scalar + jnp.zeros((len(problem.runs), problem.n_states))
    return Summary(Uncertainty(coefficients, starts, scalar), channels, channels, scalar)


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
    values, root = selection.solve(support)
    excess = step.variance / last.point.level**2
    # Residuals with structure overrule a noise level that the user gave.
    inflation = inflation * jnp.where(misfit, jnp.maximum(excess.mean(), 1), 1)
    root = jnp.sqrt(inflation) * root / selection.lengths
    starts = tuple(run.start for run in setting.problem.runs)
    freedom = last.freedom(setting, support).sum()
    uncertainty = Uncertainty(
        safe_root(jnp.sum(root**2, axis=0)).reshape(last.point.coefficients.shape),
        safe_root(last.linearised.start_variances(starts, root, inflation)),
        jnp.maximum(freedom / inflation, 1) if noise.known is None else freedom * jnp.inf,
    )
    level = safe_root(step.variance) if noise.known is None else noise.known
    return Summary(
        uncertainty,
        level * noise.typical(setting.record, step.point.states),
        excess,
        selection.subsets.score(values, support) + last.offset,
    )
