import io
import itertools
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import isindy_jax as ij
from isindy_cli import console
from isindy_cli.app import app
from isindy_jax._results.remedies import LOWER_DEGREE

ROOT = Path(__file__).parents[2]
YEAST = ROOT / "examples" / "yeast.csv"
PNG = b"\x89PNG"
T = np.linspace(0, 6, 121)


def isindy(*arguments, stdin=None):
    return CliRunner().invoke(app, list(map(str, arguments)), stdin, None, False)


def strict_json(result):
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout, parse_constant=pytest.fail)


def python(*arguments, **environment):
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | environment
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=True)


@pytest.fixture(scope="module")
def yeast(tmp_path_factory):
    folder = tmp_path_factory.mktemp("yeast")
    result = isindy("fit", YEAST, "--save", folder / "fit.json", "--plot", folder / "fit.png")
    return result, folder


@pytest.fixture(scope="module")
def driven(tmp_path_factory):
    """Two runs of x'' = -4 x + u, with u = sin(t)."""
    folder = tmp_path_factory.mktemp("driven")
    runs = [
        pd.DataFrame(
            {"dish": name, "t": T, "=x": a * np.cos(2 * T) + np.sin(T) / 3, "u": np.sin(T)}
        )
        for name, a in (("left", 1), ("right", -2))
    ]
    pd.concat(runs).to_csv(folder / "data.csv", index=False)
    flags = [
        "--run",
        "DISH",
        "--inputs",
        "u",
        "--order",
        "2",
        "--degree",
        "1",
        "--no-bias",
        "--threshold",
        "0.3",
        "--json",
    ]
    return isindy("fit", folder / "data.csv", *flags, "--save", folder / "fit.json"), folder


def test_yeast_gives_the_logistic_law_and_says_what_was_used(yeast):
    result, folder = yeast
    assert result.exit_code == 0
    assert result.stdout.splitlines()[0] == ij.load(folder / "fit.json").equations()[0]
    assert "Time: hour, in hours. States: yeast. Samples: 19" in result.stdout
    assert (folder / "fit.png").read_bytes().startswith(PNG)

    answer = strict_json(isindy("fit", "-", "--json", stdin=YEAST.read_bytes()))
    assert answer["states"] == ["yeast"]
    assert answer["terms"] == ["1", "yeast", "yeast^2", "yeast^3"]
    assert_allclose(answer["coefficients"], [[0, 0.547, -0.000825, 0]], rtol=0.03)
    assert_allclose(answer["initial_condition"], [9.1], rtol=0.1)


def test_a_map_is_fitted_saved_and_iterated(tmp_path):
    system = ij.systems.logistic_map()
    table = pd.DataFrame({"generation": system.t.astype(int), "x": system.states[:, 0]})
    table.to_csv(data := tmp_path / "map.csv", index=False)
    result = isindy("fit", data, "--discrete", "--save", saved := tmp_path / "map.json")
    assert result.stdout.startswith("x[k+1] = 3.9 x[k] - 3.9 x[k]^2"), result.output
    later = strict_json(isindy("simulate", saved, "--end", 5, "--json"))
    assert_allclose(later["y"], system.states[:6], rtol=1e-4)


def test_dates_keep_their_unit_in_the_saved_fit(tmp_path):
    table = ij.read(YEAST)
    table.index = pd.Timestamp("2024-02-28 20:00") + pd.to_timedelta(table.index, "h")
    result = isindy("fit", "-", "--save", tmp_path / "fit.json", stdin=table.to_csv())
    assert "in hours since 2024-02-28 20:00:00" in result.stdout
    assert_allclose(ij.load(tmp_path / "fit.json").clock.count(table.index), np.arange(19))
    flags = ["--start", 1, "--end", "2024-02-29 15:00", "--json"]
    assert_allclose(
        strict_json(isindy("simulate", tmp_path / "fit.json", *flags))["t"], range(1, 20)
    )


def test_simulate_follows_the_logistic_curve(yeast):
    folder = yeast[1]
    _, rate, crowding, _ = np.asarray(ij.load(folder / "fit.json").coefficients)[0]
    flags = ["--start", 2, "--end", 20, "--initial-condition", 50, "--plot", folder / "x.svg"]
    table = pd.read_csv(io.StringIO(isindy("simulate", folder / "fit.json", *flags).stdout))
    capacity = -rate / crowding
    exact = capacity / (1 + (capacity / 50 - 1) * np.exp(-rate * np.arange(19)))
    assert_allclose(table[["t", "yeast"]], np.column_stack([np.arange(2, 21), exact]), rtol=1e-6)
    assert "<svg" in (folder / "x.svg").read_text()


