"""One Gauss-Newton round: linearise about a point, then move states, coefficients and noise."""

import dataclasses
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._compile.devices import on_cpu
from ..._libraries import AbstractLibrary
from ..problem import PART_OF_A_FIT, Problem, Restrictions
from .flow import Flow, Resolution
from .joint import Joint, as_joint
from .linearised import Linearised, linearise
from .noise import Noise, NoiseModel
from .pool import ALL, Pool
from .prior import Prior
from .record import Record
from .selection import Selection, as_selection
from .term_shapes import shapes

# One round does not believe that the noise variance falls below this share of its last value:
# a linearisation promises more than it keeps, and terms would be chosen to fit its own error.
_LEAST_VARIANCE = 0.1

# A refit of a sparse model takes one in this many of the columns, at a fifth of the cost of all.
_REFIT_SHARE = 4


@final
class Setting(eqx.Module):
    """What no round changes.

    Attributes:
        degrees: Of each coefficient's term.
        precise: Whether a smoother finds less noise in every channel than is ever assumed.
    """

    problem: Problem
    record: Record
    noise: NoiseModel
    restrictions: Restrictions
    degrees: Int[Array, " column"]
    prior: Prior
    precise: Bool[Array, ""]

    def at(self, point: "Point") -> Problem:
        """The problem to integrate, with the point's values of the parameters inside its terms."""
        return self._placed(point).for_integrating()

    def library(self, point: "Point") -> AbstractLibrary:
        """With the point's values of the parameters inside its terms."""
        return self._placed(point).library

    def _placed(self, point: "Point") -> Problem:
        values = point.parameters
        return self.problem if values is None else self.problem.at(values[None])


class Point(NamedTuple):
    """The continuous unknowns, and the noise's growth. `iterate` fills in `parameters`."""

    states: Float[Array, "time state"]
    coefficients: Float[Array, "state term"]
    noise: Noise
    parameters: Float[Array, " parameter"] | None = None


class Candidate(NamedTuple):
    """A point to go on from. `step` is the size of the step that led to it."""

    point: Point
    support: Bool[Array, " column"]
    slack: Float[Array, ""]
    score: Float[Array, ""]
    step: Float[Array, ""]

    def unsettled(self) -> "Candidate":
        return self._replace(step=jnp.full_like(self.step, jnp.inf))

    def with_floor(self, floor: float) -> "Candidate":
        noise = self.point.noise._replace(floor=jnp.full_like(self.point.noise.floor, floor))
        return self._replace(point=self.point._replace(noise=noise))


class Choices(NamedTuple):
    """The discrete unknowns, which a derivative holds fixed.

    Attributes:
        slack: The variance allowed to the equations, as a share of the noise variance.
    """

    support: Bool[Array, " column"]
    slack: Float[Array, ""]
    resolution: Resolution
    pool: Pool = ALL


class Step(NamedTuple):
    """Where a round leads.

    Attributes:
        variance: The square of the noise level that the innovations show, with no floor.
        size: The squared length of the step, on the scale of χ².
    """

    point: Point
    innovations: Float[Array, "time channel"]
    variance: Float[Array, " channel"]
    size: Float[Array, ""]


@final
class Round(eqx.Module):
    """The fit linearised about `point`.

    Attributes:
        determinant: What the slack and the cuts cost, as part of `offset`.
        offset: What completes `selection`'s scores, so that they compare across rounds.
        counts: Observations in each channel, less those spent on starting its pieces.
        joint: The columns of the parameters inside the terms, if there are any.
    """

    point: Point
    linearised: Linearised
    selection: Selection
    determinant: Float[Array, ""]
    offset: Float[Array, ""]
    counts: Float[Array, " channel"]
    joint: Joint | None

    def metric(self) -> tuple[Float[Array, "unknown unknown"], Float[Array, " unknown"]]:
        """The Gram matrix of the coefficients and parameters, and what scaled its columns."""
        if self.joint is None:
            return self.selection.subsets.gram, self.selection.lengths
        lengths = jnp.concatenate([self.selection.lengths, self.joint.lengths])
        return self.joint.whole(self.selection), lengths

    def solve(self, support: Bool[Array, " column"]) -> Float[Array, " unknown"]:
        """A support's scaled coefficients, followed by the scaled shifts of the parameters."""
        if self.joint is None:
            return self.selection.solve(support)[0]
        return jnp.concatenate(self.joint.solve(self.selection, support)[:2])

    def with_adjoint_slope(self, setting: Setting) -> "Round":
        """The same round, whose derivative needs none of the Gram matrix."""
        slope = self.linearised.slope(setting.library(self.point))
        size = self.selection.lengths.size
        joint = self.joint and self.joint.with_slope(slope[size:])
        return dataclasses.replace(
            self, selection=self.selection.with_slope(slope[:size]), joint=joint
        )

    def freedom(self, setting: Setting, support: Array) -> Float[Array, " channel"]:
        spent = jnp.maximum(support.sum() - len(setting.restrictions.values), 0)
        if self.joint is not None:
            spent += self.joint.active(self.selection, support).sum()
        return jnp.maximum(self.counts - spent / len(self.counts), 1)

    def advance(self, setting: Setting, support: Array, values: Array) -> Step:
        """Step to `values`, as from `solve`, and to the states and noise that go with them."""
        record, noise, linear, old = setting.record, setting.noise, self.linearised, self.point
        centre = self.selection.subsets.centre
        coefficients = self.selection.coefficients(values[: centre.size])
        move, parameters, change = values[: centre.size] - centre, None, None
        if self.joint is not None and old.parameters is not None:
            move = jnp.concatenate([move, shift := values[centre.size :]])
            parameters = self.joint.moved(old.parameters, shift, setting.problem.unknowns)
            change = parameters - old.parameters
        library = setting.library(old)
        correction, innovations = linear.after(library, coefficients - old.coefficients, change)
        innovations = noise.channels(innovations)
        wanted = old.states + correction
        # A state that was not measured may lie beyond all that were, and gets there step by step.
        centre = jnp.where(record.observed, record.centre, old.states)
        states = jnp.clip(wanted, centre - record.reach, centre + record.reach)
        freedom = self.freedom(setting, support)
        level = old.noise.level
        variance = level**2 * jnp.sum(innovations**2, axis=0) / freedom
        believed = jnp.maximum(variance, _LEAST_VARIANCE * level**2)
        found = noise.estimate(record, states, believed, old.noise)
        size = move @ self.metric()[0] @ move + jnp.sum(linear.weight * correction**2)
        return Step(Point(states, coefficients, found, parameters), innovations, variance, size)


