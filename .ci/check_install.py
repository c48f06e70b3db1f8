"""Use every dependency once, on the logistic equation, and compare with its exact solution."""

import subprocess
import sys
import tempfile
from pathlib import Path

import diffrax
import h5py
import jax
import numpy as np
import pandas as pd
import rdata
import scipy.io
import sympy
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import isindy_jax as ij

RATE, START = 1.6, 0.1
TRUTH = np.array([[0, RATE, -1, 0]])
T = np.linspace(0, 6, 201)
EXACT = RATE / (1 + (RATE / START - 1) * np.exp(-RATE * T))
NOISY = EXACT + 0.005 * np.random.default_rng(0).standard_normal(T.shape)
# About five standard errors at that noise. Being relative, it holds the other terms to zero.
FIT_TOLERANCE = 0.01


def isindy(*arguments: object, status: int = 0) -> str:
    command = [str(each) for each in (Path(sys.executable).parent / "isindy", *arguments)]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == status, result.stderr
    return result.stdout + result.stderr


def check_help() -> None:
    overview = isindy("--help")
    for command, flag in {"fit": "--states", "simulate": "--stiff", "sweep": "--trials"}.items():
        assert command in overview
        assert flag in isindy(command, "--help")
        assert "Missing argument" in isindy(command, status=2)


def check_stiff_simulation() -> None:
    model = ij.SparseODE(ij.Polynomial(3), TRUTH)
    result = ij.simulate(model, [START], T, solver=diffrax.Kvaerno5())
    assert result.status == ij.Status.OK, ij.Status(int(result.status)).messages
    assert_allclose(result.ys[:, 0], EXACT, rtol=1e-5)


def check_fit_by_command() -> None:
    """A workbook in, a picture and a saved fit out, and that fit's exports."""
    with tempfile.TemporaryDirectory() as folder:
        data, saved, picture = (Path(folder, name) for name in ("x.xlsx", "x.json", "x.png"))
        pd.DataFrame({"time": T, "x": NOISY}).to_excel(data, index=False)
        isindy("fit", data, "--save", saved, "--plot", picture)
        assert picture.read_bytes().startswith(b"\x89PNG")
        fit = ij.load(saved)
    assert_allclose(fit.coefficients, TRUTH, rtol=FIT_TOLERANCE)
    assert_allclose(fit.summary()["coefficient"], [RATE, -1], rtol=FIT_TOLERANCE)
    ((x, derivative),) = fit.to_sympy().items()
    assert_allclose(float(sympy.diff(derivative, x).subs(x, 0)), RATE, rtol=FIT_TOLERANCE)


def write_hdf5_mat(path: Path, table: pd.DataFrame) -> None:
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, column in table.items():
            file[name] = column.to_numpy()[None]
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def check_formats() -> None:
    table = pd.DataFrame({"time": T, "x": NOISY})
    writers = [
        table.to_parquet,
        table.to_feather,
        lambda path: rdata.write_rda(path, {"table": table}),
        lambda path: scipy.io.savemat(path, {"time": T, "x": NOISY}, appendmat=False),
        lambda path: write_hdf5_mat(path, table),
    ]
    with tempfile.TemporaryDirectory() as folder:
        for write in writers:
            write(path := Path(folder, "table"))
            assert_allclose(ij.read(path).reset_index(), table)


def check_refinement() -> None:
    rough = ij.SparseODE(ij.Polynomial(3), 1.1 * TRUTH)
    refined = ij.refine(rough, T, NOISY, progress=True)
    assert_allclose(refined.model.coefficients, TRUTH, rtol=FIT_TOLERANCE)


def check_estimator() -> None:
    estimator = ij.sklearn.SINDyRegressor(threshold=0.3).fit(NOISY[:, None], T)
    assert_allclose(estimator.coefficients(), TRUTH, rtol=FIT_TOLERANCE)


def check_sweeps() -> None:
    arguments = (ij.systems.logistic(), 0.01, 4, jax.random.key(0))
    options = {"library": ij.Polynomial(2), "method": ij.ISINDy(0.3)}
    cluster = LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client:
        studies = [ij.sweep(*arguments, client=each, **options) for each in (None, client)]
    for study in studies:
        assert_allclose(study.recovery_rate, 1)


if __name__ == "__main__":
    check_help()
    check_stiff_simulation()
    check_fit_by_command()
    check_formats()
    check_refinement()
    check_estimator()
    check_sweeps()
