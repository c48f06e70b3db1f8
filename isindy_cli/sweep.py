"""`isindy sweep`."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

from isindy_jax._methods.baselines import InSINDy, SINDy
from isindy_jax._methods.isindy import ISINDy
from isindy_jax._methods.likelihood import MaximumLikelihood
from isindy_jax._results.saved import load_fit
from isindy_jax._studies.sweep import sweep
from isindy_jax._systems import catalogue
from isindy_jax._systems.system import System

from . import console, flags, outputs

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
        "window": None if options.window is None else _windows(options.window),
        "step": _axis(options.step, "--step"),
    }
    if "%" not in options.noise and (most := max(axes["noise"])) >= 1:
        console.warn(f"--noise {most:g} is {100 * most:g}%. For {most:g} percent, write {most:g}%.")
    system = _system(options.system)
    study = sweep(
        system,
        trials=options.trials,
        key=jax.random.key(options.seed),
        library=flags.library(options, len(system.model.variables)),
        simulate=options.simulate,
        store=options.store,
        **axes,
    )
    summary = study.summary()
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
                    "cells": summary.to_dict("records"),
                }
            )
        else:
            console.show(summary.to_string(index=False, float_format="{:.4g}".format).split("\n"))
    return 0


def _system(name: str) -> System:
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


def _windows(text: str) -> list[list[float]]:
    windows = [item.split(":") for item in flags.names(text)]
    if not windows or any(len(ends) != 2 or not all(ends) for ends in windows):
        raise ValueError(f"--window takes start:end pairs, such as 0:3,3:7, not {text!r}.")
    return [flags.numbers(",".join(ends), "--window") for ends in windows]