def test_a_blow_up_is_strict_json_and_a_failure(yeast):
    result = isindy("simulate", yeast[1] / "fit.json", "--initial-condition=-5", "--json")
    answer = json.loads(result.stdout, parse_constant=pytest.fail)
    assert (result.exit_code, answer["status"], answer["y"][-1]) == (1, ["DIVERGED"], [None])
    assert "Warning: Stopped at t = " in result.stderr


def test_runs_inputs_and_second_order(driven):
    answer = strict_json(driven[0])
    assert (answer["terms"], answer["runs"]) == (["=x", "=x'", "u"], ["left", "right"])
    assert_allclose(answer["coefficients"], [[0, 1, 0], [-4, 0, 1]], atol=0.02)


def test_simulate_with_other_inputs_writes_names_as_text(driven):
    folder = driven[1]
    pd.DataFrame({"time": T, "U": 4.0}).to_csv(folder / "push.csv", index=False)
    flags = ["--inputs", folder / "push.csv", "--initial-condition", "0,0"]
    result = isindy("simulate", folder / "fit.json", *flags, "--save", folder / "out.csv")
    table = pd.read_csv(folder / "out.csv")
    assert (result.stdout, list(table.columns)) == ("", ["t", "'=x", "'=x'"])
    assert_allclose(table["'=x"], 1 - np.cos(2 * T), atol=0.04)


def test_sweep_matches_the_library_and_resumes(tmp_path):
    flags = [
        "--noise",
        "0,5%",
        "--trials",
        "4",
        "--seed",
        "3",
        "--threshold",
        "0.1,5",
        "--no-bias",
        "--step",
        "0.1",
    ]
    flags = ["sweep", "logistic", *flags, "--store", tmp_path / "store"]
    answer = strict_json(isindy(*flags, "--json", "--save", tmp_path / "study.npz"))
    rates = {(cell["threshold"], cell["noise"]): cell["recovery_rate"] for cell in answer["cells"]}
    assert (rates[0.1, 0], rates[5, 0], rates[5, 0.05]) == (1, 0, 0)
    assert ij.load(tmp_path / "study.npz").recovery_rate.tolist() == answer["recovery_rate"]

    again = isindy(*flags, "--save", tmp_path / "table.csv", "--plot", tmp_path / "rates.png")
    assert "recovery_rate" in again.stdout
    assert pd.read_csv(tmp_path / "table.csv")["recovery_rate"].tolist() == list(rates.values())
    assert (tmp_path / "rates.png").read_bytes().startswith(PNG)
    assert isindy(*flags, "--seed", 4).exit_code == 2


