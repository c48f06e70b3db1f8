"""The fit, linearised in states and coefficients, with the states eliminated in O(n)."""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..._linalg.kalman import Chain, factorise, predict, product
from ..._steps.timeline import Timeline
from .flow import Flow
from .record import Record

# Each piece of a run starts from the current estimate, give or take this many variances of the
# state. It damps the first steps and has no effect on the converged fit.
START_VARIANCE = 10.0

# Numbers in one block of whitened regressors, which bounds the memory that a long record takes.
_BLOCK_SIZE = 2**21


@final
class Linearised(eqx.Module):
    """A linear least-squares problem in the corrections to the states and the coefficients.

    Attributes:
        residuals: Observations less the current states, and zero where there is none.
        defects: Where the flow ends less where the next state is.
        weight: The precision of each observation.
        slack: The variance allowed to each defect. After a break, that of the next start.
    """

    flow: Flow
    chain: Chain
    residuals: Float[Array, "time state"]
    defects: Float[Array, "time state"]
    weight: Float[Array, "time state"]
    slack: Float[Array, "time state"]

    def _drive(self, residuals: Array, defects: Array) -> Float[Array, "time state"]:
        # The chain's state is the correction less the residual, so that it is fitted to zero.
        carried = product(self.flow.transition, residuals[..., None])[..., 0]
        return defects + carried - jnp.roll(residuals, -1, axis=0)

    def solve(
        self, residuals: Float[Array, "time state"], defects: Float[Array, "time state"]
    ) -> tuple[Float[Array, "time state"], Float[Array, "time state"]]:
        """The best correction to the states, and the innovations. Both are linear maps."""
        errors, innovations = self.chain.smooth(-residuals[0], self._drive(residuals, defects))
        return residuals + errors, innovations

    def after(
        self, coefficients: Float[Array, "state term"], parameters: Array | None
    ) -> tuple[Float[Array, "time state"], Float[Array, "time state"]]:
        """`solve`, after these changes."""
        defects = self.defects + self.flow.response(coefficients)
        if self.flow.pushes is not None and parameters is not None:
            defects += self.flow.pushes @ parameters
        return self.solve(self.residuals, defects)

    def shares(self) -> Float[Array, "time state"]:
        """How much of each innovation's variance is its observation's. One where there is none."""
        return _shares(self.chain, self.weight)

    @property
    def _columns(self) -> int:
        """The coefficients, the parameters and the residual."""
        pushes = self.flow.pushes
        coefficients = self.residuals.shape[1] * self.flow.terms.shape[-1]
        return coefficients + (0 if pushes is None else pushes.shape[-1]) + 1

    def _drives(self, drive: Array, first: ArrayLike, count: int) -> Array:
        """What each column adds to the chain, across `count` intervals from `first`."""
        whole = [part for part in (self.flow.pushes, drive[..., None]) if part is not None]
        parts = [jax.lax.dynamic_slice_in_dim(part, first, count) for part in whole]
        if self.flow.terms.shape[-1]:
            parts.insert(0, self.flow.sensitivity(first, count))
        return jnp.concatenate(parts, axis=-1)

    def _first_mean(self) -> Float[Array, "state extended"]:
        blank = jnp.zeros((self.residuals.shape[1], self._columns), self.residuals.dtype)
        return blank.at[:, -1].set(-self.residuals[0])

    def gram(self) -> Float[Array, "extended extended"]:
        """The Gram matrix of the whitened regressors, with the whitened residual last."""
        time, state = self.residuals.shape
        columns = self._columns
        count = -(-time * state * columns // _BLOCK_SIZE)
        length = -(-time // count)
        drive = self._drive(self.residuals, self.defects)

        def accumulate(block: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            mean, total = carry
            # The last block is moved back to end with the record, and skips the rows it repeats.
            first = jnp.minimum(block * length, time - length)
            fresh = (first + jnp.arange(length) >= block * length)[:, None, None]
            feedback, whitener = (
                jax.lax.dynamic_slice_in_dim(part, first, length)
                for part in (self.chain.feedback, self.chain.whitener)
            )
            drives = self._drives(drive, first, length)
            if count > 1:
                feedback = jnp.where(fresh, feedback, jnp.eye(state, dtype=drive.dtype))
                whitener, drives = whitener * fresh, drives * fresh
            mean, predicted = predict(feedback, mean, drives)
            rows = product(whitener, predicted).reshape(-1, columns)
            return mean, total + rows.T @ rows

        total = jnp.zeros((columns, columns), drive.dtype)
        return jax.lax.fori_loop(0, count, accumulate, (self._first_mean(), total))[1]

    def slope(self) -> Float[Array, " unknown"]:
        """The regressors' products with the residual, by one adjoint pass and without `gram`."""
        shape = self.residuals.shape[1], self.flow.terms.shape[-1]

        size = shape[0] * shape[1]

        def half_misfit(change: Array) -> Array:
            return jnp.sum(self.after(change[:size].reshape(shape), change[size:])[1] ** 2) / 2

        return jax.grad(half_misfit)(jnp.zeros(self._columns - 1, self.residuals.dtype))

    def start_variances(
        self, timeline: Timeline, root: Float[Array, "unknown unknown"], inflation: Array
    ) -> Float[Array, "run state"]:
        """The variance of each run's first state, where the unknowns' covariance is rootᵀ root.

        The estimate is linear in the noise, so this is a sum of squares, free of cancellation.
        `inflation` multiplies the variance of the observations and of the slack. Given the
        coefficients and parameters the runs are independent, so one pass a state serves them all.
        """
        state = self.residuals.shape[1]
        starts = timeline.masked(~jnp.roll(timeline.continues, 1), False)

        def correction(residuals: Array, defects: Array) -> Array:
            # The last defect leads nowhere, and here stands for the error of the first guess.
            first = defects[-1] - residuals[0]
            return residuals + self.chain.smooth(first, self._drive(residuals, defects))[0]

        _, pull_back = jax.vjp(correction, self.residuals, self.defects)

        def variances(chosen: Array) -> Float[Array, " run"]:
            by_residual, by_defect = pull_back(starts[:, None] * chosen)
            noise = by_residual**2 / jnp.where(self.weight > 0, self.weight, jnp.inf)
            # A defect counts with the sample that it leads to.
            given = timeline.per_run(noise + jnp.roll(by_defect**2 * self.slack, 1, axis=0))
            pushes = jnp.einsum("ntse,ts->nte", self.flow.carry, by_defect)
            by_coefficient = timeline.per_run(jnp.einsum("nte,ntk->tek", pushes, self.flow.terms))
            shared = by_coefficient.reshape(len(given), -1)
            if self.flow.pushes is not None:
                by_parameter = jnp.einsum("tsp,ts->tp", self.flow.pushes, by_defect)
                shared = jnp.concatenate([shared, timeline.per_run(by_parameter)], axis=1)
            return inflation * given.sum(axis=1) + jnp.sum((shared @ root.T) ** 2, axis=1)

        return jax.lax.map(variances, jnp.eye(state, dtype=root.dtype)).T


def _shares(chain: Chain, weight: Array) -> Float[Array, "time state"]:
    pivots = jnp.diagonal(chain.whitener, axis1=1, axis2=2)
    return jnp.where(weight > 0, pivots**2, 1) / jnp.where(weight > 0, weight, 1)


def linearise(
    record: Record,
    states: Float[Array, "time state"],
    flow: Flow,
    weight: Float[Array, "time state"],
    slack: Float[Array, "time state"],
) -> tuple[Linearised, Float[Array, ""]]:
    """The problem, and what its slack and cuts cost: the log-determinant of a marginal likelihood.

    That takes the record's own starts as known, which is Jeffreys' prior for them. A flat prior
    would favour, in every run anew, whichever model forgets its start the soonest.
    """
    linked = flow.linked[:, None]
    start = START_VARIANCE * jax.lax.stop_gradient(record.spread) ** 2
    slack = jnp.where(linked, slack, start)

    def filtered(_: Chain, unknown: Array) -> tuple[Chain, Array]:
        variances = slack * (record.sampling.linked[:, None] | unknown)
        chain = factorise(flow.transition, weight, variances, start * unknown)
        return chain, -jnp.log(_shares(chain, weight)).sum()

    blank = Chain(*[jnp.zeros_like(flow.transition)] * 3)
    chain, determinants = jax.lax.scan(filtered, blank, jnp.array([False, True]))
    residuals = jnp.where(record.observed, record.values - states, 0)
    defects = jnp.where(linked, flow.end - jnp.roll(states, -1, axis=0), 0)
    return Linearised(flow, chain, residuals, defects, weight, slack), determinants[0]
