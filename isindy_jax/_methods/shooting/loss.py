"""The multiple-shooting loss of a model, with the segments' starting states eliminated.

For each model, Gauss-Newton steps move the starts to their best places. The loss is then a
function of the model alone: models compare fairly, and an optimiser has only the model to train.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._model.run_inputs import driven
from .grid import SEGMENT_STEPS, Grid

# The starts have settled when a further step would gain less than this share of the loss.
SETTLED = 1e-7
MOST_ROUNDS = 16
# In one round, no start moves further than this share of its state's spread.
LONGEST_MOVE = 0.5
# Keeps the normal equations definite where a segment holds no observation.
RIDGE = 1e-9


class Scales(NamedTuple):
    """How errors are weighed.

    Attributes:
        noise: The unit of error of each state.
        spread: The range of each state.
        continuity: The weight of a jump between segments, as that of so many segments' data.
    """

    noise: Float[Array, " state"]
    spread: Float[Array, " state"]
    continuity: Float[Array, ""]


class Shot(NamedTuple):
    """A model followed through the data.

    Attributes:
        loss: The sum of the squared residuals; infinite if the model diverges.
        gradient: Of the loss, with respect to the model's floating-point arrays.
        starts: The best state at each segment's start.
        paths: The state at the start of each step.
        residuals: The weighted errors at the observations, then the weighted jumps.
    """

    loss: Float[Array, ""]
    gradient: Any
    starts: Float[Array, "segment state"]
    paths: Float[Array, "segment step state"]
    residuals: Float[Array, " residual"]


def shoot(model: Any, grid: Grid, starts: Any, scales: Scales) -> Shot:
    """Settle the starts from the guess `starts`, and evaluate the loss there."""
    noise = scales.noise
    order = starts.shape[1] // grid.y.shape[2]
    link = jnp.sqrt(scales.continuity * SEGMENT_STEPS) * grid.linked[:, None]

    def residuals(paths: Array, starts: Array) -> tuple[Array, Array]:
        errors = grid.weights * (paths[:, :-1, ::order] - grid.y) / noise[::order]
        return errors, link * (paths[:, -1] - jnp.roll(starts, -1, axis=0)) / noise

    def with_sensitivity(times: Array, run: Array, start: Array) -> tuple[Array, Array]:
        field = driven(model, grid.inputs, run)

        def path(move: Array) -> tuple[Array, Array]:
            states = _integrate(field, times, start + move * noise, "lax")
            return states / noise, states

        return jax.jacfwd(path, has_aux=True)(jnp.zeros_like(start))

    def improve(carry: _Round) -> _Round:
        starts = carry.starts + carry.move
        slopes, paths = jax.vmap(with_sensitivity)(grid.times, grid.run, starts)
        errors, jumps = residuals(paths, starts)
        by_start = grid.weights[..., None] * slopes[:, :-1, ::order]
        by_end = link[..., None] * slopes[:, -1]
        move = _least_squares(errors, by_start, jumps, by_end, link)
        # What the residuals will be after the move. With a heavy weight on continuity, only
        # these give an accurate gradient: the jumps as they stand are mostly unsettled error.
        left = (
            errors + jnp.einsum("kscd,kd->ksc", by_start, move),
            jumps + jnp.einsum("ked,kd->ke", by_end, move) - link * jnp.roll(move, -1, axis=0),
        )
        now, then = (jnp.sum(a**2) + jnp.sum(b**2) for a, b in ((errors, jumps), left))
        settled = now - then <= SETTLED * now
        longest = jnp.max(jnp.abs(move) * noise / scales.spread)
        move *= noise * jnp.minimum(1, LONGEST_MOVE / longest)
        rounds = jnp.where(settled | ~jnp.isfinite(then), 0, carry.rounds - 1)
        return _Round(rounds, starts, move, jnp.where(settled, then, now), left)

    zeros = jnp.zeros_like(starts)
    first = _Round(jnp.array(MOST_ROUNDS), starts, zeros, jnp.zeros(()), (0 * grid.y, zeros))
    last = jax.lax.while_loop(lambda carry: carry.rounds > 0, improve, first)

    def follow(model: Any) -> tuple[tuple[Array, Array], Array]:
        def path(times: Array, run: Array, start: Array) -> Array:
            return _integrate(driven(model, grid.inputs, run), times, start, "checkpointed")

        paths = jax.vmap(path)(grid.times, grid.run, last.starts)
        return residuals(paths, last.starts), paths[:, :-1]

    # The starts are at a minimum, so their dependence on the model adds nothing to the gradient.
    _, pull_back, paths = eqx.filter_vjp(follow, model, has_aux=True)
    (gradient,) = pull_back(tuple(2 * part for part in last.residuals))
    loss = jnp.where(jnp.isfinite(last.loss), last.loss, jnp.inf)
    flat = jnp.concatenate([part.ravel() for part in last.residuals])
    return Shot(loss, gradient, last.starts + last.move, paths, flat)


class _Round(NamedTuple):
    rounds: Array
    starts: Array
    move: Array
    loss: Array
    residuals: tuple[Array, Array]


def _integrate(field: Any, times: Array, start: Array, loop: Any) -> Array:
    """The state at each of `times`, a step apart. Fixed steps keep the loss smooth.

    `loop` is "lax" for forward mode or "checkpointed" for reverse: one for both compiles slowly.
    """
    import diffrax

    term, solver = diffrax.ODETerm(field), diffrax.Tsit5(scan_kind=loop)

    def step(carry: tuple[Array, Any], ends: tuple[Array, Array]) -> tuple[Any, Array]:
        x, _, _, memory, _ = solver.step(term, *ends, carry[0], None, carry[1], False)
        return (x, memory), x

    memory = solver.init(term, times[0], times[1], start, None)
    _, path = jax.lax.scan(step, (start, memory), (times[:-1], times[1:]))
    return jnp.concatenate([start[None], path])


def _least_squares(
    errors: Array, by_start: Array, jumps: Array, by_end: Array, link: Array
) -> Float[Array, "segment state"]:
    """The moves of the starts that minimise the linearised loss: a block-tridiagonal system."""
    identity = jnp.eye(jumps.shape[1], dtype=jumps.dtype)
    link_before = jnp.roll(link, 1, axis=0)
    diagonal = (
        jnp.einsum("kscd,ksce->kde", by_start, by_start)
        + by_end.mT @ by_end
        + (link_before[..., None] ** 2 + RIDGE) * identity
    )
    upper = -link[..., None] * by_end.mT
    right = link_before * jnp.roll(jumps, 1, axis=0) - (
        jnp.einsum("kscd,ksc->kd", by_start, errors) + jnp.einsum("ked,ke->kd", by_end, jumps)
    )

    def eliminate(passed: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        diagonal, upper, right = row
        sides = jnp.column_stack([upper, right - passed[:, -1]])
        solved = jnp.linalg.solve(diagonal - passed[:, :-1], sides)
        return upper.T @ solved, solved

    def substitute(after: Array, solved: Array) -> tuple[Array, Array]:
        move = solved[:, -1] - solved[:, :-1] @ after
        return move, move

    nothing = jnp.zeros((len(identity), len(identity) + 1), jumps.dtype)
    _, solved = jax.lax.scan(eliminate, nothing, (diagonal, upper, right))
    return jax.lax.scan(substitute, nothing[:, 0], solved, reverse=True)[1]
