"""`isindy sweep`."""

import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from isindy_jax._data.checks import check_data_size
from isindy_jax._methods.baselines import InSINDy, SINDy
from isindy_jax._methods.isindy import ISINDy
from isindy_jax._methods.likelihood import MaximumLikelihood
from isindy_jax._results.saved import load_fit
from isindy_jax._studies.study import Study
from isindy_jax._studies.sweep import sweep
from isindy_jax._systems import catalogue
from isindy_jax._systems.fields import FIELD_SYSTEMS, FieldSystem
from isindy_jax._systems.noise_models.text import parse_noise
from isindy_jax._systems.system import System

from . import console, flags, outputs
from .calibrate import items, knowledge

_THRESHOLDED = {"isindy": ISINDy, "sindy": SINDy, "insindy": InSINDy}
_DEFAULT = "likelihood"
_MAX_SEED = 2**32 - 1


def run(options: Any) -> int:
    outputs.check_outputs(options, (".npz", ".csv"), [options.system])
    if not 0 <= options.seed <= _MAX_SEED:
        raise ValueError(f"--seed must be from 0 to {_MAX_SEED}, not {options.seed}.")
    thresholds = _axis(options.threshold, "--threshold")
    axes = {
        "noise": flags.numbers(options.noise, "--noise", percent=True),
        "method": _methods(options.method, thresholds),
        "threshold": thresholds if thresholds and len(thresholds) > 1 else None,
        "window": None if options.window is None else _ranges(options.window, "--window"),
        "step": _axis(options.step, "--step"),
    }
    if "%" not in options.noise and (most := max(axes["noise"])) >= 1:
        console.warn(f"--noise {most:g} is {100 * most:g}%. For {most:g} percent, write {most:g}%.")
    if options.difference and not isinstance(axes["method"], dict):
        raise ValueError(
            "--difference needs two methods or more, as in --method likelihood,isindy."
        )
    system = _system(options)
    if options.method is None and thresholds is None:
        axes["method"] = None
    study = sweep(
        system,
        trials=options.trials,
        key=jax.random.key(options.seed),
        simulate=options.simulate,
        store=options.store,
        chunk_size=options.chunk_size,
        **axes,
        **_experiment(options),
        **_model(options, system),
    )
    summary = study.summary()
    tables = {"cells": summary} | _other_tables(study, options.difference)
    try:
        if options.save is not None and Path(options.save).suffix.lower() == ".csv":
            rows = summary.itertuples(index=False)
            outputs.write_text(options.save, console.as_csv(list(summary.columns), rows))
        elif options.save is not None:
            study.save(options.save)
        if options.plot is not None:
            from .drawings import draw_study

            draw_study(options.plot, study)
    finally:
        if options.json:
            console.show_json(
                {
                    "system": study.name,
                    "states": study.names,
                    "terms": study.terms,
                    "trials": study.trials,
                    "seed": options.seed,
                    "axes": study.axes,
                    "recovery_rate": study.recovery_rate,
                    **{name: table.to_dict("records") for name, table in tables.items()},
                }
            )
        else:
            texts = (
                t.to_string(index=False, float_format="{:.4g}".format) for t in tables.values()
            )
            console.show("\n\n".join(texts).split("\n"))
    return 0


def _other_tables(study: Study, difference: bool) -> dict[str, Any]:
    """Each parameter's scores, and the first method's less each other's."""
    import pandas as pd

    tables, cells = {}, study.summary()[list(study.axes)]
    if truth := study.true_parameters:
        scores = study.parameter_bias, study.parameter_spread, study.parameter_coverage
        columns = dict(zip(("bias", "spread", "coverage"), scores, strict=True))
        tables["parameters"] = pd.concat(
            cells.assign(
                parameter=name, truth=value, **{k: v[name].ravel() for k, v in columns.items()}
            )
            for name, value in truth.items()
        )
    if difference:
        first, *others = study.axes["method"]
        pairs = {f"{first} - {other}": study.difference(first, other) for other in others}
        tables["differences"] = pd.concat(pairs, names=["methods"]).reset_index(level=0)
    return tables


def _experiment(options: Any) -> dict[str, Any]:
    models = {text.strip(): parse_noise(text) for text in options.noise_model or ()}
    runs = _axis(options.runs, "--runs") or [1.0]
    if not all(count.is_integer() for count in runs):
        raise ValueError(f"--runs takes whole numbers, such as 1,2,4, not {options.runs!r}.")
    starts: Any = options.random_starts
    if starts is not None and ":" in starts:
        starts = np.transpose(_ranges(starts, "--random-starts"))
        starts = starts[:, 0] if starts.shape[1] == 1 else starts
    elif starts is not None:
        starts = _one(starts, "--random-starts")
    return {
        "noise_model": models if len(models) > 1 else next(iter(models.values()), None),
        "runs": list(map(int, runs)) if len(runs) > 1 else int(runs[0]) if options.runs else None,
        "random_starts": starts,
        "random_times": options.random_times,
        "measured": None if options.measured is None else flags.names(options.measured),
    }


