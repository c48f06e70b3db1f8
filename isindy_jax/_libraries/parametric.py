"""Functions of one variable with parameters inside, which may be fixed or trainable."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.arrays import is_concrete
from .._base.types import Positions, Vector
from .base import AbstractSymbolicLibrary, Points, as_float, as_positions, positions, select
from .terms import Applied, Formula, Term


@final
class Fixed(eqx.Module):
    """Parameter values that are not leaves, so that no optimiser can move them."""

    values: tuple[float, ...] = eqx.field(static=True)


class AbstractParametric(AbstractSymbolicLibrary):
    """For each set of parameters, for each variable, each of `formulas`."""

    variables: eqx.AbstractVar[tuple[int, ...] | None]
    formulas: ClassVar[tuple[Formula, ...]]

    @property
    @abc.abstractmethod
    def parameters(self) -> tuple[Fixed | Array | np.ndarray, ...]:
        """The formulas' parameters in order, each `Fixed` or an array, all of one length."""

    def symbolic(self, names: Sequence[str]) -> tuple[Term, ...]:
        fixed = all(isinstance(parameter, Fixed) for parameter in self.parameters)
        # Trainable terms are never duplicates: equal now, they may part in training.
        return tuple(
            Term.of(Applied(formula, index, values if fixed else object(), values))
            for values in zip(*map(_listed, self.parameters), strict=True)
            for index in positions(self.variables, len(names))
            for formula in self.formulas
        )

    def columns(self, x: Points) -> Float[Array, "term time"]:
        rows = select(x, self.variables)
        parameters = [
            jnp.asarray(values_of(parameter), rows.dtype)[:, None, None]
            for parameter in self.parameters
        ]
        values = jnp.stack([each.evaluate(jnp, rows, *parameters) for each in self.formulas], 2)
        return jax.lax.collapse(values, 0, 3)


def _sine(xp: Any, x: Any, frequency: Any) -> Any:
    return xp.sin(frequency * x)


def _cosine(xp: Any, x: Any, frequency: Any) -> Any:
    return xp.cos(frequency * x)


def _exponential(xp: Any, x: Any, rate: Any) -> Any:
    return xp.exp(rate * x)


def _saturation(xp: Any, x: Any, constant: Any) -> Any:
    return x / (constant + x)


def _hill(xp: Any, x: Any, constant: Any, exponent: Any) -> Any:
    # Noise takes a concentration below zero, where a fractional power and its slope are NaN.
    power = xp.where(x <= 0, 1, x / constant) ** exponent
    return xp.where(x <= 0, 0, power / (1 + power))


@final
class Trigonometric(AbstractParametric):
    """`sin(x0)`, `cos(x0)`, `sin(x1)`, ..., `sin(2 x0)`, ... for each angular frequency.

    Args:
        frequencies: Positive numbers. A JAX array is always trainable.
        trainable: Whether the frequencies are array leaves, for `learn`, `refine` and `jax.grad`.
        variables: Positions of the variables to use, by default all.
    """

    frequencies: Fixed | Float[Array, " parameter"]
    variables: tuple[int, ...] | None = eqx.field(static=True)
    formulas: ClassVar[tuple[Formula, ...]] = (
        Formula(_sine, "sin({scaled})", r"\sin({scaled})"),
        Formula(_cosine, "cos({scaled})", r"\cos({scaled})"),
    )

    def __init__(
        self,
        frequencies: Vector = (1,),
        *,
        trainable: bool = False,
        variables: Positions | None = None,
    ) -> None:
        if isinstance(frequencies, int) and frequencies > 1:
            raise ValueError(
                f"Trigonometric takes a list of frequencies, not a count: write [{frequencies}] "
                f"for that one, or range(1, {frequencies + 1}) for all up to it."
            )
        (self.frequencies,) = _as_parameters(trainable, frequencies=frequencies)
        self.variables = as_positions(variables)

    @property
    def parameters(self) -> tuple[Fixed | Array | np.ndarray, ...]:
        return (self.frequencies,)


@final
class Exponential(AbstractParametric):
    """`exp(r x)` for each rate `r`, of either sign. The options are `Trigonometric`'s."""

    rates: Fixed | Float[Array, " parameter"]
    variables: tuple[int, ...] | None = eqx.field(static=True)
    formulas: ClassVar[tuple[Formula, ...]] = (
        Formula(_exponential, "exp({scaled})", r"\exp({scaled})"),
    )

    def __init__(
        self, rates: Vector, *, trainable: bool = False, variables: Positions | None = None
    ) -> None:
        (self.rates,) = _as_parameters(trainable, signed=True, rates=rates)
        self.variables = as_positions(variables)

    @property
    def parameters(self) -> tuple[Fixed | Array | np.ndarray, ...]:
        return (self.rates,)


