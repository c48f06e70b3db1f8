"""The default estimator, ISINDy and PySINDy under every noise model, on the same draws."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import isindy_jax as ij
from isindy_jax import noise

from . import peers
from .timing import machine, print_table, quick

SEED = 1221  # not one that any method was developed on
LIBRARY = ij.Polynomial(3, bias=False)
LEVELS = {"logistic": 0.1, "lotka_volterra": 0.05, "lorenz": 0.05}
MODELS = {
    "White": noise.White(),
    "Proportional": noise.Proportional(),
    "Autocorrelated": noise.Autocorrelated(),
    "Heavy-tailed": noise.HeavyTailed(),
    "White + outliers": noise.White() + noise.Outliers(),
    "Counts": noise.Counts(),
    "Rounding": noise.Rounding(),
    "White + missing": noise.White() + noise.Missing(),
    "White + process": noise.White() + noise.Process(),
}
TRIALS, PILOT_TRIALS = 30, 5


def external(peer: Callable[..., np.ndarray], threshold: float, **options: Any) -> ij.External:
    """PySINDy takes no missing value, so it is given straight lines across them."""

    def estimate(t: np.ndarray, y: np.ndarray, library: Any) -> np.ndarray:
        filled = [np.interp(t, t[~np.isnan(each)], each[~np.isnan(each)]) for each in y.T]
        return peer(t, np.transpose(filled), threshold, **options)

    return ij.External(estimate, processes=1)


def study_of(name: str, models: dict[str, Any], trials: int) -> ij.Study:
    """The weak form gets the better of two widths, by a pilot on other draws of white noise."""
    threshold = peers.THRESHOLDS[name]
    key, pilot_key = jax.random.split(jax.random.key(SEED + list(LEVELS).index(name)))
    sweep = functools.partial(ij.sweep, ij.systems.get(name), LEVELS[name], library=LIBRARY)
    widths = {str(wide): external(peers.weak, threshold, wide=wide) for wide in (False, True)}
    pilot = sweep(min(PILOT_TRIALS, trials), pilot_key, method=widths).summary()
    best = pilot.sort_values(["recovery_rate", "median_error"], ascending=[False, True]).iloc[0]
    methods = {
        "Default": ij.MaximumLikelihood(),
        "ISINDy": ij.ISINDy(threshold),
        "PySINDy": external(peers.plain, threshold),
        "PySINDy weak": widths[best["method"]],
    }
    return sweep(trials, key, method=methods, noise_model=models)


def scores(study: ij.Study) -> None:
    cells = study.summary().set_index(["noise_model", "method"])
    rows = []
    for model in study.axes["noise_model"]:
        own = cells.loc[model]
        pairs = zip(own["recovery_rate"], own["median_error"], strict=True)
        default = own.loc["Default"]
        others = (f"{default['coverage']:.2f}", int(default["flagged"]), int(default["failed"]))
        rows.append((model, *(f"{rate:.2f} ({error:.1%})" for rate, error in pairs), *others))
    print(f"{study.name}, {LEVELS[study.name]:.0%} noise, {study.trials} draws\n")
    print_table(("Noise", *map(str, study.axes["method"]), "Coverage", "Flagged", "Failed"), rows)


def losses(study: ij.Study) -> list[tuple[str, ...]]:
    """Where another method recovers more often than the default, or errs clearly less."""
    rows = []
    for other in study.axes["method"][1:]:
        for row in study.difference("Default", other).to_dict("records"):
            if row["recovery_difference"] < 0 or row["error_low"] > 0:
                rate = "{recovery_difference:+.2f} ({recovery_low:+.2f} to {recovery_high:+.2f})"
                error = "{error_difference:+.1%} ({error_low:+.1%} to {error_high:+.1%})"
                rows.append((row["noise_model"], other, rate.format(**row), error.format(**row)))
    return rows


if __name__ == "__main__":
    smoke = quick(__doc__)
    print(machine(), end="\n\n")
    print("Recovery rate (median coefficient error). The last three columns are the default's.\n")
    for system in list(LEVELS)[: 1 if smoke else None]:
        chosen = dict(list(MODELS.items())[: 2 if smoke else None])
        scores(found := study_of(system, chosen, 2 if smoke else TRIALS))
        print_table(("Noise", "Against", "Difference in recovery", "In error"), losses(found))
