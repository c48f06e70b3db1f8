"""The fit, linearised in states and coefficients, with the states eliminated in O(n)."""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._linalg.kalman import Chain, factorise, predict, product
from ..._steps.timeline import Timeline
from .flow import Flow
from .pool import ALL, Pool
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
        pool: The coefficients that have a column in `gram`.
    """

    flow: Flow
    chain: Chain
    residuals: Float[Array, "time state"]
    defects: Float[Array, "time state"]
    weight: Float[Array, "time state"]
    slack: Float[Array, "time state"]
    pool: Pool = ALL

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
        coefficients = coefficients if self.pool.places is None else len(self.pool.places)
        return coefficients + (0 if pushes is None else pushes.shape[-1]) + 1

    @property
    def _blocks(self) -> tuple[int, int]:
        """How many blocks the regressors are formed in, and the samples in each."""
        count = -(-self.residuals.size * self._columns // _BLOCK_SIZE)
        return count, -(-len(self.residuals) // count)

    def _block(self, number: Array) -> tuple[Array, Bool[Array, "row 1 1"]]:
        """Its first sample, and its new rows: the last is moved back to end with the record."""
        _, length = self._blocks
        first = jnp.minimum(number * length, len(self.residuals) - length)
        return first, (first + jnp.arange(length) >= number * length)[:, None, None]

    def _drives(self, drive: Array, first: ArrayLike, count: int) -> Array:
        """What each column adds to the chain, across `count` intervals from `first`."""
        whole = [part for part in (self.flow.pushes, drive[..., None]) if part is not None]
        parts = [jax.lax.dynamic_slice_in_dim(part, first, count) for part in whole]
        if self.flow.terms.shape[-1]:
            parts.insert(0, self.flow.sensitivity(first, count, self.pool))
        return jnp.concatenate(parts, axis=-1)

    def _first_mean(self) -> Float[Array, "state extended"]:
        blank = jnp.zeros((self.residuals.shape[1], self._columns), self.residuals.dtype)
        return blank.at[:, -1].set(-self.residuals[0])

    def gram(self) -> Float[Array, "extended extended"]:
        """The Gram matrix of the whitened regressors, with the whitened residual last."""
        state, columns, (count, length) = self.residuals.shape[1], self._columns, self._blocks
        drive = self._drive(self.residuals, self.defects)

        def accumulate(block: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            mean, total = carry
            first, fresh = self._block(block)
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

        size = shape[0] * shape[1] if self.pool.places is None else len(self.pool.places)

        def half_misfit(change: Array) -> Array:
            coefficients = self.pool.widened(change[:size]).reshape(shape)
            return jnp.sum(self.after(coefficients, change[size:])[1] ** 2) / 2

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

        def pulled(chosen: Array) -> tuple[Float[Array, " run"], Float[Array, "time state"]]:
            by_residual, by_defect = pull_back(starts[:, None] * chosen)
            noise = by_residual**2 / jnp.where(self.weight > 0, self.weight, jnp.inf)
            # A defect counts with the sample that it leads to.
            given = noise + jnp.roll(by_defect**2 * self.slack, 1, axis=0)
            return timeline.per_run(given.sum(axis=1)), by_defect

        given, by_defect = jax.lax.map(pulled, jnp.eye(state, dtype=root.dtype))
        (count, length), run = self._blocks, jnp.asarray(timeline.run)

        def accumulate(block: Array, shared: Array) -> Float[Array, "run state unknown"]:
            first, fresh = self._block(block)
            pulls = jax.lax.dynamic_slice_in_dim(by_defect, first, length, 1).swapaxes(0, 1)
            moves = product(pulls * fresh, self._drives(self.defects, first, length)[..., :-1])
            return shared.at[jax.lax.dynamic_slice_in_dim(run, first, length)].add(moves)

        blank = jnp.zeros((given.shape[1], state, len(root)), root.dtype)
        shared = jax.lax.fori_loop(0, count, accumulate, blank)
        return inflation * given.T + jnp.sum((shared @ root.T) ** 2, axis=-1)


def _shares(chain: Chain, weight: Array) -> Float[Array, "time state"]:
    pivots = jnp.diagonal(chain.whitener, axis1=1, axis2=2)
    return jnp.where(weight > 0, pivots**2, 1) / jnp.where(weight > 0, weight, 1)


def linearise(
    record: Record,
    states: Float[Array, "time state"],
    flow: Flow,
    weight: Float[Array, "time state"],
    slack: Float[Array, "time state"],
    pool: Pool = ALL,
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
    return Linearised(flow, chain, residuals, defects, weight, slack, pool), determinants[0]
