"""What a refitted model's innovations show, and the choice that rests on it: slack, or none."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._linalg.derivatives import ratio
from .flow import Resolution
from .gauss_newton import Candidate, Point, Round, Setting, Step
from .layout import picked
from .noise import Noise
from .whiteness import Correlation, Structure, evidence_needed, structure

# Shares of the signal's variance. A simulation that misses less than the first is near the record.
# An exact trajectory may miss up to the second, unless process noise would explain that.
_NEAR = 0.05
_MOST_MISSED = 0.25

# Innovations count as nearly white up to this many samples per independent observation: one slack
# for all states, from a coarse grid, leaves that much.
_NEARLY_WHITE = 3.0

# Rates are refuted if they would make the errors from one step to the next this many times larger.
_REFUTED = 10.0

# Slack is beyond doubt once it gains this many times what one more parameter must.
_DECISIVE = 3.0


class Verdict(NamedTuple):
    """On a model as it was settled, before any shortening.

    Attributes:
        noise: In the form that explains the innovations best.
        steered: Whether slack, however small, or a cut is what keeps it on the data, as in chaos.
        signal: What its terms take off χ².
        misfit: The χ² that they leave.
        slack: For a map, what suits it best.
    """

    structure: Structure
    noise: Noise
    steered: Bool[Array, ""]
    signal: Float[Array, ""]
    misfit: Float[Array, ""]
    coefficients: Float[Array, "state term"]
    slack: Float[Array, ""] | None = None

    @staticmethod
    def none(setting: Setting, point: Point) -> "Verdict":
        no, one = jnp.zeros((), bool), jnp.ones_like(point.noise.floor)
        white = Structure(no, jnp.ones_like(point.noise.level))
        slack = one if setting.problem.step else None
        return Verdict(white, point.noise, no, one, one, point.coefficients, slack)


def examine(
    setting: Setting, this: Round, step: Step, resolution: Resolution, successive: Correlation
) -> Verdict:
    record, noise, linear, point = setting.record, setting.noise, this.linearised, this.point
    count, linked = record.timeline.n_samples, record.sampling.linked
    shown = structure(step.innovations, noise.channels(record.observed), successive, count)

    weights = noise.channels(linear.shares()) * noise.trust(record, point.states, point.noise)
    form = noise.reshaped(
        record, point.states, point.noise, step.innovations, successive.independent * weights
    )

    # The least slack rivals the noise only where the flow has stretched it ten thousand times.
    starts = (count - linked.sum()) * setting.problem.n_states
    steered = (this.determinant > starts) & ~resolution.doubt.any()
    steered |= (linked & ~linear.flow.linked).any()

    subsets = this.selection.subsets
    signal = subsets.centre @ subsets.gram @ subsets.centre
    return Verdict(shown, form, steered, signal, jnp.sum(step.innovations**2), point.coefficients)


def prefers_exact(
    setting: Setting,
    exact: Candidate,
    verdict: Verdict,
    loose: Candidate,
    loose_verdict: Verdict,
    lead: Float[Array, ""],
    shortened: Bool[Array, ""],
) -> Bool[Array, ""]:
    """Whether an exact trajectory is the better answer, beside a fit that has slack.

    It is if its residuals are noise, and otherwise if it follows the record on sound rates. `lead`
    is by how much slack scored better. Once the exact model is `shortened`, it is judged again.
    """
    record = setting.record
    needed = evidence_needed(record.observed.sum().astype(exact.score.dtype))
    white = ~verdict.structure.found
    as_good, decisive = lead < needed, lead > _DECISIVE * needed

    noise = _unexplained(setting, loose.point)
    missed = (_unexplained(setting, exact.point) - noise) / (1 - noise)
    driven = (loose_verdict.structure.inflation < _NEARLY_WHITE).all() & decisive
    follows = (missed < jnp.where(driven, _NEAR, _MOST_MISSED)) & ~verdict.steered
    # A trajectory can be bent to follow by rates that the record refutes from step to step.
    settled = loose.point._replace(coefficients=loose_verdict.coefficients)
    refuted = _disagreement(setting, settled, exact.point) * loose_verdict.signal
    sound = ~(refuted > _REFUTED * loose_verdict.misfit)

    at_first = (white & (as_good | setting.precise)) | (sound & (as_good | follows))
    return jnp.where(shortened, follows | ~decisive, at_first)


def _unexplained(setting: Setting, point: Point) -> Float[Array, ""]:
    record = setting.record
    errors = (record.values - point.states) / record.spread * record.observed
    return setting.noise.channels(jnp.sum(errors**2, axis=0) / record.observed.sum(axis=0)).mean()


def _disagreement(setting: Setting, point: Point, other: Point) -> Float[Array, ""]:
    """How far `other`'s field is from `point`'s along its states: a share of the mean square."""
    problem, timeline = setting.at(point), setting.record.timeline
    terms = problem.library.columns(problem.variables(problem.t, point.states.T))
    own, apart = (
        timeline.mean((picked(rows.T, problem.dynamic).T @ terms).T ** 2)
        for rows in (point.coefficients, other.coefficients - point.coefficients)
    )
    return ratio(apart, own).mean()
