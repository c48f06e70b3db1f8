"""Result codes that survive `jit` and `vmap`."""

import enum

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int


class Status(enum.IntFlag):
    """What went wrong in a fit or a simulation, one bit per cause. Zero is a clean result.

    Results hold a status as an integer array: `Status(int(fit.status))` names its bits, and
    `status & Status.DIVERGED` tests one across a batch. The values are stored in saved files,
    so they never change.
    """

    OK = 0
    INVALID_DATA = 1
    NOT_CONVERGED = 2
    EMPTY_EQUATION = 4
    COLLINEAR = 8
    AMBIGUOUS = 16
    MISFIT = 32
    COARSE_SAMPLING = 64
    DIVERGED = 128
    STEP_LIMIT = 256
    CROWDED = 512

    @property
    def messages(self) -> tuple[str, ...]:
        """One sentence or two per bit that is set: the cause, and what to try."""
        return tuple(_MESSAGES[bit] for bit in self)


_MESSAGES = {
    Status.INVALID_DATA: (
        "The data could not be fitted. Check that times are sorted, that no value is infinite, "
        "that every state has enough samples, and that the library is finite on the data."
    ),
    Status.NOT_CONVERGED: (
        "The estimate did not converge. Try a smaller library, or a shorter or cleaner record."
    ),
    Status.EMPTY_EQUATION: (
        "The threshold removed every term of an equation. Lower it, unless that state is constant."
    ),
    Status.COLLINEAR: (
        "Some terms are linearly dependent on this data, so their coefficients are not unique. "
        "Remove one of them from the library, or add a run from another initial condition. If "
        "states add up to a constant, fit all but one of them."
    ),
    Status.AMBIGUOUS: (
        "The model is not identifiable: the data cannot tell it from another. Add a run from "
        "another initial condition, or forbid the terms you can rule out."
    ),
    Status.MISFIT: (
        "The residuals have structure: the model may lack a term, an input or a state, or the "
        "noise is correlated. Plot them."
    ),
    Status.COARSE_SAMPLING: (
        "The samples are too far apart to follow the fitted dynamics. Sample more densely."
    ),
    Status.DIVERGED: (
        "The simulation diverges. The model may hold a wrong term: try a simpler model, "
        "more data or a shorter horizon."
    ),
    Status.STEP_LIMIT: (
        "The simulation needs more steps than its limit. Raise max_steps, or shorten the span. A "
        "stiff model gets a stiff solver by itself, except under jit, vmap or grad, or if a solver "
        "is given: there, pass solver=diffrax.KenCarp5()."
    ),
    Status.CROWDED: (
        "The model nearly fills the room for candidates that so large a library is screened down "
        "to, so terms may be missing. Use a smaller library, or forbid the terms you can rule out."
    ),
}


def has_failed(status: Int[ArrayLike, "*batch"]) -> np.ndarray:
    """Whether each fit gave no estimate. The statuses must not be traced."""
    return np.asarray(np.asarray(status) & int(Status.INVALID_DATA) != 0)


def flag(condition: Bool[ArrayLike, "*batch"], bit: Status) -> Int[Array, "*batch"]:
    """`bit` where `condition` holds and zero elsewhere, to be joined with `|`."""
    return jnp.where(condition, int(bit), 0).astype(jnp.int32)
