"""The flow across stiff intervals, by collocation: the three-stage Radau IIA rule, of order five.

It is L-stable, so a decay that is over before the next sample ends at zero however fast it is.
Both ends of each interval are already estimated, which gives Newton's method a good first guess.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._compile.stages import stage
from ..._linalg.blocks import Blocks
from ..._linalg.inverses import inverses
from ..breaks import within
from ..problem import MOST_OF_A_FIT, Problem
from .field import parameter_slopes, vector_field
from .flow import TIME_AXES, Flow, Intervals, Resolution, compose, flow, pushed
from .maps import mapped
from .record import Record

_NODES = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1])
# Row i integrates, from zero to node i, the quadratic through values at the nodes.
_INTEGRALS = (_NODES[:, None] ** [1, 2, 3] / [1, 2, 3]) @ np.linalg.inv(
    _NODES[:, None] ** [0, 1, 2]
)

# The error squares in each, from a guess that is within a tenth.
_NEWTON_STEPS = 4

# A poor model is linearised no farther from the line between two states than they are from each
# other, and this share of the spread. Newton's method then cannot run away.
_STRAY = 0.1


@stage(optimised_from=MOST_OF_A_FIT)
def with_stiff_intervals(
    explicit: Flow,
    problem: Problem,
    coefficients: Float[Array, "state term"],
    states: Float[Array, "time state"],
    record: Record,
    stiff: Bool[Array, " time"],
) -> Flow:
    """`explicit`, with the `stiff` intervals crossed in as many steps as it has nodes for."""
    blocks = Blocks.for_memory(len(states))
    whole = Intervals.of(problem, record, states, blocks), stiff

    def cross(number: ArrayLike, block: tuple) -> tuple:
        given = Flow(explicit.pieces, *block), problem, coefficients, record
        return _collocate(*given, *blocks.cut(number, whole))[1:]

    return Flow(explicit.pieces, *blocks.updated(cross, explicit[1:], TIME_AXES))


def _collocate(
    explicit: Flow,
    problem: Problem,
    coefficients: Array,
    record: Record,
    intervals: Intervals,
    stiff: Array,
) -> Flow:
    states, place = intervals.states, intervals.place
    time, size = states.shape
    count, field = len(explicit.carry) // len(_NODES), vector_field(problem, coefficients, *place)
    h = jnp.where(stiff, intervals.steps, 0) / count
    integrals = jnp.asarray(_INTEGRALS, h.dtype)
    rise = jnp.where(stiff, intervals.following.T - states.T, 0)
    room = jnp.abs(rise) + _STRAY * record.spread[:, None]
    identity = jnp.eye(len(_NODES) * size, dtype=h.dtype)[..., None]

    def step(start: Array, number: Array) -> tuple[Array, tuple]:
        shares = (number + jnp.asarray(_NODES, h.dtype)) / count
        times = intervals.t + within(shares[:, None] * count * h, intervals.steps)
        line = states.T + shares[:, None, None] * rise

        def newton(carry: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
            nodes = jnp.clip(carry[0], line - room, line + room)
            values, jacobians = jax.lax.map(lambda at: field(*at), (times, nodes))
            usable = stiff & jnp.isfinite(jacobians).all(axis=(0, 1, 2))
            values, jacobians = jnp.where(usable, values, 0), jnp.where(usable, jacobians, 0)
            blocks = integrals[:, None, :, None, None] * jacobians.swapaxes(0, 1) * h
            inverse = inverses(identity - blocks.reshape(len(identity), -1, time))
            errors = start - nodes + h * jnp.tensordot(integrals, values, 1)
            change = jnp.sum(inverse * errors.reshape(-1, time), axis=1).reshape(nodes.shape)
            last = jnp.where(usable, inverse[-size:], jnp.nan).reshape(size, -1, size, time)
            return (nodes + change, nodes, last), None

        first = line, line, jnp.zeros((size, len(_NODES), size, time), h.dtype)
        (ends, nodes, last), _ = jax.lax.scan(newton, first, length=_NEWTON_STEPS)
        variables = jax.lax.map(lambda at: problem.variables(at[0], at[1], *place), (times, nodes))
        valued = jax.lax.map(lambda at: jnp.isfinite(problem.library.columns(at)).all(0), variables)
        slopes = jax.lax.map(
            lambda at: parameter_slopes(problem, coefficients, *at, *place), (times, nodes)
        )
        finite = jnp.isfinite(last).all(axis=(0, 1, 2)) & valued.all(axis=0)
        return ends[-1], (last, variables, slopes, finite)

    end, (lasts, variables, slopes, finite) = jax.lax.scan(step, states.T, jnp.arange(count))
    crossed = finite.all(axis=0) & jnp.isfinite(end).all(axis=0)
    lasts = jnp.where(crossed, lasts, 0)

    def backward(later: Array, last: Array) -> tuple[Array, Array]:
        carried = compose(later, last.reshape(size, -1, time)).reshape(last.shape)
        return carried.sum(axis=1), h[:, None, None] * jnp.einsum(
            "ij,aibt->jtab", integrals, carried
        )

    ones = jnp.broadcast_to(identity[:size, :size], (size, size, time))
    transition, carry = jax.lax.scan(backward, ones, lasts, reverse=True)
    column, matrix = crossed[:, None], crossed[:, None, None]
    carry, pushes = carry.reshape(explicit.carry.shape), explicit.pushes
    if pushes is not None:
        pushes = jnp.where(matrix, pushed(carry, jax.lax.collapse(slopes, 0, 2), crossed), pushes)  # pyright: ignore[reportArgumentType]
    return Flow(
        explicit.pieces,
        explicit.linked | crossed,
        jnp.where(column, end.T, explicit.end),
        jnp.where(matrix, transition.transpose(2, 0, 1), explicit.transition),
        jnp.where(matrix, carry, explicit.carry),
        jnp.where(crossed, jax.lax.collapse(variables, 0, 2), explicit.variables),
        pushes,
    )


def reversible_flow(
    problem: Problem,
    coefficients: Float[Array, "state term"],
    states: Float[Array, "time state"],
    record: Record,
    resolution: Resolution,
) -> Flow:
    """Across every interval, stiff or not, in the form that has a reverse derivative."""
    place = problem, coefficients, states, record
    if problem.step:
        return mapped(*place, resolution)
    explicit = flow(*place, resolution, reversible=True)
    return jax.lax.cond(
        resolution.stiff.any(),
        lambda: with_stiff_intervals(explicit, *place, resolution.stiff),
        lambda: explicit,
    )
