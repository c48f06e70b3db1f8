"""Inputs in shapes that do not tell the number or the lengths of their records."""

import functools
from typing import Any, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from .._base.arrays import is_concrete, to_device
from .._compile.sizes import ROOMY, pad, padded_size
from .inputs import AbstractInputs, SampledInputs, Time
from .interpolation import AbstractCurves, Interpolant, evaluate_all


def _is_sampled(node: Any) -> bool:
    return isinstance(node, SampledInputs)


def _is_numbers(leaf: Any) -> bool:
    return eqx.is_array(leaf) and isinstance(leaf.dtype, np.dtype)


def with_padded_inputs(model: Any) -> Any:
    """`model` with each record of known inputs padded: its last time again, and no value."""

    def padded(record: Any) -> Any:
        if not (_is_sampled(record) and is_concrete(record)):
            return record
        size, curves = padded_size(len(record.t), ROOMY), record.interpolants
        tables = [pad(table, size, axis=1) for table in _tables(curves)]
        parts = pad(record.t, size), pad(record.values, size, np.nan), *tables
        return eqx.tree_at(
            lambda r: (r.t, r.values, *_tables(r.interpolants)),
            record,
            tuple(map(to_device, parts)),
        )

    if not any(map(_is_sampled, jax.tree.leaves(model, _is_sampled))):
        return model
    return jax.tree.map(padded, model, is_leaf=_is_sampled)


def _tables(curves: Any) -> tuple[Any, Any, Any]:
    return curves.knots, curves.values, curves.slopes


@final
class _Records(AbstractCurves):
    """Every run's interpolants end to end, with a row of `first`, `count` and `span` for each."""

    tables: tuple[Array, ...]
    rows: tuple[Array, ...]

    def of(self, run: Any) -> Any:
        curves = Interpolant(*self.tables, *(column[run] for column in self.rows), holds=self.holds)
        return functools.partial(evaluate_all, curves)


@final
class _Values(eqx.Module):
    """An array of an input function that differs from run to run."""

    rows: Array

    def of(self, run: Any) -> Array:
        return self.rows[run]


def _by_run(node: Any) -> bool:
    return isinstance(node, _Records | _Values)


def _evaluate(inputs: Any, run: Any, t: Any) -> Array:
    return jax.tree.map(lambda n: n.of(run) if _by_run(n) else n, inputs, is_leaf=_by_run)(t)


@final
class PooledInputs(AbstractInputs):
    """The inputs of all runs. Called like other inputs, it gives the first run's."""

    inputs: Any
    names: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, t: Time) -> Float[Array, " input"]:
        return _evaluate(self.inputs, 0, t)

    def at(self, run: Int[Array, ""], t: Time) -> Float[Array, " input"]:
        return _evaluate(self.inputs, run, t)

    def _uses(self) -> dict[str, Any]:
        return {"inputs": lambda inputs, x: _evaluate(inputs, 0, x)}


def pool(inputs: tuple[AbstractInputs, ...], size: int, room: int) -> PooledInputs | None:
    """For `size` samples in up to `room` runs. None unless the runs differ only in their values."""
    leaves, structures = zip(*(jax.tree.flatten(run, _is_sampled) for run in inputs), strict=True)
    if any(structure != structures[0] for structure in structures):
        return None
    pooled = []
    for each in zip(*leaves, strict=True):
        if all(map(_is_sampled, each)):
            pooled.append(_end_to_end([record.interpolants for record in each], size, room))
        elif all(leaf is each[0] for leaf in each):
            pooled.append(each[0])
        elif all(map(_is_numbers, each)) and len({(a.shape, a.dtype) for a in each}) == 1:
            pooled.append(_Values(to_device(pad(np.stack(each), room))))
        else:
            return None
    return PooledInputs(inputs=structures[0].unflatten(pooled), names=inputs[0].names)


def _end_to_end(runs: list[Interpolant], size: int, room: int) -> _Records:
    lengths = [run.knots.shape[1] for run in runs]
    size = padded_size(sum(lengths), size)
    tables = (np.concatenate(parts, axis=1) for parts in zip(*map(_tables, runs), strict=True))
    counts, spans = np.stack([run.count for run in runs]), np.stack([run.span for run in runs])
    firsts = np.zeros_like(counts) + np.cumsum([0, *lengths[:-1]], dtype=counts.dtype)[:, None]
    return _Records(
        tuple(to_device(pad(table, size, axis=1)) for table in tables),
        tuple(to_device(pad(rows, room)) for rows in (firsts, counts, spans)),
    )
