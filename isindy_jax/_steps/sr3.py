"""Sparse relaxed regularised regression (Zheng, Askham, Brunton, Kutz and Aravkin, 2019)."""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base.types import Scalar, Vector
from .stls import AbstractRegression, Reduced, Rules, as_threshold, as_weight, solve

# Each round lowers the objective, and most regressions come to rest within tens.
_MOST_ROUNDS = 10_000


@final
class SR3(AbstractRegression):
    """Fits dense coefficients that are drawn towards sparse ones, and thresholds those, in turn.

    Unlike in `STLS`, a term that was dropped can come back. The terms that are left are then
    fitted by least squares.

    Args:
        threshold: Coefficients of this magnitude or less are dropped. One number, or one per
            target.
        relaxation: The ν in the penalty `|dense - sparse|² / ν`. A smaller one draws harder.
        intercept: Whether to estimate a constant too. It is never thresholded.
    """

    threshold: Float[Array, "..."]
    relaxation: Float[Array, ""]
    intercept: bool = eqx.field(static=True)

    def __init__(
        self, threshold: Vector, *, relaxation: Scalar = 1.0, intercept: bool = True
    ) -> None:
        self.threshold = as_threshold(threshold)
        self.relaxation = as_weight("relaxation", relaxation, zero=False)
        self.intercept = intercept

    def _choose(
        self, reduced: Reduced, threshold: Array, rules: Rules
    ) -> Bool[Array, "state term"]:
        drawn = solve(reduced.ridged(1 / self.relaxation), rules.free, rules)
        tolerance = jnp.finfo(threshold.dtype).eps ** 0.5

        def alternate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            last, _, left = carry
            dense = drawn.coefficients + drawn.inverse_hessian(last / self.relaxation)
            sparse = jnp.where(rules.required | (jnp.abs(dense) > threshold), dense, 0)
            return sparse, jnp.any(jnp.abs(sparse - last) > tolerance * jnp.abs(sparse)), left - 1

        start = (
            solve(reduced, rules.free, rules).coefficients,
            jnp.array(True),
            jnp.array(_MOST_ROUNDS),
        )
        return jax.lax.while_loop(lambda carry: carry[1] & (carry[2] > 0), alternate, start)[0] != 0
