"""The measured files that have an accepted law: their columns, that law, and its equivalents."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import diffrax
import numpy as np
import pandas as pd
import sympy
from scipy.linalg import lstsq

import isindy_jax as ij

from ..calibration.measured import PINENE
from ..measured_files import DATA

# The share of a field that may lie outside the accepted terms, and the least that each must have.
_NEGLIGIBLE = 1e-8
_POINTS = 200
_FIXED_STEPS = 200_000


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    """A file's runs as tables indexed by time, and its accepted law as `calibrate` takes it.

    `terms` has each equation's terms, with the states as `a`, `b`, ... and the input as `u`. If
    `second_order`, it has only those of `a''`, where `b` is `a'`. Any two states that give this
    equation are then equivalent, whatever the second one stands for.
    """

    read: Callable[[], pd.DataFrame]
    law: str
    terms: tuple[str, ...]
    second_order: bool = False
    inputs: tuple[str, ...] = ()
    options: dict[str, Any] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def runs(self) -> list[pd.DataFrame]:
        table = self.read()
        if table.index.nlevels == 1:
            return [table]
        return [run.droplevel(0) for _, run in table.groupby(level=0)]


def _file(name: str, **options: Any) -> Callable[[], pd.DataFrame]:
    return lambda: ij.read(DATA / name, **options)


def _tanks() -> pd.DataFrame:
    table = pd.read_csv(DATA / "tanks.csv")
    return table[["yEst", "uEst"]].set_axis(4.0 * np.arange(len(table)))


_LOGISTIC = "value' = r*value*(1 - value/K)"
CASES = {
    "lynx-hare": Case(
        _file("lynx-hare.csv"),
        "Lynx' = d*Hare*Lynx - c*Lynx; Hare' = a*Hare - b*Hare*Lynx",
        ("a, a*b", "b, a*b"),
    ),
    "pendulum": Case(
        _file("pendulum.csv", run="run"), "theta'' = g*sin(theta) - c*theta'", ("sin(a), b",), True
    ),
    "census": Case(_file("uspop.csv"), _LOGISTIC, ("a, a**2",)),
    "cannon": Case(_file("Rumford.rda"), "temp' = k*(room - temp)", ("1, a",)),
    "theophylline": Case(
        _file("Theoph.csv", states=["conc"], run="Subject"),
        "conc'' = -p*conc' - q*conc",
        ("a, b",),
        True,
    ),
    "pinene": Case(_file("Pinene.rda"), PINENE, ("a", "a", "a, c, e", "c", "c, e")),
    "influenza": Case(
        _file("influenza.RData", states=["in_bed"]),
        "in_bed' = b*S*in_bed - g*in_bed; S' = -b*S*in_bed",
        ("b**2/a, a*b, a**2",),
        True,
        options={"start": {"S": 760}},
    ),
    "mesotrione": Case(
        _file("mesotrione.xlsx", sheet="3", long=["Observed", "Value"]),
        "meso' = -k*meso; MNBA' = f*meso - m*MNBA; AMBA' = g*MNBA - a*AMBA",
        ("a", "a, b", "b, c"),
    ),
    "bacteria": Case(
        _file(
            "bactgrowth.txt", states=["value"], run="replicate", where={"strain": "D", "conc": 0}
        ),
        _LOGISTIC,
        ("a, a**2",),
    ),
    "heater": Case(
        _file("heater-step.csv", states=["T1"], inputs=["Q1"]),
        "T1' = (H - T1)/b; H' = (T0 + K*Q1 - H)/a",
        ("1, a, b, u",),
        True,
        ("Q1",),
        {"start": {"H": "T0", "T1": "T0"}},
    ),
    "tanks": Case(
        _tanks,
        "yEst' = k1*sqrt(a) - k3*sqrt(yEst); a' = k2*uEst - k1*sqrt(a)",
        ("sqrt(a), sqrt(b)", "u, sqrt(b)"),
        inputs=("uEst",),
    ),
    "stage": Case(
        _file("emps-200hz.csv", time="time_exp", states=["q_meas"], inputs=["u_in"]),
        "q_meas'' = c - v*q_meas' + g*u_in - f*sign(q_meas')",
        ("1, b, u, sign(b)",),
        True,
        ("u_in",),
    ),
}


def arguments(name: str, share: float = 1.0) -> dict[str, Any]:
    """For `ij.discover(**arguments(name))`: the first `share` of the samples of each run."""
    case = CASES[name]
    runs = [run.iloc[: round(share * len(run))] for run in case.runs]
    names = [column for column in runs[0] if column not in case.inputs]
    t, y = [run.index.to_numpy(float) for run in runs], [run[names].to_numpy() for run in runs]
    if len(runs) > 1:
        return {"t": t, "y": y, "names": names, "inputs": None}
    inputs = {column: runs[0][column].to_numpy() for column in case.inputs}
    return {"t": t[0], "y": y[0], "names": names, "inputs": inputs or None}


def accepted(name: str, share: float = 1.0) -> ij.Fit:
    return ij.calibrate(CASES[name].law, **arguments(name, share), **CASES[name].options)


def withheld_error(fit: ij.Fit, name: str, share: float) -> float:
    """The RMS error after `share` of each run, simulated from its start. Infinite if that fails.

    Each column is in units of its standard deviation.
    """
    case, channels = CASES[name], list(fit.channels)
    std, errors = pd.concat(case.runs)[channels].std().to_numpy(), []
    for number, run in enumerate(case.runs):
        inputs = {column: run[column].to_numpy() for column in case.inputs}
        used = {column: u for column, u in inputs.items() if column in fit.model.variables}
        if "t" in fit.model.variables and used:
            used["t"] = "time"
        states = _simulated(fit, run.index.to_numpy(float), run=number, inputs=used or None)
        ours = states[:, [fit.names.index(channel) for channel in channels]]
        misses = (np.nan_to_num(ours, nan=np.inf) - run[channels].to_numpy()) / std
        errors.append(misses[round(share * len(run)) :])
    with np.errstate(over="ignore"):
        return float(np.sqrt(np.nanmean(np.concatenate(errors) ** 2)))


def _simulated(fit: ij.Fit, t: np.ndarray, **options: Any) -> np.ndarray:
    """An adaptive solver stalls where dry friction sticks. Small fixed steps pass through."""
    simulation = fit.simulate(t, **options)
    if simulation.status != ij.Status.OK:
        fixed = {"step_size": np.ptp(t) / _FIXED_STEPS, "max_steps": 2 * _FIXED_STEPS}
        simulation = fit.simulate(t, solver=diffrax.Euler(), **fixed, **options)
    return np.asarray(simulation.ys)


def is_accepted(fit: Any, name: str) -> bool:
    """Whether the fit has each accepted term and no other. A value may differ by run."""
    case, found = CASES[name], fit.to_sympy()
    if len(found) != len(case.terms) + case.second_order:
        return False
    states, (u, slope) = sympy.symbols("a:e", real=True)[: len(found)], sympy.symbols("u du")
    renamed = dict(zip(found, states, strict=True))
    renamed |= {sympy.Symbol(column): u for column in case.inputs}
    renamed |= {sympy.Symbol(key): float(np.ravel(x)[0]) for key, x in fit.parameters.items()}
    rates = [sympy.sympify(rate).xreplace(renamed) for rate in found.values()]
    spelling = {state.name: state for state in states}
    if case.second_order:
        spelling["b"] = rates[0]
        changes = zip((*states, u), (*rates, slope), strict=True)
        rates = [sum(rates[0].diff(variable) * change for variable, change in changes)]
    variables = [*states, u, slope]
    unknown = sympy.core.function.AppliedUndef, sympy.DiracDelta, sympy.Derivative
    if any(rate.free_symbols - set(variables) or rate.atoms(*unknown) for rate in rates):
        return False

    # Points of the fit's own sizes, of either sign where it takes either.
    visited = np.concatenate(fit.states) if isinstance(fit.states, list) else np.asarray(fit.states)
    generator = np.random.default_rng(0)
    points = generator.uniform(visited.min(0), visited.max(0), (_POINTS, len(states))).T
    drive = max((case.runs[0][column].abs().max() for column in case.inputs), default=1)
    points = [*points, *generator.uniform(0, drive, (2, _POINTS))]
    for rate, terms in zip(rates, case.terms, strict=True):
        parts = [rate, *sympy.sympify(f"[{terms}]", spelling)]
        with np.errstate(all="ignore"):
            values = np.array(
                np.broadcast_arrays(points[0], *sympy.lambdify(variables, parts)(*points))[1:]
            )
        if not _is_sum_of_all(values[:, np.isfinite(values[1:]).all(axis=0)]):
            return False
    return True


def _is_sum_of_all(values: np.ndarray) -> bool:
    """Whether the first row is a combination of the others that needs each of them."""
    sizes = np.linalg.norm(values, axis=1, keepdims=True)
    if not (np.isfinite(sizes) & (sizes > 0)).all():
        return False
    target, *terms = values / sizes
    weights = lstsq(np.transpose(terms), target)[0]
    return bool(np.linalg.norm(weights @ terms - target) < _NEGLIGIBLE < np.abs(weights).min())
