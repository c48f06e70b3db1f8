"""The fit, linearised in states and coefficients, with the states eliminated in O(n)."""

from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._compile.devices import on_cpu
from ..._libraries import AbstractLibrary
from ..._linalg.blocks import Blocks
from ..._linalg.kalman import Chain, covariances, predict
from ..._linalg.products import product
from ..._steps.timeline import Timeline
from .flow import Flow
from .pool import ALL, Pool
from .record import Record

# Each piece of a run starts from the current estimate, give or take this many variances of the
# state. It damps the first steps and has no effect on the converged fit.
START_VARIANCE = 10.0

# Numbers in one block of whitened regressors. The first keeps a block in a CPU's cache, and the
# second bounds the memory that a long record takes.
_CACHED_BLOCK = 2**15
_LARGEST_BLOCK = 2**21


@final
class Linearised(eqx.Module):
    """A linear least-squares problem in the corrections to the states and the coefficients.

    Its methods take the `library` that was integrated, since a stage returns only arrays.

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
        self,
        library: AbstractLibrary,
        coefficients: Float[Array, "state term"],
        parameters: Array | None,
    ) -> tuple[Float[Array, "time state"], Float[Array, "time state"]]:
        """`solve`, after these changes."""
        defects = self.defects + self.flow.response(library, coefficients)
        if self.flow.pushes is not None and parameters is not None:
            defects += self.flow.pushes @ parameters
        return self.solve(self.residuals, defects)

    def shares(self) -> Float[Array, "time state"]:
        """How much of each innovation's variance is its observation's. One where there is none."""
        return _shares(self.chain, self.weight)

    def _columns(self, library: AbstractLibrary) -> tuple[int, int]:
        """How many are the coefficients', and how many there are with parameters and residual."""
        pushes, places = self.flow.pushes, self.pool.places
        terms = library.size(self.flow.variables.shape[1] - library.n_extras)
        coefficients = self.residuals.shape[1] * terms if places is None else len(places)
        return coefficients, coefficients + (0 if pushes is None else pushes.shape[-1]) + 1

    def _blocks(self, columns: int) -> Blocks:
        """The samples whose regressors are formed at once."""
        time, state = self.residuals.shape
        # With fewer rows than several times its columns, a block's product is mostly overhead.
        cached = max(_CACHED_BLOCK // (state * columns), 4 * columns // state)
        wanted = cached if on_cpu() else Blocks.for_memory(time).length
        return Blocks.of(time, min(wanted, _LARGEST_BLOCK // (state * columns)))

    def _drives(self, library: AbstractLibrary, drive: Array, blocks: Blocks, number: Any) -> Array:
        """What each column adds to the chain, across one block of intervals."""
        whole = [part for part in (self.flow.pushes, drive[..., None]) if part is not None]
        own = self.flow.sensitivity(library, self.pool, blocks, number)
        return jnp.concatenate([own, *blocks.cut(number, whole)], axis=-1)

    def gram(self, library: AbstractLibrary) -> Float[Array, "extended extended"]:
        """The Gram matrix of the whitened regressors, with the whitened residual last."""
        state, (_, columns) = self.residuals.shape[1], self._columns(library)
        drive, blocks = self._drive(self.residuals, self.defects), self._blocks(columns)

        def accumulate(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            mean, total = carry
            feedback, whitener = blocks.cut(number, (self.chain.feedback, self.chain.whitener))
            drives, fresh = self._drives(library, drive, blocks, number), blocks.fresh(number)
            if blocks.count > 1:
                fresh = fresh[:, None, None]
                feedback = jnp.where(fresh, feedback, jnp.eye(state, dtype=drive.dtype))
                whitener, drives = whitener * fresh, drives * fresh
            mean, predicted = predict(feedback, mean, drives)
            # The CPU's product is twice as quick if the sum runs along memory.
            rows = jax.lax.optimization_barrier(product(whitener, predicted).reshape(-1, columns).T)
            return mean, total + rows @ rows.T

        mean = jnp.zeros((state, columns), drive.dtype).at[:, -1].set(-self.residuals[0])
        total = jnp.zeros((columns, columns), drive.dtype)
        return jax.lax.fori_loop(0, blocks.count, accumulate, (mean, total))[1]

    def slope(self, library: AbstractLibrary) -> Float[Array, " unknown"]:
        """The regressors' products with the residual, by one adjoint pass and without `gram`."""
        size, columns = self._columns(library)

        def half_misfit(change: Array) -> Array:
            coefficients = self.pool.widened(change[:size]).reshape(self.residuals.shape[1], -1)
            return jnp.sum(self.after(library, coefficients, change[size:])[1] ** 2) / 2

        return jax.grad(half_misfit)(jnp.zeros(columns - 1, self.residuals.dtype))

    def start_variances(
        self,
        library: AbstractLibrary,
        timeline: Timeline,
        root: Float[Array, "unknown unknown"],
        inflation: Array,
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
        blocks, run = self._blocks(len(root) + 1), jnp.asarray(timeline.run)

        def accumulate(number: Array, shared: Array) -> Float[Array, "run state unknown"]:
            pulls = blocks.cut(number, by_defect, 1).swapaxes(0, 1)
            pulls *= blocks.fresh(number)[:, None, None]
            drives = self._drives(library, self.defects, blocks, number)
            if len(shared) == 1:
                return shared + jnp.einsum("tas,tsc->ac", pulls, drives)[:, :-1]
            return shared.at[blocks.cut(number, run)].add(product(pulls, drives)[..., :-1])

        blank = jnp.zeros((given.shape[1], state, len(root)), root.dtype)
        shared = jax.lax.fori_loop(0, blocks.count, accumulate, blank)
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

    unknown = jnp.array([False, True])[:, None]
    variances = slack * (record.sampling.linked[:, None] | unknown[:, None])
    # Side by side, the two filters wait on their square roots together.
    both = jax.vmap(covariances, (None, None, 0, 0))(
        flow.transition, weight, variances, start * unknown
    )
    known, chain = (Chain.of(flow.transition, weight, each) for each in both)
    determinant = -jnp.log(_shares(known, weight)).sum()
    residuals = jnp.where(record.observed, record.values - states, 0)
    defects = jnp.where(linked, flow.end - jnp.roll(states, -1, axis=0), 0)
    return Linearised(flow, chain, residuals, defects, weight, slack, pool), determinant
