"""`calibrate` with no guesses on the measured files, beside the references in their README."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import curve_fit

import isindy_jax as ij

from ..measured_files import DATA, logistic
from ..timing import machine, print_table, quick

PINENE = """
a.pin' = -(k1 + k2)*a.pin
dipen' = k1*a.pin
alloo' = k2*a.pin - (k3 + k4)*alloo + k5*dimer
pyron' = k3*alloo
dimer' = k4*alloo - k5*dimer
"""


class Row(NamedTuple):
    name: str
    found: float
    error: float
    reference: float

    @property
    def agrees(self) -> bool:
        """Within 5%, or one standard error."""
        return abs(self.found - self.reference) <= max(0.05 * abs(self.reference), self.error)


def _rows(label: str, fit: ij.Fit, **references: float) -> Iterator[Row]:
    for name, reference in references.items():
        found, error = float(fit.parameters[name]), float(fit.parameter_errors[name])
        yield Row(f"{label}, {name}", found, error, reference)


def influenza() -> Iterator[Row]:
    data = ij.read(DATA / "influenza.RData", states=["in_bed"])
    fit = ij.calibrate("S' = -b*S*I; I' = b*S*I - g*I; in_bed = I", data, start={"S": 760})
    return _rows("Influenza", fit, b=0.0023, g=0.455)


def pinene() -> Iterator[Row]:
    data = ij.read(DATA / "Pinene.rda")
    fit = ij.calibrate(PINENE, data, start=dict.fromkeys(data, 0) | {"a.pin": 100}, t0=0)
    return _rows("Pinene", fit, k1=5.93e-5, k2=2.96e-5, k3=2.05e-5, k4=27.4e-5, k5=4.0e-5)


def mesotrione() -> Iterator[Row]:
    data = ij.read(DATA / "mesotrione.xlsx", sheet="3", long=["Observed", "Value"])
    text = "meso' = -k*meso; MNBA' = f*k*meso - m*MNBA; AMBA' = g*m*MNBA - a*AMBA"
    return _rows("Mesotrione", ij.calibrate(text, data, start={"MNBA": 0, "AMBA": 0}), k=0.049)


def heater() -> Iterator[Row]:
    data = ij.read(DATA / "heater-step.csv", states=["T1"], inputs=["Q1"])
    text = "H' = (T0 + K*Q1 - H)/a; T1' = (H - T1)/b"
    fit = ij.calibrate(text, data, inputs="Q1", start={"H": "T0", "T1": "T0"})
    # The two time constants can change places, as the fit says.
    fast, slow = sorted("ab", key=lambda name: float(fit.parameters[name]))
    return _rows("Heater", fit, **{fast: 21.5, slow: 141})


def wells() -> Iterator[Row]:
    """All 72 wells in one call. Each reference is SciPy's fit of that well alone."""
    table = pd.read_csv(DATA / "bactgrowth.txt", sep=None, engine="python")
    runs = {key: run for key, run in table.groupby(["strain", "conc", "replicate"])}
    times, values = ([run[name].to_numpy() for run in runs.values()] for name in ("time", "value"))
    fit = ij.calibrate("y' = r*y*(1 - y/K)", times, values, per_run=["r", "K"])
    for index, key in enumerate(runs):
        best = curve_fit(logistic, times[index], values[index], (0.01, 0.2, 0.1), maxfev=10_000)[0]
        for name, reference in zip("rK", best[1:], strict=True):
            found, error = fit.parameters[name][index], fit.parameter_errors[name][index]
            yield Row(f"Well {key}, {name}", float(found), float(error), reference)


def tanks() -> float:
    """The RMS error on the validation record, whose start is fitted."""
    data = pd.read_csv(DATA / "tanks.csv")
    t, text = 4.0 * np.arange(len(data)), "a' = k2*u - k1*sqrt(a); y' = k1*sqrt(a) - k3*sqrt(y)"
    fit = ij.calibrate(text, t, data.yEst.to_numpy(), names=["y"], inputs={"u": data.uEst})
    return float(fit.score(t, data.yVal.to_numpy(), inputs={"u": data.uVal}).rmse[0])


if __name__ == "__main__":
    smoke = quick(__doc__)
    print(machine(), end="\n\n")
    if not DATA.exists():
        print("The measured files are absent.")
    else:
        sources = (influenza,) if smoke else (influenza, pinene, mesotrione, heater)
        rows = [(*row, row.agrees) for source in sources for row in source()]
        print_table(("Parameter", "Found", "Standard error", "Reference", "Agrees"), rows)
        if not smoke:
            found = list(wells())
            print(f"Wells: {sum(row.agrees for row in found)} of {len(found)} values agree.")
            print_table(Row._fields, [row for row in found if not row.agrees])
            print(f"Tanks: RMS error {tanks():.3f} on the validation record.")
