"""The interface of a library, and libraries joined by `+` and `*`."""

import abc
import contextlib
import functools
import numbers
from collections.abc import Callable, Sequence
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Real

from .._base.arrays import is_concrete
from .terms import Opaque, Term

# Listing more terms than this to find the duplicates would delay the refusal that must follow.
MOST_TERMS_LISTED = 100_000

# More than one, or code that drops axes of length one would lose time.
_SAMPLES_TRIED = 7

Point = Real[Array | np.ndarray, " variable"]
Points = Real[Array | np.ndarray, "variable time"]


class AbstractLibrary(eqx.Module):
    """Candidate terms. A subclass implements `__call__` and `terms`.

    Its floating-point array fields are its trainable parameters.
    """

    @abc.abstractmethod
    def __call__(self, x: Point) -> Float[Array, " term"]:
        """Every term at one point. The variables are the states followed by the inputs."""

    @abc.abstractmethod
    def terms(self, names: Sequence[str]) -> tuple[str, ...]:
        """The name of every term, given the names of the variables."""

    def columns(self, x: Points) -> Float[Array, "term time"]:
        """Every term at many points, with time on the last axis."""
        return jax.vmap(self, in_axes=1, out_axes=1)(x)

    @property
    def n_extras(self) -> int:
        """How many rows `columns` and `__call__` take after the states and the inputs."""
        return 0

    def extras(self, read: Callable[[ArrayLike], Array], run: ArrayLike) -> list[Array]:
        """Those rows: lagged inputs, and the values of parameters that differ by run.

        Args:
            read: Gives all the inputs at `t - delay`, with the input axis first.
            run: The number of the run at each time, or one number for all.
        """
        return []

    def size(self, n_variables: int) -> int:
        """The number of terms."""
        return len(_readable(self).terms(default_names(n_variables)))

    def degrees(self, n_variables: int) -> tuple[int, ...]:
        """Each term's complexity: a monomial's degree, and 2 for each other function in it."""
        return tuple(term.degree for term in self.symbolic(default_names(n_variables)))

    def symbolic(self, names: Sequence[str]) -> tuple[Term, ...]:
        """The structure of every term, as far as it is known."""
        return tuple(
            Term.of(Opaque(object(), name, functools.partial(_one_term, self, index)))
            for index, name in enumerate(_readable(self).terms(names))
        )

    def __add__(self, other: "AbstractLibrary") -> "Sum":
        if not isinstance(other, AbstractLibrary):
            return NotImplemented
        return Sum(self, other)

    def __mul__(self, other: "AbstractLibrary") -> "Product":
        if not isinstance(other, AbstractLibrary):
            return NotImplemented
        return Product(self, other)


class AbstractSymbolicLibrary(AbstractLibrary):
    """A library that implements `symbolic` and `columns`, from which the rest follows."""

    def __call__(self, x: Point) -> Float[Array, " term"]:
        return self.columns(x[:, None])[:, 0]

    def terms(self, names: Sequence[str]) -> tuple[str, ...]:
        return tuple(term.text(names) for term in self.symbolic(names))

    def size(self, n_variables: int) -> int:
        return len(self.symbolic(default_names(n_variables)))


class AbstractPair(AbstractSymbolicLibrary):
    """Two libraries joined. A term that arises twice is kept once, where it first arises."""

    left: AbstractLibrary
    right: AbstractLibrary

    @abc.abstractmethod
    def _count(self, left: int, right: int) -> int:
        """The number of terms, duplicates included, from the sizes of the parts."""

    @abc.abstractmethod
    def _join(self, left: tuple[Term, ...], right: tuple[Term, ...]) -> list[Term]:
        """The terms, duplicates included."""

    @property
    def n_extras(self) -> int:
        return self.left.n_extras + self.right.n_extras

    def extras(self, read: Callable[[ArrayLike], Array], run: ArrayLike) -> list[Array]:
        return [*self.left.extras(read, run), *self.right.extras(read, run)]

    def _sides(self, x: Points) -> tuple[Array, Array, np.ndarray]:
        """The columns of each side, which gets only its own extra rows, and the terms kept."""
        n_variables = len(x) - self.n_extras
        middle = n_variables + self.left.n_extras
        right = x if middle == n_variables else jnp.concatenate([x[:n_variables], x[middle:]])
        left = x if middle == len(x) else x[:middle]
        return self.left.columns(left), self.right.columns(right), self._kept(n_variables)

    def _distinct(self, names: Sequence[str]) -> dict[int, Term]:
        first: dict[Any, tuple[int, Term]] = {}
        terms = self._join(self.left.symbolic(names), self.right.symbolic(names))
        for position, term in enumerate(terms):
            first.setdefault(term.key, (position, term))
        _check_custom_names([term for _, term in first.values()])
        return dict(first.values())

    def _kept(self, n_variables: int) -> np.ndarray:
        return np.array(list(self._distinct(default_names(n_variables))), dtype=int)

    def symbolic(self, names: Sequence[str]) -> tuple[Term, ...]:
        return tuple(self._distinct(names).values())

    def size(self, n_variables: int) -> int:
        """The number of terms; duplicates are counted too in a library far too large to fit."""
        count = self._count(self.left.size(n_variables), self.right.size(n_variables))
        return count if count > MOST_TERMS_LISTED else len(self._kept(n_variables))


