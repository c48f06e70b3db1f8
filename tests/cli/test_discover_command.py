"""`isindy discover`, around a search whose result is given."""

import numpy as np
import pytest

import isindy_jax as ij
from isindy_cli import discover as command
from tests.cli.test_commands import PNG, isindy, strict_json
from tests.results.discovered import T, discovered


@pytest.fixture
def run(monkeypatch, tmp_path):
    """Runs the command, and keeps what it asked of `ij.discover` in `run.asked`."""
    data = np.column_stack([T, discovered().problem.y])
    np.savetxt(tmp_path / "data.csv", data, delimiter=",", header="hour,x", comments="")

    def run(*flags, stopped=""):
        def discover(**arguments):
            run.asked = arguments
            return discovered(stopped)

        monkeypatch.setattr(command, "discover", discover)
        return isindy("discover", tmp_path / "data.csv", *flags)

    return run


@pytest.mark.slow
def test_it_prints_the_best_law_and_the_table_and_draws_them(run, tmp_path):
    result = run("--plot", tmp_path / "laws.png")
    assert result.exit_code == 0
    assert [run.asked[key] for key in ("order", "hidden", "budget")] == [None] * 3
    assert result.stdout.startswith("x' = 0.5 x - 0.5 x^2\n\nCommon name: logistic growth")
    assert "12 times less likely: see the table below" in result.stdout
    assert result.stdout.endswith(f"{discovered().candidates}\n")
    assert (tmp_path / "laws.png").read_bytes().startswith(PNG)


def test_json_and_the_searchs_flags(run):
    content = strict_json(run("--json", "--order", 2, "--budget", 30, "--no-hidden"))
    assert [run.asked[key] for key in ("order", "hidden", "budget")] == [2, [], 30]
    first, second, third = content["candidates"]
    assert first["equations"] == content["equations"]
    assert first["usual_parameters"] == {"r": 0.5, "K": 1}
    assert second["odds"] == pytest.approx(1 / 12) and second["withheld_error"] is None
    assert third["blows_up"] and third["common_name"] is None
    assert (content["found"], content["tried"], content["stopped"]) == (True, 57, None)


def test_an_interrupted_search_is_still_printed_and_saved(run, tmp_path):
    result = run("--save", tmp_path / "fit.json", stopped="interrupted")
    assert result.exit_code == 130 and "was interrupted" in result.stdout
    assert [fit.clock.unit for fit in ij.load(tmp_path / "fit.json").candidates] == ["hours"] * 3


@pytest.mark.parametrize(
    "flags",
    [("--budget", "0"), ("--budget", "nan"), ("--order", "5"), ("--hidden", "h", "--no-hidden")],
)
def test_a_bad_flag_is_named(run, flags):
    result = run(*flags)
    assert result.exit_code == 2 and result.stderr.startswith(f"Error: {flags[0]} ")