@final
class Saturation(AbstractParametric):
    """`x/(K + x)` for each positive constant `K`. The options are `Trigonometric`'s."""

    constants: Fixed | Float[Array, " parameter"]
    variables: tuple[int, ...] | None = eqx.field(static=True)
    formulas: ClassVar[tuple[Formula, ...]] = (
        Formula(_saturation, "{x}/({0} + {x})", r"\frac{{{x}}}{{{0} + {x}}}"),
    )

    def __init__(
        self, constants: Vector, *, trainable: bool = False, variables: Positions | None = None
    ) -> None:
        (self.constants,) = _as_parameters(trainable, constants=constants)
        self.variables = as_positions(variables)

    @property
    def parameters(self) -> tuple[Fixed | Array | np.ndarray, ...]:
        return (self.constants,)


@final
class Hill(AbstractParametric):
    """`x^n/(K^n + x^n)` for each pair of a constant `K` and an exponent `n`; zero for `x <= 0`.

    One constant or one exponent is repeated to match the other list. The options are
    `Trigonometric`'s. To train only one of the two, pass it as a JAX array.
    """

    constants: Fixed | Float[Array, " parameter"]
    exponents: Fixed | Float[Array, " parameter"]
    variables: tuple[int, ...] | None = eqx.field(static=True)
    formulas: ClassVar[tuple[Formula, ...]] = (
        Formula(
            _hill,
            "{x}^{1}/({0}^{1} + {x}^{1})",
            r"\frac{{{{{x}}}^{{{1}}}}}{{({0})^{{{1}}} + {{{x}}}^{{{1}}}}}",
        ),
    )

    def __init__(
        self,
        constants: Vector,
        exponents: Vector,
        *,
        trainable: bool = False,
        variables: Positions | None = None,
    ) -> None:
        self.constants, self.exponents = _as_parameters(
            trainable, constants=constants, exponents=exponents
        )
        self.variables = as_positions(variables)

    @property
    def parameters(self) -> tuple[Fixed | Array | np.ndarray, ...]:
        return (self.constants, self.exponents)


def values_of(parameter: Any) -> Any:
    """The numbers in a parameter, whether it is fixed or trainable."""
    return parameter.values if isinstance(parameter, Fixed) else parameter


def _listed(parameter: Any) -> list[Any]:
    """One entry per value: a float if fixed, a NumPy scalar array if known, else None."""
    if isinstance(parameter, Fixed):
        return list(parameter.values)
    if parameter.ndim == 1 and is_concrete(parameter):
        return [np.asarray(value) for value in np.asarray(parameter)]
    return [None] * parameter.shape[-1]


def _as_parameters(trainable: bool, signed: bool = False, **given: Any) -> list[Any]:
    arrays = [_checked(name, values, signed) for name, values in given.items()]
    length = max(map(len, arrays))
    if any(len(array) not in (1, length) for array in arrays):
        raise ValueError(f"Give as many {' as '.join(given)}, or a single one of either.")
    arrays = [array.repeat(length // len(array)) for array in arrays]
    if is_concrete(arrays) and len(np.unique(np.stack(arrays, 1), axis=0)) < length:
        raise ValueError(f"The {' and '.join(given)} repeat, and so would the terms. Drop one.")
    return [
        as_float(array) if trainable or isinstance(array, Array) else Fixed(tuple(array.tolist()))
        for array in arrays
    ]


def _checked(name: str, values: Any, signed: bool) -> Any:
    from_jax = any(isinstance(leaf, Array) for leaf in jax.tree.leaves(values))
    try:
        array = jnp.atleast_1d(as_float(values)) if from_jax else np.array(values, float, ndmin=1)
    except (TypeError, ValueError):
        raise ValueError(f"The {name} must be a list of numbers, not {values!r}.") from None
    if array.ndim != 1 or array.size == 0:
        raise ValueError(f"The {name} must be a flat list of one number or more.")
    if is_concrete(array):
        known = np.asarray(array)
        if not np.all(np.isfinite(known) & ((known != 0) if signed else (known > 0))):
            sign = "not zero" if signed else "positive"
            raise ValueError(f"The {name} must be finite and {sign}, but are {known.tolist()}.")
    return array