def _gram(
    setting: Setting, point: Point, linear: Linearised, support: Array, refit: Array | None
) -> Float[Array, "extended extended"]:
    problem, library, size = setting.problem, setting.library(point), support.size
    room = size // _REFIT_SHARE
    # A batch on an accelerator would take both branches, and equalities are scaled by every column.
    plain = linear.pool.places is None and problem.unknowns is None and on_cpu()
    plain &= not len(setting.restrictions.values) and problem.work >= PART_OF_A_FIT
    if refit is None or not plain or not room:
        return linear.gram(library)
    used = support | (point.coefficients != 0).ravel()

    def narrow() -> Array:
        pool = Pool(jnp.sort(jnp.argsort(~used)[:room]), point.coefficients.shape)
        small = dataclasses.replace(linear, pool=pool).gram(library)
        places = jnp.append(jnp.asarray(pool.places), size)
        spread = (places[:, None] == jnp.arange(size + 1)).astype(small.dtype)
        return spread.T @ small @ spread

    return jax.lax.cond(refit & (used.sum() <= room), narrow, lambda: linear.gram(library))


def begin_round(
    setting: Setting,
    point: Point,
    choices: Choices,
    flow: Flow,
    *,
    prior: Prior | None = None,
    inflation: Float[Array, " channel"] | float = 1.0,
    refit: Bool[Array, ""] | None = None,
) -> Round:
    """Linearise. `prior` stands in for the usual one, and `inflation` multiplies the noise.

    A `refit` keeps its support, and may leave the other columns out.
    """
    problem, record, noise = setting.problem, setting.record, setting.noise
    states, coefficients = point.states, point.coefficients
    level, growth = point.noise.level, point.noise.growth
    trust = noise.trust(record, states, point.noise)
    variance = inflation * level**2 * noise.profile(record, states, growth)
    inflated = point.noise._replace(level=level * inflation**0.5)
    linear, determinant = linearise(
        record,
        states,
        flow,
        noise.per_state(trust / variance),
        noise.slack(record, states, inflated, choices.slack) + choices.resolution.doubt,
        choices.pool,
    )
    pieces = record.timeline.n_samples - linear.flow.linked.sum()
    counts = jnp.maximum(trust.sum(axis=0) - problem.n_states / trust.shape[1] * pieces, 1)
    least = jnp.max(noise.least_level(record, states, point.noise) / level) ** 2
    # Inflated noise is an allowance, not something to be estimated away again.
    least = jnp.where(jnp.any(inflation > 1), 1, jnp.maximum(least, _LEAST_VARIANCE))
    gram = _gram(setting, point, linear, choices.support, refit)
    kept = np.append(np.arange(coefficients.size), -1)
    selection = as_selection(
        gram if problem.unknowns is None else gram[kept][:, kept],
        coefficients,
        setting.restrictions,
        setting.degrees,
        setting.prior if prior is None else prior,
        counts.sum(),
        least,
        choices.pool,
    )
    relative = variance / jax.lax.stop_gradient(noise.channels(record.spread)) ** 2
    offset = (
        determinant
        + jnp.sum(noise.channels(record.observed) * jnp.log(relative))
        + noise.cost(record, trust, growth)
    )
    joint = None
    if problem.unknowns is not None and point.parameters is not None:
        found = shapes(problem, setting.restrictions, states, point.parameters)
        joint = as_joint(gram, selection, point.parameters, problem.unknowns, found)
    return Round(point, linear, selection, determinant, offset, counts, joint)
