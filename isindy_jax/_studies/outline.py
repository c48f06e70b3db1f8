"""The shape of a study: its axes, what each trial records, and how the work is divided."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

# Axes whose every combination is a case: a data set and a method, with a program of its own.
CASE_AXES = ("method", "initial_condition", "window", "step", "runs", "noise_model")
AXES = (*CASE_AXES, "threshold", "noise")

# Field -> array of shape (threshold, trial, ...), for consecutive trials of one case and level.
Block = dict[str, np.ndarray]


class Chunk(NamedTuple):
    """Trials `start` up to `stop` of one case and noise level, at every threshold."""

    case: int
    level: int
    start: int
    stop: int


class Field(NamedTuple):
    """The shape and type of one thing that a trial records."""

    shape: tuple[int, ...]
    dtype: type


@dataclasses.dataclass(frozen=True)
class Outline:
    """All that is known of a study before it runs, in plain values that JSON can hold.

    Attributes:
        system: The system's name.
        names: Its states.
        terms: The library's terms.
        axes: The labels along each axis that is swept, in the order of `AXES`.
        trials: Trials per cell.
        truth: The true coefficients, or None if the library cannot express the system.
        standard_errors: Whether trials record standard errors.
        simulated: Whether trials record a re-simulation.
        freedom: Whether they record the degrees of freedom of the standard errors.
        parameters: Those of the law that is calibrated, if one is.
        true_parameters: Their true values, with None for one that has none.
    """

    system: str
    names: tuple[str, ...]
    terms: tuple[str, ...]
    axes: dict[str, tuple[Any, ...]]
    trials: int
    truth: tuple[tuple[float, ...], ...] | None
    standard_errors: bool
    simulated: bool
    freedom: bool = False
    parameters: tuple[str, ...] = ()
    true_parameters: tuple[float | None, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        """The cells, along the axes that are swept."""
        return tuple(len(labels) for labels in self.axes.values())

    @property
    def grid(self) -> tuple[int, int, int]:
        """The same cells as (cases, thresholds, noise levels)."""
        size = {axis: len(self.axes.get(axis, [None])) for axis in AXES}
        return math.prod(size[axis] for axis in CASE_AXES), size["threshold"], size["noise"]

    @property
    def groups(self) -> list[tuple[int, int]]:
        """Every case and noise level, in the order in which they are run."""
        return list(np.ndindex(self.grid[::2]))  # pyright: ignore[reportReturnType]

    @property
    def fields(self) -> dict[str, Field]:
        matrix = Field((len(self.names), len(self.terms)), np.float64)
        number, status = Field((), np.float64), Field((), np.int32)
        fields = {
            "coefficients": matrix,
            "initial_condition": Field((len(self.names),), np.float64),
            "status": status,
            "recovered": Field((), np.bool_),
            "coefficient_error": number,
            "initial_condition_error": number,
        }
        if self.standard_errors:
            fields["standard_errors"] = matrix
        if self.freedom:
            fields["degrees_of_freedom"] = number
        if self.parameters:
            vector = Field((len(self.parameters),), np.float64)
            fields |= {"parameters": vector, "parameter_errors": vector}
        if self.simulated:
            fields |= {"simulation_status": status, "simulation_error": number}
            fields["forecast_time"] = number
        return fields

    def to_json(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    @staticmethod
    def from_json(values: Any) -> "Outline":
        """Raises `KeyError`, `TypeError` or `ValueError` if `values` is not an outline."""
        fields = {name: _frozen(value) for name, value in dict(values).items()}
        axes = dict(fields.pop("axes"))
        ordered = {axis: _frozen(axes[axis]) for axis in AXES if axis in axes}
        outline = Outline(axes=ordered, **fields)
        matrix = outline.fields["coefficients"].shape
        if not (
            "noise" in ordered
            and len(ordered) == len(axes)
            and type(outline.trials) is int
            and min(outline.trials, *outline.shape, *matrix) > 0
            and (outline.truth is None or np.array(outline.truth, float).shape == matrix)
            and np.array(outline.true_parameters, float).shape == (len(outline.parameters),)
        ):
            raise ValueError("its axes, trials and terms do not agree")
        return outline


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value