@final
class Sum(AbstractPair):
    """The terms of `left`, then those of `right`."""

    def _count(self, left: int, right: int) -> int:
        return left + right

    def _join(self, left: tuple[Term, ...], right: tuple[Term, ...]) -> list[Term]:
        return [*left, *right]

    def columns(self, x: Points) -> Float[Array, "term time"]:
        left, right, kept = self._sides(x)
        both = jnp.concatenate([left, right])
        return both if len(kept) == len(both) else both[kept]


@final
class Product(AbstractPair):
    """Every term of `left` times every term of `right`, which varies fastest."""

    def _count(self, left: int, right: int) -> int:
        return left * right

    def _join(self, left: tuple[Term, ...], right: tuple[Term, ...]) -> list[Term]:
        return [first * second for first in left for second in right]

    def columns(self, x: Points) -> Float[Array, "term time"]:
        left, right, kept = self._sides(x)
        if len(kept) == len(left) * len(right):
            return (left[:, None] * right[None]).reshape(len(kept), x.shape[1])
        return left[kept // len(right)] * right[kept % len(right)]


def use_library(n_variables: int, library: AbstractLibrary, x: Array) -> tuple[Any, ...]:
    """All that a fit may take from `library`, where every variable is `x`."""
    names, text = default_names(n_variables), ""
    # Only the default method asks for these, and it shows any error.
    with contextlib.suppress(Exception):
        text = repr((_readable(library).terms(names), library.degrees(n_variables)))
    rows = n_variables + library.n_extras
    columns = library.columns(jnp.full((rows, _SAMPLES_TRIED), x))
    # The package's libraries have one formula for a point and for columns. Another may have two.
    point = None if isinstance(library, AbstractSymbolicLibrary) else library(jnp.full(rows, x))
    return point, columns, np.frombuffer(text.encode(), np.uint8)


def default_names(n_variables: int) -> tuple[str, ...]:
    """`x0`, `x1`, ..."""
    return tuple(f"x{index}" for index in range(n_variables))


def as_float(x: Any) -> Array:
    """`x` as a JAX array of floats, keeping its precision if it has one."""
    x = jnp.asarray(x)
    return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)


def as_positions(variables: Any) -> tuple[int, ...] | None:
    """A library's `variables=` argument, checked."""
    if variables is None:
        return None
    listed = list(variables) if np.iterable(variables) else [variables]
    whole = all(isinstance(index, numbers.Integral) and int(index) >= 0 for index in listed)
    if not listed or not whole or len(set(listed)) < len(listed):
        raise ValueError(
            f"variables must be distinct positions counted from 0, such as [0, 2], not "
            f"{variables!r}. The states come first, then the inputs."
        )
    return tuple(int(index) for index in listed)


def positions(variables: tuple[int, ...] | None, n_variables: int) -> tuple[int, ...]:
    """The positions a library uses. JAX would clamp one that is out of range, silently."""
    if variables is None:
        return tuple(range(n_variables))
    if max(variables) >= n_variables:
        raise ValueError(
            f"The library uses variable {max(variables)}, but there are only {n_variables} "
            "states and inputs. Positions count from 0."
        )
    return variables


def select(x: Any, variables: tuple[int, ...] | None) -> Array:
    """The rows of `x` that a library uses."""
    x = as_float(x)
    if variables is None:
        return x
    return jnp.stack([x[index] for index in positions(variables, x.shape[0])])


def _check_custom_names(terms: list[Term]) -> None:
    """Constraints and tables go by name, so different fixed functions must not share one."""
    seen: dict[str, Any] = {}
    for factor, _ in (pair for term in terms for pair in term.powers):
        if not isinstance(factor, Opaque) or not isinstance(factor.identity, tuple):
            continue
        if seen.setdefault(factor.name, factor) != factor:
            raise ValueError(f"Two custom functions are both named {factor.name!r}. Rename one.")


def _readable(library: AbstractLibrary) -> AbstractLibrary:
    """With ones for traced parameters, so that a user's `terms` may format their values."""
    return jax.tree.map(
        lambda leaf: leaf if is_concrete(leaf) else np.ones(leaf.shape, leaf.dtype), library
    )


def _one_term(library: AbstractLibrary, index: int, x: Any) -> Array:
    return library(x)[index]