@pytest.mark.slow
def test_sweep_takes_equations_and_noise_models_as_text():
    system = ["x' = u - k*x", "--parameters", "k=0.5", "--input", "u=sin(t)", "--start", "x=1"]
    flags = ["--times", "0:20:200", "--noise", "1%", "--trials", 4, "--degree", 1, "--runs", 2]
    flags += ["--threshold", 0.1, "--method", "isindy,sindy", "--random-starts", "-2:2"]
    models = ["--noise-model", "white", "--noise-model", "autocorrelated(0.5)+rounding(0.01)"]
    answer = strict_json(isindy("sweep", *system, *flags, *models, "--difference", "--json"))
    assert answer["terms"] == ["1", "x", "u"]
    assert answer["axes"]["noise_model"] == models[1::2]
    assert all(cell["median_error"] < 0.03 for cell in answer["cells"])
    assert [row["methods"] for row in answer["differences"]] == ["isindy - sindy"] * 2
    refused = isindy("sweep", *system, *flags, "--noise-model", "white+missing")
    assert "'sindy' cannot be swept" in refused.stderr


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit absent.csv", "absent.csv: No such file"),
        ("fit .", "directory"),
        ("fit data.csv --states mould", "no column 'mould'"),
        ("fit data.csv --threshold abc", "--threshold takes numbers"),
        ("fit data.csv --threshold 1 --outliers", "--outliers is for the default method"),
        ("fit data.csv --order 5", "--order"),
        ("fit data.csv --noise loud", "auto, constant, proportional"),
        ("fit data.csv --noise constant --proportional-noise", "contradicts"),
        ("fit data.csv --noise constant --threshold 1", "--noise is for the default method"),
        ("fit data.csv --where hour=99", "The values are 0, 1, 2"),
        ("fit data.csv --degree 99999", "too large"),
        ("fit data.csv --save data.csv", "overwrite the input"),
        ("fit data.csv --save link.json", "overwrite the input"),
        ("fit absent.csv --save nowhere/fit.json", "cannot write"),
        ("fit absent.csv --plot figure.docx", ".png"),
        ("fit absent.csv --plot .", "folder"),
        ("fit data.csv --term yeast/(K+", "\n    yeast/(K+\n"),
        ("fit data.csv --hidden yeast", "yeast"),
        ("calibrate data.csv n'=r*n", "none of the states"),
        ("calibrate data.csv yeast'=r*yeast --guess r", "--guess takes a name and a value"),
        ("calibrate data.csv yeast'=r*yeast --guess r=1,r=2", "gives 'r' twice"),
        ("calibrate data.csv yeast'=r*yeast --bounds r=0", "--bounds takes a range"),
        ("calibrate data.csv yeast'=r*yeast --guess r=2 --bounds r=:1", "outside its bounds"),
        ("calibrate data.csv yeast'=r*yeast --per-run r,q", "no parameter 'q'"),
        ("calibrate data.csv yeast'=r*yeast --start-time 3", "--start-time is 3, after"),
        ("simulate data.csv", "not a saved fit"),
        ("simulate fit.json --end=-1", "--end"),
        ("simulate fit.json --step 1e-12", "rows"),
        ("simulate fit.json --initial-condition 1,2", "one number each for yeast"),
        ("simulate fit.json --inputs data.csv", "no sampled inputs"),
        ("simulate fit.json --run 1", "from 0 to 0"),
        ("sweep lorentz", "Did you mean 'lorenz'"),
        ("sweep lorenz --trials 0", "trials"),
        ("sweep lorenz --method sindy", "needs a --threshold"),
        ("sweep lorenz --window 3", "start:end"),
        ("sweep lorenz --seed=-1", "--seed"),
    ],
)
def test_bad_input_exits_2_and_harms_nothing(command, message, yeast, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("data.csv").write_bytes(YEAST.read_bytes())
    Path("fit.json").write_bytes((yeast[1] / "fit.json").read_bytes())
    os.link("data.csv", "link.json")
    result = isindy(*command.split())
    assert (result.exit_code, result.stdout) == (2, "")
    assert result.stderr.startswith("Error: ")
    assert message in result.stderr
    assert Path("data.csv").read_bytes() == YEAST.read_bytes()
    assert len(list(tmp_path.iterdir())) == 3


@pytest.mark.parametrize("runs", ["--run strain,dose", "--run strain --run=dose"])
def test_the_flags_for_a_long_table_reach_the_fit(runs, monkeypatch):
    def fit(t, y, **options):
        raise ValueError(json.dumps([[each.tolist() for each in y], options["inputs"]]))

    monkeypatch.setattr("isindy_cli.fit.fit", fit)
    rows = itertools.product("AB", "DR", (0.5, 2), "xy", (0, 1, 2))
    lines = [",".join(map(str, (*row, i))) for i, row in enumerate(rows)]
    flags = f"--long name,value --where site=B --where dose=2.0 --inputs dose {runs}".split()
    result = isindy("fit", "-", *flags, stdin="\n".join(["site,strain,dose,name,t,value", *lines]))
    y, inputs = json.loads(result.stderr.partition("Error: ")[2])
    assert y == [[[30, 33], [31, 34], [32, 35]], [[42, 45], [43, 46], [44, 47]]]
    assert inputs == {"dose": [2, 2]}


@pytest.mark.parametrize(
    ("flags", "noise"),
    [
        ("", ij.MaximumLikelihood().noise),
        ("--noise constant", "constant"),
        ("--noise proportional", "proportional"),
        ("--proportional-noise", "proportional"),
    ],
)
def test_the_form_of_the_noise_reaches_the_method(flags, noise, monkeypatch):
    def fit(*_, method, **options):
        raise ValueError(method.noise)

    monkeypatch.setattr("isindy_cli.fit.fit", fit)
    assert isindy("fit", YEAST, *flags.split()).stderr == f"Error: {noise}\n"


def test_a_pipe_in_a_legacy_code_page_gets_names_whole(monkeypatch):
    def piped(show, *arguments):
        stream = io.TextIOWrapper(io.BytesIO(), "cp1252", "backslashreplace", "\n")
        monkeypatch.setattr(sys, "stdout", stream)
        show(*arguments)
        stream.flush()
        return stream.buffer.getvalue()

    assert piped(console.show_csv, ["θ", "é"], [[1, 2]]) == "θ,é\n1,2\n".encode()
    assert piped(console.show, ["θ' = 1"]) == "θ' = 1\n".encode()
    assert piped(console.show, ["é' = 1"]) == "é' = 1\n".encode("cp1252")


def test_help_imports_neither_jax_nor_the_package():
    result = python("-X", "importtime", "-m", "isindy_cli", "fit", "--help")
    assert "--threshold" in result.stdout
    assert "typer" in result.stderr
    assert "jax" not in result.stderr.replace("isindy_cli", "")


def test_no_cache_leaves_the_folder_alone(tmp_path, monkeypatch):
    monkeypatch.setenv("ISINDY_CACHE_DIR", str(tmp_path))
    assert isindy("fit", YEAST, "--threshold", 1e-4, "--degree", 4, "--no-cache").exit_code == 0
    assert not list(tmp_path.iterdir())


def test_the_cache_is_filled_then_used_and_mends_itself(tmp_path):
    def run():
        command = ["-X", "importtime", "-m", "isindy_cli", "fit", YEAST, "--threshold", "1e-4"]
        result = python(*command, ISINDY_CACHE_DIR=str(tmp_path), ISINDY_NO_CACHE="0")
        imported = {line.split()[-1] for line in result.stderr.splitlines()}
        assert not imported & {"pandas", "pyarrow", "h5py", "diffrax", "matplotlib", "optax"}
        assert "cache" not in "".join(x for x in result.stderr.splitlines() if "import" not in x)
        return result.stdout, {p: p.stat().st_mtime_ns for p in tmp_path.glob("*/program-*")}

    answer, entries = run()
    assert len(entries) > 1
    damaged = min(entries, key=lambda path: path.stat().st_size)
    size = damaged.stat().st_size
    os.truncate(damaged, size // 2)
    again, after = run()
    assert again == answer
    assert damaged.stat().st_size > 0.9 * size
    assert [path for path in after if after[path] != entries.get(path)] == [damaged]


@pytest.mark.parametrize(
    ("text", "flag"),
    [
        (LOWER_DEGREE, "--degree, or `isindy discover`"),
        (ij.Status.STEP_LIMIT.messages[0], "--max-steps"),
    ],
)
def test_remedies_are_given_as_flags(text, flag):
    assert flag in console.with_flags(text)


def test_inputs_in_another_unit_of_time_are_refused(tmp_path):
    data = pd.DataFrame({"Time (s)": T, "x": np.sin(T), "u": np.cos(T)})
    flags = ["--inputs", "u", "--degree", 1, "--threshold", 0.3, "--save", tmp_path / "fit.json"]
    assert isindy("fit", "-", *flags, stdin=data.to_csv(index=False)).exit_code == 0
    data.rename(columns={"Time (s)": "t (min)"}).to_csv(tmp_path / "u.csv", index=False)
    result = isindy("simulate", tmp_path / "fit.json", "--inputs", tmp_path / "u.csv")
    assert result.exit_code == 2
    assert "in minutes, but the model's are in seconds" in result.stderr


def test_calibrate_takes_the_columns_roles_from_the_law_and_simulate_runs_its_fit(
    tmp_path, monkeypatch
):
    saved, calls = ROOT / "tests" / "results" / "fit-format-3.json", []
    fit = ij.load(saved)

    def calibrate(*arguments, **options):
        calls.append(options)
        return fit

    monkeypatch.setattr("isindy_cli.calibrate.calibrate", calibrate)
    t, y = np.asarray(fit.problem.t), np.asarray(fit.problem.y)[:, 0]
    table = pd.DataFrame({"run": np.repeat([0, 1], 20), "t": t, "spare": y**2, "glow": y, "u": t})
    law = "a' = -k*a; b' = k*a - (m + n)*b + g*u; glow = p*b"
    flags = "--start b=min(a,1),a=4,6 --guess k=1 --guess m=2 --bounds g=0:,p=:9 --per-run k --json"
    found = strict_json(isindy("calibrate", "-", law, *flags.split(), stdin=table.to_csv()))
    (given,) = calls
    assert (given["names"], list(given["inputs"])) == (("glow",), ["u"])
    assert given["start"] == {"b": "min(a,1)", "a": [4, 6]}
    assert given["guess"] == {"k": [1], "m": [2]}
    assert (given["bounds"], given["per_run"]) == ({"g": (0, None), "p": (None, 9)}, ["k"])
    low, high = found["parameter_intervals"]["k"]
    assert low[1] < found["parameters"]["k"][1] < high[1]
    assert found["parameter_errors"]["m"] is None
    assert "m" in found["not_determined"]

    path = strict_json(isindy("simulate", saved, "--run", 1, "--json"))
    assert_allclose(found["parameters"]["p"] * np.array(path["y"])[:, 1], y[20:], atol=0.1)
