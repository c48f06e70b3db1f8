"""The paper's tables as Markdown, each with what many draws say."""

import numpy as np

import isindy_jax as ij

from ..timing import print_table
from . import published
from .experiments import FORECASTS, METHODS, Comparison


def _number(value: float) -> str:
    return f"{value:.4f}" if value else "0"


def comparison(number: int, result: Comparison) -> None:
    """Tables 1 to 3: the first draw's coefficients, and each column's recovery rate."""
    system, study, table = result.system, result.study, published.EXPERIMENTS[result.system.name]
    print(f"## Table {number}: {table.title}\n")
    print("The first noise draw. Rows of zeros are left out.\n")
    columns = [
        (f"{label} 0%", label, *found, "")
        for label, found in zip(METHODS, result.clean, strict=True)
    ]
    for place, level in enumerate(table.levels):
        for index, label in enumerate(METHODS):
            cell = index, place
            found = study.coefficients[cell][0], study.initial_condition[cell][0]
            columns.append(
                (f"{label} {level:.0%}", label, *found, f"{study.recovery_rate[cell]:.3f}")
            )
    header, labels, coefficients, starts, rates = zip(*columns, strict=True)

    rows = []
    for state, name in enumerate(system.names):
        estimates = zip(labels, starts, strict=True)
        rows.append(
            [f"{name}(0)", "", *(_number(x[state]) if m == "ISINDy" else "" for m, x in estimates)]
        )
        for term, values in zip(study.terms, np.array(coefficients)[:, state].T, strict=True):
            if values.any():
                rows.append([f"{name}'", term, *map(_number, values)])
    rows.append([f"True terms, in {study.trials:,} draws", "", *rates])
    print_table(["", "Term", *header], rows)

    (_, _), (insindy, _), (isindy, start) = result.clean
    misses = [insindy[insindy != 0] - table.insindy, isindy[isindy != 0] - table.isindy]
    miss = np.abs(np.concatenate([*misses, start - table.start])).max()
    always = study.recovered[METHODS.index("ISINDy"), : len(table.levels)].all(axis=0).mean()
    print(f"The noise-free InSINDy and ISINDy columns are within {miss:.0e} of the paper's.")
    print(f"ISINDy has the true terms at all three noise levels in {always:.1%} of draws.\n")


def sine(fits: dict[str, list[ij.Fit]]) -> None:
    print("## Table 4: x' = -sin(x) with four libraries\n")
    print("There is no noise, so every draw is the same. Rows of zeros are left out.\n")
    rows = []
    for name, found in fits.items():
        rows.append([name, "x0(0)", *(_number(float(fit.initial_condition[0])) for fit in found)])
        coefficients = np.array([fit.coefficients[0] for fit in found]).T
        for term, values in zip(found[0].terms, coefficients, strict=True):
            if values.any():
                rows.append(["", term, *map(_number, values)])
    print_table(["Library", "Term", *map(str, published.SINE_STARTS)], rows)


def rates(results: list[Comparison]) -> None:
    print("## Recovery rates\n")
    print("The reference is an independent NumPy implementation of ISINDy, over 1,000 draws.")
    print("The last column is the difference from it, in standard errors.\n")
    rows = []
    for system, _, study in results:
        for place, level in enumerate(study.axes["noise"]):
            *others, rate = study.recovery_rate[:, place]
            row = [system.name, f"{level:.0%}", *(f"{value:.3f}" for value in (*others, rate))]
            if (expected := published.REFERENCE_RATES[system.name].get(level)) is None:
                rows.append([*row, "", ""])
                continue
            variance = (
                expected * (1 - expected) * (1 / study.trials + 1 / published.REFERENCE_DRAWS)
            )
            rows.append([*row, f"{expected:.2f}", f"{(rate - expected) / variance**0.5:+.1f}"])
    print_table(["System", "Noise", *METHODS, "Reference", "Difference"], rows)


def forecasts(studies: dict[str, ij.Study]) -> None:
    print("## Forecasts\n")
    print("How long a re-simulation stays within 0.4 standard deviations of the truth.\n")
    rows = []
    for name, study in studies.items():
        level, end = FORECASTS[name]
        for label, chosen in [("all", slice(None)), ("with the true terms", study.recovered[0])]:
            if len(times := study.forecast_time[0][chosen]):
                whole = np.isclose(times, end).mean()
                row = [name, f"{level:.0%}", f"{len(times)}, {label}", f"{np.median(times):.1f}"]
                rows.append([*row, f"{whole:.0%} reach t = {end:g}"])
    print_table(["System", "Noise", "Draws", "Median time", "Valid to the end"], rows)


def windows(study: ij.Study) -> None:
    print("## Lorenz windows\n")
    print(f"ISINDy's recovery rate over {study.trials:,} draws.\n")
    rows = [
        [f"[{start:g}, {end:g}]", *(f"{rate:.3f}" for rate in row)]
        for (start, end), row in zip(published.WINDOWS, study.recovery_rate, strict=True)
    ]
    print_table(["Window", *(f"{level:.0%} noise" for level in study.axes["noise"])], rows)