def _model(options: Any, system: System | FieldSystem) -> dict[str, Any]:
    """The candidate terms, or else the law to calibrate."""
    if options.calibrate and (options.law is not None or not _is_text(options.system)):
        raise ValueError("--calibrate takes the system's own text. For other equations, use --law.")
    law = options.system if options.calibrate else options.law
    known = knowledge(options.known, "--known", options)
    if law is None:
        if any(known.values()):
            raise ValueError("--known, --guess and --bounds need --law or --calibrate.")
        flags.check_order(options.order)
        shaped = options.degree is not None or options.no_bias or options.trig or options.term
        if isinstance(system, FieldSystem) and not shaped:
            return {"order": options.order}
        size = len(system.names if isinstance(system, FieldSystem) else system.variables)
        return {"library": flags.library(options, size), "order": options.order}
    if options.degree is not None or options.no_bias or options.trig or options.term:
        raise ValueError(
            "A law has its own terms: leave out --degree, --no-bias, --trig and --term."
        )
    return {"law": law, "law_options": known, "order": options.order}


def _is_text(system: str) -> bool:
    return "=" in system and not os.path.isfile(os.path.expanduser(system))


def _system(options: Any) -> System | FieldSystem:
    """The system, with the start and the times that the flags give it."""
    start, t = _values(options.start, "--start") or None, _times(options.times)
    parameters = _values(options.parameters, "--parameters")
    inputs = dict(items(options.input, "--input", "u=sin(t)")) or None
    if _is_text(options.system):
        if start is None or t is None:
            raise ValueError("Equations need --start and --times, such as x=1,v=0 and 0:10:200.")
        return System(options.system, t, start, parameters=parameters, inputs=inputs)
    if parameters or inputs:
        raise ValueError("--parameters and --input are for a system that is given as equations.")
    if build := FIELD_SYSTEMS.get(options.system.lower().replace("-", "_")):
        if start or t is not None:
            raise ValueError("A field has its own start and times: leave out --start and --times.")
        return build()
    system = _named(options.system)
    return system.replace(t=t, initial_condition=start) if start or t is not None else system


def _values(given: list[str] | None, flag: str) -> dict[str, Any]:
    return {name: _one(text, flag) for name, text in items(given, flag, "x=1")}


def _one(text: str, flag: str) -> float:
    first, *others = flags.numbers(text, flag, percent=True)
    if others:
        raise ValueError(f"{flag} takes one number in the place of {text!r}.")
    return first


def _times(text: str | None) -> np.ndarray | None:
    if text is None:
        return None
    try:
        first, last, count = text.split(":")
        ends, count = (float(first), float(last)), int(count)
    except ValueError:
        ends, count = (0, 0), 0
    if count < 2 or not -np.inf < ends[0] < ends[1] < np.inf:
        raise ValueError(f"--times takes first:last:count, such as 0:10:200, not {text!r}.")
    check_data_size(count, 1)
    return np.linspace(*ends, count)


def _named(name: str) -> System:
    """A system that comes with the package, or the first run of a saved fit taken as the truth."""
    path = Path(name).expanduser()
    if name in catalogue.names() or not (path.suffix or path.is_file()):
        return catalogue.get(name)
    fit = load_fit(path)
    t = np.asarray(fit.problem.t)[fit.problem.runs[0]]
    return System(fit.model, t, np.asarray(fit.estimate.initial_conditions)[0], name=path.stem)


def _axis(text: str | None, flag: str) -> list[float] | None:
    return None if text is None else flags.numbers(text, flag)


def _methods(text: str | None, thresholds: list[float] | None) -> Any:
    chosen = [name.lower() for name in flags.names(text)]
    chosen = chosen or ["isindy" if thresholds else _DEFAULT]
    methods = {}
    for name in chosen:
        if name == _DEFAULT:
            methods[name] = MaximumLikelihood()
        elif name not in _THRESHOLDED:
            known = ", ".join([_DEFAULT, *_THRESHOLDED])
            raise ValueError(f"there is no method {name!r}. --method takes {known}.")
        elif not thresholds:
            raise ValueError(f"--method {name} needs a --threshold.")
        else:
            methods[name] = _THRESHOLDED[name](thresholds[0])
    if thresholds and list(methods) == [_DEFAULT]:
        raise ValueError(f"--method {_DEFAULT} has no threshold. Leave --threshold out.")
    return methods if len(methods) > 1 else methods[chosen[0]]


def _ranges(text: str, flag: str) -> list[list[float]]:
    windows = [item.split(":") for item in flags.names(text)]
    if not windows or any(len(ends) != 2 or not all(ends) for ends in windows):
        raise ValueError(f"{flag} takes start:end pairs, such as 0:3,3:7, not {text!r}.")
    return [flags.numbers(",".join(ends), flag) for ends in windows]
