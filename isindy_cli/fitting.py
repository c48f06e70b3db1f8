"""What the commands that fit a file share: the method, the columns, and the report."""

import dataclasses
from typing import Any

import numpy as np

from isindy_jax._base.status import Status
from isindy_jax._data.clock import UNIT_NAMES, Clock
from isindy_jax._data.files.columns import some
from isindy_jax._data.files.options import ReadOptions
from isindy_jax._data.files.table import Table
from isindy_jax._methods.base import AbstractMethod
from isindy_jax._methods.isindy import ISINDy
from isindy_jax._methods.likelihood import MaximumLikelihood
from isindy_jax._results.estimates import Estimates
from isindy_jax._results.fit import Fit

from . import console, flags

_NOISE_FORMS = ("auto", "constant", "proportional")


def read_options(options: Any) -> ReadOptions:
    columns = [name for name in flags.names(options.inputs) if name.casefold() != "time"]
    fields = {field.name for field in dataclasses.fields(ReadOptions)}
    given = {name: value for name, value in vars(options).items() if name in fields}
    given["states"] = None if options.states is None else flags.names(options.states)
    given |= {name: [] if given[name] is None else [given[name]] for name in ("run", "long")}
    given |= {"inputs": columns, "missing": options.missing or (), "where": options.where or ()}
    return ReadOptions(**given)


def data_arguments(table: Table, options: Any) -> dict[str, Any]:
    """The table as `fit` and `calibrate` take it. What its reader remarked is shown."""
    for text in table.remarks.notes:
        console.note(text)
    for text in table.remarks.warnings:
        console.warn(text)
    timed = any(name.casefold() == "time" for name in flags.names(options.inputs))
    return {
        "t": [each.t for each in table.runs],
        "y": [each.y for each in table.runs],
        "names": table.states,
        "inputs": _inputs(table, timed) or None,
    }


def clock_of(table: Table) -> Clock | None:
    if table.time_unit not in UNIT_NAMES:
        return None
    return Clock(
        table.time_unit, table.time_origin if "-" in (table.time_origin or "")[1:] else None
    )


def report(result: Fit, table: Table, options: Any) -> int:
    """Save, draw and print a fit."""
    diagnosis, searched = result._diagnosis(), result.shortlist is not None
    warnings = [console.with_flags(text) for text in diagnosis.warnings]
    try:
        if options.save is not None:
            dataclasses.replace(result, clock=clock_of(table)).save(options.save)
        if options.plot is not None:
            from .drawings import draw_candidates, draw_fit

            (draw_candidates if searched else draw_fit)(options.plot, result, table)
    finally:
        # A file that cannot be written must not cost the answer, nor a closed pipe the files.
        if options.json:
            search = _search_as_json(result, diagnosis.headline) if searched else {}
            console.show_json(_as_json(result, table, warnings) | search)
        else:
            console.show(_as_text(result, table, diagnosis.headline))
        for text in warnings:
            console.warn(text)
    return 0


def method(options: Any, threshold: str | None = None) -> AbstractMethod:
    if options.noise not in _NOISE_FORMS:
        raise ValueError(f"--noise is one of {', '.join(_NOISE_FORMS)}, not {options.noise!r}.")
    if options.proportional_noise and options.noise == "constant":
        raise ValueError("--proportional-noise contradicts --noise constant. Leave one out.")
    noise = "proportional" if options.proportional_noise else options.noise
    form: dict[str, Any] = {} if noise == "auto" else {"noise": noise}
    if threshold is None:
        noise_std = _one_or_each(options.noise_std, "--noise-std")
        return MaximumLikelihood(noise_std=noise_std, outliers=options.outliers, **form)
    for name in ("outliers", "proportional_noise", "noise_std", *form):
        if getattr(options, name):
            raise ValueError(
                f"--{name.replace('_', '-')} is for the default method, and --threshold selects "
                "the paper's. Leave one of them out."
            )
    return ISINDy(_one_or_each(threshold, "--threshold"))


def _one_or_each(text: str | None, flag: str) -> Any:
    if text is None:
        return None
    values = flags.numbers(text, flag)
    return values[0] if len(values) == 1 else values


