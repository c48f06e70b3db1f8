"""What the search is asked, and what it hands back."""

import dataclasses
from collections.abc import Callable
from typing import Literal

import numpy as np

from ..._libraries.expressions import Node


@dataclasses.dataclass(frozen=True)
class Request:
    """What to search, and for how long.

    Attributes:
        channels: The measured columns' names.
        orders: The orders of equation to try.
        hidden: The name for a hidden state, or None to try none.
        needs_hidden: Whether every law must have that state.
        deadline: On the clock of `time.monotonic`.
        is_named: Whether a law has a common name, which makes it likelier.
        report: Is told what is being tried, and how many laws have been fitted.
    """

    channels: tuple[str, ...]
    orders: tuple[int, ...]
    hidden: str | None
    needs_hidden: bool
    deadline: float
    is_named: Callable[["Finding"], bool]
    report: Callable[[str, int], None]


@dataclasses.dataclass(frozen=True)
class Finding:
    """One fitted law. Its unknowns are a coefficient for each entry, and then the `shapes`.

    Attributes:
        order: Of each channel's equation.
        states: Their names: each channel followed by its derivatives, and then a hidden one.
        terms: Expressions of the states, the inputs, the time `t` and the `shapes`.
        entries: The state and the term of each coefficient. Equations that only name a derivative
            have none.
        shapes: The names of the parameters inside the terms.
        values: Of the unknowns, `(run, unknown)`.
        per_run: Which unknowns differ between runs.
        held: Which are not estimated, since they only set a hidden state's scale.
        covariance: Of the unknowns and then the start, `(run, both, both)`. It is widened under
            a misfit, and is huge, but finite, along what the data cannot determine.
        trajectory: The denoised states at the problem's samples, `(time, state)`.
        restarts: The samples that no equation ties to the one before.
        noise_std: As in `Estimate`, and so are `noise_parts`, `process_noise` and `status`.
        freedom: The degrees of freedom of the errors.
        score: Lower is better, and a difference of `s` means odds of `exp(s / 2)` to one.
        explained: The share of the data's variance that the trajectory explains, averaged over
            the channels. Under process noise, that of a simulation.
        withheld: The RMS error on the last quarter of each run, after a fit to the rest, over each
            channel's standard deviation. NaN if too few samples are left, infinite if it diverges.
        blows_up: Whether it diverges just beyond the record.
    """

    order: int
    states: tuple[str, ...]
    terms: tuple[Node, ...]
    entries: tuple[tuple[int, int], ...]
    shapes: tuple[str, ...]
    values: np.ndarray
    per_run: np.ndarray
    held: np.ndarray
    covariance: np.ndarray
    trajectory: np.ndarray
    restarts: np.ndarray
    noise_std: np.ndarray
    noise_parts: np.ndarray
    process_noise: float
    status: int
    freedom: float
    score: float
    explained: float
    withheld: float
    blows_up: bool


@dataclasses.dataclass(frozen=True)
class Findings:
    """The best laws, best first, of the `tried` that were fitted. There is at least one."""

    best: tuple[Finding, ...]
    tried: int
    stopped: Literal["", "budget", "interrupted"]
