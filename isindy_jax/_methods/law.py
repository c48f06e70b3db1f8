"""What a known law says beyond its terms: its orders, what is measured, and how runs start."""

from typing import Any, final

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float


@final
class Law(eqx.Module):
    """The terms are the problem's library, a `Terms`, which holds every parameter.

    Attributes:
        orders: Of each function's equation. The states are each function, then its derivatives.
        addends: The row, the column and the value of each coefficient that is not zero.
        channels: The names of the measured columns.
        readings: What each of them is, as an expression. Most are the name of a state.
        measured: The state that each is, or -1 for any other expression.
        formulas: For each state, its start as an expression of the parameters, or None.
        free: For each state, whether its start is to be estimated.
        starts: The starts that are known, and guesses of the free ones. NaN where there is none.
        lower: With `upper`, the bounds of the free starts.
        attempts: The most starting points to try, or zero for the usual number.
    """

    orders: tuple[int, ...] = eqx.field(static=True)
    addends: tuple[tuple[int, int, float], ...] = eqx.field(static=True)
    channels: tuple[str, ...] = eqx.field(static=True)
    readings: tuple[Any, ...] = eqx.field(static=True)
    measured: tuple[int, ...] = eqx.field(static=True)
    formulas: tuple[Any, ...] = eqx.field(static=True)
    free: tuple[bool, ...] = eqx.field(static=True)
    starts: Float[Array, "run state"]
    lower: Float[Array, " state"]
    upper: Float[Array, " state"]
    attempts: int = eqx.field(static=True, default=0)


def addends_of(coefficients: Any) -> tuple[tuple[int, int, float], ...]:
    """`Law.addends`, from known coefficients."""
    values = np.asarray(coefficients)
    return tuple((i, j, float(values[i, j])) for i, j in np.argwhere(values).tolist())
