"""The interface of a method, and what it returns."""

import abc
from typing import final

import equinox as eqx
import jax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._base.status import Status
from .problem import Problem


@final
class Uncertainty(eqx.Module):
    """Standard errors, given the selected terms. They are zero off the support.

    Attributes:
        coefficients: Standard errors of the coefficients.
        initial_conditions: Standard errors of each run's initial condition.
        degrees_of_freedom: Of the Student's t law that turns them into intervals.
    """

    coefficients: Float[Array, "state term"]
    initial_conditions: Float[Array, "run state"]
    degrees_of_freedom: Float[Array, ""]


@final
class Parameters(eqx.Module):
    """The estimates of a problem's `unknowns`. A shared parameter is the same in every row.

    Attributes:
        errors: Standard errors, which are infinite where the data cannot determine a value.
        covariance: Of the parameters and then the run's initial condition, for a known law.
            It is huge, but finite, along what the data cannot determine.
        rival: Other values that fit as well, far outside those errors. NaN where there are none.
    """

    values: Float[Array, "run parameter"]
    errors: Float[Array, "run parameter"]
    covariance: Float[Array, "run unknown unknown"] | None = None
    rival: Float[Array, "run parameter"] | None = None


@final
class Alternatives(eqx.Module):
    """Runner-up models, best first.

    Attributes:
        coefficients: Each model's coefficients.
        scores: Each model's score less the selected model's, on the scale of χ²: a score of
            `s` means odds of `exp(-s / 2)` to one. Infinite where a slot is unused.
        rivals: Which of the models the data cannot tell from the selected one.
    """

    coefficients: Float[Array, "model state term"]
    scores: Float[Array, " model"]
    rivals: Bool[Array, " model"]


@final
class Estimate(eqx.Module):
    """What a method found.

    Attributes:
        coefficients: Exact zeros off the support.
        initial_conditions: The state at each run's first time.
        states: Denoised states at the sample times.
        noise_std: Estimated standard deviation of each observed channel's noise.
        status: Bits of `Status`.
        uncertainty: From methods that have standard errors.
        alternatives: From methods that compare models.
        collinear: Terms found to depend linearly on others, from methods that test for it.
        score: The model-selection criterion, lower being better, from methods that have one.
            It compares fits of the same data by the same method.
        restarts: The samples that no equation ties to the one before, such as each run's first.
        noise_parts: Each channel's `a` and `b` in the noise's variance `a² + (b x)²`, from
            methods that model it. A part that the data did not call for is zero.
        process_noise: The variance that the equations' own errors add to a state across a mean
            step, over that of the measurement noise. Zero if the states follow them exactly.
        parameters: Those inside the terms, if any were estimated. Unless the law is known there
            is one row, for all the runs.
    """

    coefficients: Float[Array, "state term"]
    initial_conditions: Float[Array, "run state"]
    states: Float[Array, "time state"]
    noise_std: Float[Array, " channel"]
    status: Int[Array, ""]
    uncertainty: Uncertainty | None = None
    alternatives: Alternatives | None = None
    collinear: Bool[Array, "state term"] | None = None
    score: Float[Array, ""] | None = None
    restarts: Bool[Array, " time"] | None = None
    noise_parts: Float[Array, "channel 2"] | None = None
    process_noise: Float[Array, ""] | None = None
    parameters: Parameters | None = None

    def unpadded(self, samples: int, runs: int) -> "Estimate":
        """The first `samples` and `runs` of an estimate of a padded problem."""
        sample = self.states, self.restarts
        run = self.initial_conditions, self.uncertainty and self.uncertainty.initial_conditions
        lengths = {id(part): samples for part in sample} | {id(part): runs for part in run}
        return jax.tree.map(lambda x: x[: lengths[id(x)]] if id(x) in lengths else x, self)


class AbstractMethod(eqx.Module):
    """A way to turn data into a sparse model. Subclasses implement `estimate`."""

    def check(self, problem: Problem) -> None:
        """Raise `ValueError` if the method cannot take `problem`. Values may be traced."""

    def prepare(self, problem: Problem) -> PyTree:
        """Work that pays off only when many data sets share `problem`'s times, as in a sweep.

        It must not read `problem.y`'s values.
        """
        return None

    def second_try(self, problem: Problem, status: Status) -> Problem | None:
        """The problem in other shapes, if a fit that ends in `status` calls for a fit of that."""
        return None

    @abc.abstractmethod
    def estimate(self, problem: Problem, prepared: PyTree = None) -> Estimate:
        """Fit `problem`, under `jit` and `vmap`. `prepared` changes the speed, not the result.

        It is a driver, in the sense of `_compile.stages`, and `problem` may be padded.
        """
