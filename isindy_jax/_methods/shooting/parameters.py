"""Which numbers of a model are trained, and along which directions."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._model.ode import SparseODE
from ..._model.run_inputs import is_inputs
from ..problem import Restrictions

# Each parameter that is rescaled costs one evaluation of the loss. More than this many, beside
# the coefficients, are a network's weights, which suit optimisers as they are.
MOST_RESCALED = 32


class Parameters:
    """A model's floating-point arrays as one vector, apart from those of its inputs.

    Attributes:
        values: The vector for the model given.
        directions: Columns that span the permitted changes of the entries to be rescaled, each
            of about the size of the values it changes.
        plain: Positions of the entries that are trained as they are.
    """

    def __init__(self, model: Any, order: int, restrictions: Restrictions | None) -> None:
        self._chosen = jax.tree.map(
            lambda node: not is_inputs(node) and eqx.is_inexact_array(node),
            model,
            is_leaf=is_inputs,
        )
        arrays, self._rest = eqx.partition(model, self._chosen, is_leaf=is_inputs)
        leaves, self._structure = jax.tree.flatten(arrays)
        self._like = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
        self.values = _join(leaves)

        nodes = jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, SparseODE))
        sparse = {id(node.coefficients) for node in nodes if isinstance(node, SparseODE)}
        marks = [np.full(leaf.shape, id(leaf) in sparse) for leaf in leaves]
        is_coefficient = _join(marks) != 0
        free = _join(
            [
                _free_coefficients(leaf, order, restrictions) if mark.any() else ~mark
                for leaf, mark in zip(leaves, marks, strict=True)
            ]
        ).astype(bool)
        few = np.sum(~is_coefficient) <= MOST_RESCALED
        rescaled = np.flatnonzero(free & (is_coefficient | few))
        self.plain = np.flatnonzero(free & ~is_coefficient & (not few))

        self.directions = np.zeros((len(self.values), len(rescaled)))
        sizes = np.abs(self.values[rescaled])
        self.directions[rescaled, np.arange(len(rescaled))] = np.where(sizes > 0, sizes, 1)
        if restrictions is not None and len(restrictions.values) and len(rescaled):
            from scipy.linalg import null_space

            rows = np.asarray(restrictions.matrix).reshape(len(restrictions.values), -1)
            rows = rows @ self.directions[is_coefficient]
            lengths = np.linalg.norm(rows, axis=1, keepdims=True)
            self.directions = self.directions @ null_space(rows / np.where(lengths, lengths, 1))

    def model(self, values: Any) -> Any:
        """The model with these values, which may be traced."""
        edges = np.cumsum([0, *(like.size for like in self._like)])
        leaves = [
            jnp.asarray(values[start:stop].reshape(like.shape).astype(like.dtype))
            for start, stop, like in zip(edges, edges[1:], self._like, strict=False)
        ]
        arrays = jax.tree.unflatten(self._structure, leaves)
        return eqx.combine(arrays, self._rest, is_leaf=is_inputs)

    def leaves(self, gradient: Any) -> list[Any]:
        """The arrays of a gradient, or of another model, in the order of `values`."""
        return jax.tree.leaves(eqx.filter(gradient, self._chosen, is_leaf=is_inputs))

    def vector(self, gradient: Any) -> np.ndarray:
        return _join(self.leaves(gradient))


def _join(leaves: list[Any]) -> np.ndarray:
    return np.concatenate([np.zeros(0), *(np.asarray(leaf, float).ravel() for leaf in leaves)])


def _free_coefficients(
    coefficients: Any, order: int, restrictions: Restrictions | None
) -> np.ndarray:
    free = np.asarray(coefficients) != 0
    if order == 2:
        free[::2] = False  # position' = velocity
    return free if restrictions is None else free & np.asarray(restrictions.free)