def _inputs(table: Table, timed: bool) -> dict[str, Any]:
    """Each input's samples in each run. Time is given as such, so that it outlasts the record."""
    inputs: dict[str, Any] = {
        name: "time" if name == table.time else _by_run([each.inputs[:, j] for each in table.runs])
        for j, name in enumerate(table.inputs)
    }
    if timed and table.time not in inputs:
        inputs["time" if "t" in (*table.states, *inputs) else "t"] = "time"
    return inputs


def _by_run(samples: list[np.ndarray]) -> list[Any]:
    """An input's samples in each run, or its one value in each, which outlasts the record."""
    # With as many samples as runs, a list of numbers would be taken for samples.
    square = {len(each) for each in samples} == {len(samples)}
    if square or not all((each == each[0]).all() for each in samples):
        return samples
    return [float(each[0]) for each in samples]


def _columns_used(result: Fit, table: Table) -> list[str]:
    def listed(names: tuple[str, ...]) -> str:
        return ", ".join(f"{n} ({table.units[n]})" if n in table.units else n for n in names)

    source = "a fixed step" if table.time is None else table.time
    unit = table.time_unit or ("the unit of --dt" if table.time is None else "the file's unit")
    since = "" if table.time_origin is None else f" since {table.time_origin}"
    kind = "States" if result.problem.law is None else "Measured"
    roles = [f"Time: {source}, in {unit}{since}", f"{kind}: {listed(table.states)}"]
    if inputs := result.model.variables[len(result.names) :]:
        roles.append(f"Inputs: {listed(inputs)}")
    lines = [". ".join([*roles, f"Samples: {_samples(table):,}"])]
    if table.run is not None:
        labels = [f"run {i} is {each.label!r}" for i, each in enumerate(table.runs)]
        columns = ", ".join(map(repr, table.run_columns))
        source = f", from column{'s' * (len(table.run_columns) > 1)} {columns}" if columns else ""
        lines.append(f"Runs{source}: {some(labels)}")
    return lines


def _samples(table: Table) -> int:
    return sum(len(each.t) for each in table.runs)


def _as_text(result: Fit, table: Table, headline: str) -> list[str]:
    facts = [
        line.replace("fit.summary()", "--json").replace("fit.candidates", "the table below")
        for line in result._facts()
    ]
    lines = [*[headline, ""] * bool(headline), *result.equations(), "", *facts]
    listed = ["", *str(result.candidates).splitlines()] if result.shortlist else []
    return [*lines, *_columns_used(result, table), *listed]


def _search_as_json(result: Fit, headline: str) -> dict[str, Any]:
    listed = result.candidates
    rows = listed.records()
    for row, fit in zip(rows, listed, strict=True):
        common = fit.standing and fit.standing.common_name
        entries = common.parameters if common else ()
        row["formula"] = common and common.formula
        row["usual_parameters"] = {name: value for name, value, _ in entries}
        row["usual_parameter_errors"] = {name: error for name, _, error in entries}
    stopped = listed.stopped or None
    return {"found": not headline, "candidates": rows, "tried": listed.tried, "stopped": stopped}


def _as_json(result: Fit, table: Table, warnings: list[str]) -> dict[str, Any]:
    return {
        "states": result.names,
        "terms": result.terms,
        "coefficients": result.coefficients,
        "initial_condition": result.initial_condition,
        "equations": result.equations(),
        "standard_errors": result.standard_errors,
        "initial_condition_errors": result.initial_condition_errors,
        "parameters": result.parameters,
        "parameter_errors": result.parameter_errors,
        "parameter_intervals": result.intervals().parameters if result.parameters else {},
        "not_determined": Estimates(result.model, result.estimate, result.problem).lost_names(),
        "noise_std": result.noise_std,
        "method": type(result.method).__name__,
        "status": [bit.name for bit in Status(int(np.asarray(result.status)))],
        "warnings": [*table.remarks.warnings, *warnings],
        "inputs": result.model.variables[len(result.names) :],
        "time": {
            "column": table.time,
            "unit": table.time_unit or None,
            "origin": table.time_origin,
        },
        "runs": [each.label for each in table.runs] if table.run else None,
        "samples": _samples(table),
    }
