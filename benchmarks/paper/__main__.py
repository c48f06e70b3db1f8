"""Regenerate the tables and figures of Wei's paper, with recovery rates over many noise draws."""

import argparse
import contextlib
import io
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

from . import experiments, figures, published, tables

DRAWS = 1000
QUICK_DRAWS = 20


def reproduce(folder: Path, *, quick: bool) -> None:
    """Print the tables, and save the figures in `folder`."""

    def save(name: str, figure: Figure) -> None:
        figure.savefig(folder / f"{name}.png", dpi=110)
        plt.close(figure)

    draws = QUICK_DRAWS if quick else DRAWS
    names = list(published.EXPERIMENTS)[: 1 if quick else None]
    results = [experiments.compare(name, draws) for name in names]
    for number, result in enumerate(results, 1):
        tables.comparison(number, result)
        save(result.system.name, figures.comparison(result))
    libraries = list(published.SINE_STUDIES)[: 1 if quick else None]
    fits = {name: experiments.sine_fits(name) for name in libraries}
    tables.sine(fits)
    tables.rates(results)
    save("sine", figures.sine(fits["cubic"]))
    save("b_splines", figures.basis())
    if quick:
        return

    forecasts = {name: experiments.forecast(name, draws) for name in experiments.FORECASTS}
    tables.forecasts(forecasts)
    for name, study in forecasts.items():
        save(f"{name}_forecast", figures.forecast(name, study))
    save("lorenz_noise_free", figures.noise_free_forecast(results[-1]))
    windows = experiments.windows(draws)
    tables.windows(windows)
    save("lorenz_windows", figures.windows(windows, noisy=False))
    save("lorenz_windows_noisy", figures.windows(windows, noisy=True))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument(
        "folder", nargs="?", type=Path, help="for tables.md and the figures (default: a new one)"
    )
    parser.add_argument("--quick", action="store_true", help="a smoke run of the one-state systems")
    arguments = parser.parse_args()
    folder = arguments.folder or Path(tempfile.mkdtemp(prefix="isindy-paper-"))
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {folder}: {error.strerror}.")
    plt.switch_backend("agg")
    with contextlib.redirect_stdout(io.StringIO()) as text:
        reproduce(folder, quick=arguments.quick)
    (folder / "tables.md").write_text(text.getvalue(), encoding="utf-8")
    print(f"{text.getvalue()}The tables and figures are in {folder}.")


if __name__ == "__main__":
    main()
