"""Simulating a law for many tables at once, each pulled towards the measurements.

A simulation that is pulled at every sample keeps the data's phase and carries the hidden states
along. Its errors have few local minima even where a free simulation's have many (synchronisation;
Abarbanel et al., 2009).
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...._compile.kernels import packed_kernel
from ...breaks import within
from ...problem import Problem
from ..layout import placed
from .table import law_of, with_table

# Runge-Kutta steps beyond one to a sample, which a sparse record needs.
_EXTRA_STEPS = 200


class Grid(NamedTuple):
    """Runge-Kutta steps through all the runs.

    Attributes:
        row: The sample at or before each step.
        firsts: The step that begins at each sample.
    """

    row: Int[Array, " step"]
    run: Int[Array, " step"]
    t: Float[Array, " step"]
    width: Float[Array, " step"]
    firsts: Int[Array, " time"]

    @staticmethod
    def of(problem: Problem) -> "Grid":
        steps, size = problem.steps, len(problem.t) + _EXTRA_STEPS
        real = problem.timeline.masked(jnp.ones_like(steps))
        # Half go by duration. The rest go evenly, as samples are dense where change is fast.
        shares = jnp.cumsum(steps / steps.sum() + (steps > 0) / jnp.sum(steps > 0)) / 2
        ends = (jnp.cumsum(real) + jnp.round(shares * (size - real.sum()))).astype(int)
        firsts, index = jnp.append(0, ends[:-1]), jnp.arange(size)
        row = jnp.minimum(jnp.searchsorted(ends, index, side="right"), len(steps) - 1)
        width = (steps / jnp.maximum(ends - firsts, 1))[row]
        t = problem.t[row] + (index - firsts[row]) * width
        return Grid(row, jnp.asarray(problem.timeline.run)[row], t, width, firsts)

    def signals(self, problem: Problem) -> Float[Array, "step 3 row"]:
        """The inputs and the library's extra rows, at each step's start, middle and end."""

        def at(share: Array) -> Array:
            t = self.t + within(share * self.width, self.width)
            return problem.variables(t, jnp.zeros((0, len(t)), t.dtype), self.run, self.width).T

        return jax.vmap(at, out_axes=1)(jnp.array([0, 0.5, 1], self.t.dtype))


def simulate(
    problem: Problem,
    grid: Grid,
    inputs: Float[Array, "step 3 input"],
    tables: Float[Array, "batch run column"],
    pulls: Float[Array, "batch channel"],
) -> tuple[Float[Array, "batch time state"], Float[Array, "batch time state column"]]:
    """The states at the samples, before each is pulled that share of the way, and their slopes.

    The batch is the last axis of every array in the loop, which makes it five times as fast.
    """
    size, timeline = problem.n_states, problem.timeline
    direct = np.flatnonzero(problem.measured >= 0)
    begins = grid.firsts[grid.row] == jnp.arange(len(grid.row))
    fresh = begins & (jnp.asarray(timeline.starts)[grid.run] == grid.row)
    y = problem.y[grid.row][:, direct]
    seen, y, pulls = (
        placed(part, problem.measured[direct], size)
        for part in (begins[:, None] & ~jnp.isnan(y), jnp.nan_to_num(y), pulls[:, direct])
    )

    def given(table: Array, shift: Array) -> tuple[tuple, ...]:
        moved, starts = with_table(problem, table + shift)
        extras = list(jnp.moveaxis(grid.signals(moved), -1, 0)[problem.n_inputs :])
        return ((jax.tree.leaves(moved.library), starts, extras),) * 2

    with_slopes = jax.vmap(jax.jacfwd(given, 1, has_aux=True), (0, None), -1)
    slopes, values = with_slopes(tables, jnp.zeros_like(tables[0, 0]))
    rows = grid.run, fresh, seen, y, grid.width, list(jnp.moveaxis(inputs, -1, 0))
    cross = functools.partial(
        _cross, (jax.tree.structure(problem.library), law_of(problem).addends)
    )
    found = packed_kernel(cross, rows, pulls.T, values, slopes)
    steps = timeline.held(jnp.minimum(grid.firsts, len(grid.row) - 1))
    states, slopes = (jnp.moveaxis(jnp.stack(part, axis=1)[steps], -1, 0) for part in found)
    return states, slopes


def _cross(law: tuple, rows: tuple, pulls: Array, values: tuple, slopes: tuple) -> tuple:
    """All the steps. `values` are the parameters, the starts and the extra rows."""

    def step(carry: tuple, row: tuple) -> tuple[tuple, tuple]:
        (run, *given), extras = row

        def with_slope(pull: Array, point: tuple, tangent: tuple) -> Any:
            return jax.jvp(functools.partial(_advance, law, given, pull), point, tangent)

        point, tangent = (
            (x, part[0], part[1][run], extra)
            for x, part, extra in zip(carry, (values, slopes), extras, strict=True)
        )
        batched = jax.vmap(jax.vmap(with_slope, -1), (None, None, -2), (None, 0))
        (after, before), (slope_after, slope_before) = batched(pulls, point, tangent)
        return (after, slope_after), (before, slope_before)

    first = list(values[1][0]), list(slopes[1][0])
    return jax.lax.scan(step, first, (rows, (values[2], slopes[2])))[1]


def _advance(
    law: tuple, row: list, pull: Array, x: list, parameters: list, start: Array, extras: list
) -> tuple[list, list]:
    """The state after one step, and before its pull. Lists of scalars fuse, as stacks would not."""
    (structure, addends), (fresh, seen, y, h, inputs) = law, row
    library = jax.tree.unflatten(structure, parameters)
    before = [jnp.where(fresh, start[i], value) for i, value in enumerate(x)]
    x = [value + seen[i] * pull[i] * (y[i] - value) for i, value in enumerate(before)]
    after, rates = x, x
    for node, weight in (0, 1 / 6), (1, 1 / 3), (1, 1 / 3), (2, 1 / 6):
        moved = [a + node / 2 * h * b for a, b in zip(x, rates, strict=True)] if node else x
        terms = library.each([*moved, *(signal[node] for signal in (*inputs, *extras))])
        rates = [jnp.zeros_like(h)] * len(x)
        for state, term, coefficient in addends:
            rates[state] = rates[state] + coefficient * terms[term]
        after = [a + weight * h * b for a, b in zip(after, rates, strict=True)]
    return after, before
