"""The result of a sweep."""

import functools
import itertools
from pathlib import Path
from typing import TYPE_CHECKING, Any, final

import numpy as np
from jaxtyping import Bool, Float, Int

from .._base.terminal import printable
from .._base.types import FilePath, Label, Vector
from .._data.names import position
from .keeping.archive import write_archive
from .keeping.records import AbstractRecords
from .paired import differences
from .statistics import Tally, covering, medians, share, tally, wilson_interval

if TYPE_CHECKING:
    import pandas as pd

# A label such as 0.3 is found although it was made as 3 * 0.1.
_SAME_LABEL = 1e-12

_REMEDIES = {
    "standard_errors": "none of its methods gives them. Use MaximumLikelihood()",
    "simulation_status": "it did not re-simulate. Pass simulate=True",
    "parameters": "it did not calibrate a known law. Pass law=",
}
_REMEDIES["parameter_errors"] = _REMEDIES["parameters"]
_REMEDIES["simulation_error"] = _REMEDIES["forecast_time"] = _REMEDIES["simulation_status"]


class _NotRecorded(ValueError, AttributeError):
    """Also an `AttributeError`, so that `hasattr` and editors' completion carry on."""


@final
class Study:
    """Every trial of a sweep, and statistics for each cell. `sweep` and `load` make one.

    Per-cell arrays have one leading axis for each entry of `axes`; per-trial arrays have those
    and then the trials. A study in a store reads a per-trial array from disk on first use.
    """

    def __init__(self, records: AbstractRecords) -> None:
        self._records, self._outline = records, records.outline
        self._arrays: dict[str, np.ndarray] = {}

    @property
    def name(self) -> str:
        """The system's name."""
        return self._outline.system

    @property
    def names(self) -> tuple[str, ...]:
        """The states' names."""
        return self._outline.names

    @property
    def terms(self) -> tuple[str, ...]:
        """The library's terms."""
        return self._outline.terms

    @property
    def axes(self) -> dict[str, tuple[Label, ...]]:
        """The labels along each axis that was swept, in the order of the arrays' axes."""
        return dict(self._outline.axes)

    @property
    def trials(self) -> int:
        """The number of trials in each cell."""
        return self._outline.trials

    @property
    def truth(self) -> Float[np.ndarray, "state term"]:
        """The true coefficients in the sweep's library; NaN if it cannot express the system."""
        if self._outline.truth is None:
            return np.full((len(self.names), len(self.terms)), np.nan)
        return np.array(self._outline.truth, float)

    @property
    def coefficients(self) -> Float[np.ndarray, "*cell trial state term"]:
        """Each trial's coefficients; NaN where it failed."""
        return self._per_trial("coefficients")

    @property
    def support(self) -> Bool[np.ndarray, "*cell trial state term"]:
        """The terms that each trial selected; none where it failed."""
        return np.abs(self.coefficients) > 0

    @property
    def standard_errors(self) -> Float[np.ndarray, "*cell trial state term"]:
        """Each trial's standard errors; NaN for a method that has none."""
        return self._per_trial("standard_errors")

    @property
    def initial_condition(self) -> Float[np.ndarray, "*cell trial state"]:
        """Each trial's estimate of the state at the first sample."""
        return self._per_trial("initial_condition")

    @property
    def status(self) -> Int[np.ndarray, "*cell trial"]:
        """Each trial's bits of `Status`. `INVALID_DATA` marks a failed trial."""
        return self._per_trial("status")

    @property
    def recovered(self) -> Bool[np.ndarray, "*cell trial"]:
        """Whether each trial selected exactly the true terms."""
        return self._per_trial("recovered")

    @property
    def coefficient_error(self) -> Float[np.ndarray, "*cell trial"]:
        """The norm of each trial's error in the coefficients, over the norm of the true ones."""
        return self._per_trial("coefficient_error")

    @property
    def initial_condition_error(self) -> Float[np.ndarray, "*cell trial"]:
        """The root mean square error of the initial condition, in the states' deviations."""
        return self._per_trial("initial_condition_error")

    @property
    def simulation_status(self) -> Int[np.ndarray, "*cell trial"]:
        """The bits of `Status` from each trial's re-simulation."""
        return self._per_trial("simulation_status")

    @property
    def simulation_error(self) -> Float[np.ndarray, "*cell trial"]:
        """The re-simulation's root mean square error over the record, in the states' deviations.

        It is infinite where the simulation stopped early.
        """
        return self._per_trial("simulation_error")

    @property
    def forecast_time(self) -> Float[np.ndarray, "*cell trial"]:
        """For how long after the first sample the re-simulation's error stays within 0.4."""
        return self._per_trial("forecast_time")

    @property
    def recovery_rate(self) -> Float[np.ndarray, "*cell"]:
        """The share of trials with exactly the true terms. Failed trials count against it."""
        return self._cells(self._tally.recovered) / self.trials

    @property
    def recovery_interval(self) -> Float[np.ndarray, "*cell 2"]:
        """The lower and upper end of the rate's 95% (Wilson) confidence interval."""
        return wilson_interval(self._cells(self._tally.recovered), self.trials)

    @property
    def bias(self) -> Float[np.ndarray, "*cell state term"]:
        """Each coefficient's mean less its true value, over the trials that did not fail."""
        return self._cells(self._tally.mean) - self.truth

    @property
    def spread(self) -> Float[np.ndarray, "*cell state term"]:
        """Each coefficient's standard deviation over the trials that did not fail."""
        return self._cells(self._tally.spread).copy()

    @property
    def inclusion(self) -> Float[np.ndarray, "*cell state term"]:
        """The share of trials that selected each term. A failed trial selects none."""
        return self._cells(self._tally.selected) / self.trials

    @property
    def precision(self) -> Float[np.ndarray, "*cell"]:
        """Of all the terms that a cell's trials selected, the share that are true ones."""
        selected = self._cells(self._tally.selected)
        return share(self._on_truth(selected), selected.sum(axis=(-2, -1)))

    @property
    def recall(self) -> Float[np.ndarray, "*cell"]:
        """The share of the true terms that a trial selects, on average."""
        selected = self._cells(self._tally.selected)
        return share(self._on_truth(selected), self._on_truth(np.full_like(selected, self.trials)))

    @property
    def coverage(self) -> Float[np.ndarray, "*cell state term"]:
        """Of the trials that selected each term, the share whose 95% interval holds its true value.

        It is NaN where no trial did, and for a method without standard errors.
        """
        given, held = self._covering
        return share(held, given)

    @property
    def parameters(self) -> dict[str, np.ndarray]:
        """In a sweep of a known law, each trial's estimate of each parameter, by name."""
        return self._by_parameter(self._per_trial("parameters"))

    @property
    def parameter_errors(self) -> dict[str, np.ndarray]:
        """Their standard errors."""
        return self._by_parameter(self._per_trial("parameter_errors"))

    @property
    def true_parameters(self) -> dict[str, float]:
        """Their true values; NaN where the system has none."""
        return dict(zip(self._outline.parameters, self._true_parameters.tolist(), strict=True))

    @property
    def parameter_bias(self) -> dict[str, np.ndarray]:
        """Each parameter's mean less its true value, over the trials that did not fail."""
        return self._by_parameter(self._cells(self._parameter_tally.mean) - self._true_parameters)

    @property
    def parameter_spread(self) -> dict[str, np.ndarray]:
        """Each parameter's standard deviation over the trials that did not fail."""
        return self._by_parameter(self._cells(self._parameter_tally.spread).copy())

    @property
    def parameter_coverage(self) -> dict[str, np.ndarray]:
        """The share of those trials whose 95% interval holds each parameter's true value."""
        given, held = self._parameter_covering
        return self._by_parameter(share(held, given))

    def difference(
        self, first: Label | Vector, second: Label | Vector, axis: str = "method"
    ) -> "pd.DataFrame":
        """The scores at one label of an axis less those at another, paired trial by trial.

        It has a row for each cell of the other axes. `only_first` and `only_second` count the
        trials that just one of the two recovered. `recovery_difference` is that of the rates, and
        `error_difference` the median over trials of that in `coefficient_error`, where a failed
        trial's is infinite. `simulation_difference` is the same for a re-simulation's error. Each
        has a 95% interval, as in `recovery_low` and `recovery_high`.
        """
        import pandas as pd

        axes = self.axes
        place = position(axis, list(axes), "swept axis")
        labels, grid = axes.pop(axis), self._outline.grid
        cells = np.moveaxis(self._cells(np.moveaxis(np.indices(grid), 0, -1)), place, 0)
        pair = (cells[_index(axis, labels, label)].reshape(-1, 3) for label in (first, second))
        rows = [differences(self._records, tuple(a), tuple(b)) for a, b in zip(*pair, strict=True)]
        return pd.concat([_labels(axes), pd.DataFrame(rows)], axis=1)

    def summary(self) -> "pd.DataFrame":
        """A pandas DataFrame with a row per cell: its labels, then its statistics.

        `failed` counts trials with no estimate, and `flagged` those with any status bit. `bias`
        and `spread` are norms over the norm of the true coefficients. In a median, a failed trial
        counts as the worst possible. `coverage` is over all the true terms. For a known law,
        `bias` and `spread` are root mean squares of the parameters' own, relative to their true
        values, and `coverage` is over the parameters.
        """
        size = np.linalg.norm(self.truth) or 1.0
        worst_error = np.nan if self._outline.truth is None else np.inf
        columns = {
            "trials": np.full(self._outline.shape, self.trials),
            "failed": self._tally.failed,
            "flagged": self._tally.flagged,
            "recovery_rate": self.recovery_rate,
            "recovery_low": self.recovery_interval[..., 0],
            "recovery_high": self.recovery_interval[..., 1],
            "median_error": medians(self._records, "coefficient_error", worst_error),
            "bias": np.linalg.norm(self.bias, axis=(-2, -1)) / size,
            "spread": np.linalg.norm(self.spread, axis=(-2, -1)) / size,
        }
        if self._outline.simulated:
            columns["median_simulation_error"] = medians(self._records, "simulation_error", np.inf)
            columns["median_forecast_time"] = medians(self._records, "forecast_time", 0.0)
        columns |= self._of_parameters() if self._outline.parameters else self._of_terms()
        return _labels(self.axes).assign(**{name: each.ravel() for name, each in columns.items()})

    def save(self, path: FilePath) -> None:
        """Write every trial to one `.npz` file, atomically. `load` and `numpy.load` read it."""
        if Path(path).suffix.lower() in (".csv", ".tsv", ".json", ".xlsx"):
            raise ValueError(
                f"A study is saved as an .npz file, not as {Path(path).suffix}. For a table of "
                "the cells, use study.summary().to_csv(path)."
            )
        write_archive(self._records, Path(path))

    def __repr__(self) -> str:
        axes = ", ".join(f"{len(labels)} {axis}" for axis, labels in self.axes.items())
        return f"Study({self.name!r}, cells: {axes}; {self.trials:,} trials each)"

    def __str__(self) -> str:
        table = self.summary().to_string(index=False, float_format="{:.4g}".format)
        return "\n".join([repr(self), *map(printable, table.split("\n"))])

    @functools.cached_property
    def _tally(self) -> Tally:
        return tally(self._records, "coefficients")

    @functools.cached_property
    def _parameter_tally(self) -> Tally:
        self._require("parameters")
        return tally(self._records, "parameters")

    @functools.cached_property
    def _parameter_covering(self) -> list[np.ndarray]:
        self._require("parameters")
        counts = covering(self._records, "parameters", "parameter_errors", self._true_parameters)
        return list(map(self._cells, counts))

    @property
    def _true_parameters(self) -> np.ndarray:
        return np.array(self._outline.true_parameters, float)

    def _by_parameter(self, values: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self._outline.parameters, np.moveaxis(values, -1, 0), strict=True))

    def _of_terms(self) -> dict[str, np.ndarray]:
        columns = {"precision": self.precision, "recall": self.recall}
        if self._outline.standard_errors:
            given, held = map(self._on_truth, self._covering)
            columns["coverage"] = share(held, given)
        return columns

    def _of_parameters(self) -> dict[str, np.ndarray]:
        truth, found = self._true_parameters, self._parameter_tally
        known = np.isfinite(truth)

        def relative(values: np.ndarray) -> np.ndarray:
            squares = (values / np.where(truth == 0, 1, truth))[..., known] ** 2
            return np.sqrt(share(squares.sum(axis=-1), np.asarray(known.sum())))

        given, held = (counts.sum(axis=-1) for counts in self._parameter_covering)
        return {
            "bias": relative(found.mean - truth),
            "spread": relative(found.spread),
            "coverage": share(held, given),
        }

    @functools.cached_property
    def _covering(self) -> list[np.ndarray]:
        counts = covering(self._records, "coefficients", "standard_errors", self.truth)
        return list(map(self._cells, counts))

    def _on_truth(self, counts: np.ndarray) -> np.ndarray:
        """Each cell's sum over the true terms, or NaN if the library lacks some."""
        return np.asarray(np.sum(counts * np.sign(np.abs(self.truth)), axis=(-2, -1)))

    def _cells(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(self._outline.shape + values.shape[3:])

    def _require(self, name: str) -> None:
        if name not in self._outline.fields:
            raise _NotRecorded(f"This study has no {name}: {_REMEDIES[name]}.")

    def _per_trial(self, name: str) -> np.ndarray:
        self._require(name)
        if name not in self._arrays:
            self._arrays[name] = self._cells(self._records.array(name))
        # Statistics are computed from these arrays later, so they must not be edited.
        view = self._arrays[name].view()
        view.flags.writeable = False
        return view


def _labels(axes: dict[str, tuple[Label, ...]]) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(list(itertools.product(*axes.values())), columns=list(axes))


def _index(axis: str, labels: tuple[Any, ...], wanted: Any) -> int:
    def matches(label: Any) -> bool:
        if isinstance(label, str) or isinstance(wanted, str):
            return label == str(wanted)
        return np.shape(label) == np.shape(wanted) and np.allclose(label, wanted, _SAME_LABEL, 0)

    for index, label in enumerate(labels):
        if matches(label):
            return index
    raise ValueError(f"{wanted!r} is not a label of the {axis} axis, which has {list(labels)}.")
