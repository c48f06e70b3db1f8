"""The commands' arguments. The work is in a module for each, imported when it runs."""

import functools
import gc
import inspect
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

app = typer.Typer(
    help="Find the differential equations behind noisy time series.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

# Importing JAX and tracing make many objects and little garbage, so collecting often wastes time.
_OBJECTS_BETWEEN_COLLECTIONS = 200_000

_COLUMNS, _FILE, _MODEL, _OUTPUT = "Columns", "Unusual files", "Model", "Output"
_SEARCH, _SYSTEM, _EXPERIMENT = "The search", "The system", "The experiment"
_ARRAYS = "Arrays"
_LAW = "The law (repeat a flag, or put commas between its items)"


def _option(flag: str, value: str, text: str, panel: str | None = None, **more: Any) -> Any:
    return typer.Option(flag, metavar=value, help=text, rich_help_panel=panel, **more)


File = Annotated[
    str, typer.Argument(help="Text, xlsx, MATLAB, R, Parquet or NumPy; - for standard input.")
]
Degree = Annotated[
    int | None,
    _option("--degree", "N", "Of the polynomial terms: 3, or 2 above four variables.", _MODEL),
]
NoBias = Annotated[bool, _option("--no-bias", "", "Leave out the constant term.", _MODEL)]
Trig = Annotated[
    str | None, _option("--trig", "W,...", "Add sin(W x) and cos(W x) for each W.", _MODEL)
]
Term = Annotated[
    list[str] | None,
    _option("--term", "TEXT", "Add a term, such as x/(K + x); repeatable.", _MODEL),
]
Guess = Annotated[list[str] | None, _option("--guess", "K=200", "A value to try first.", _LAW)]
Bounds = Annotated[
    list[str] | None, _option("--bounds", "K=LOW:HIGH", "Either end may be left out.", _LAW)
]
Json = Annotated[bool, _option("--json", "", "Print one JSON object.", _OUTPUT)]
Plot = Annotated[
    str | None, _option("--plot", "FILE", "Draw the result: .png, .pdf or .svg.", _OUTPUT)
]
NoCache = Annotated[
    bool,
    _option("--no-cache", "", "Neither use nor keep compiled programs.", envvar="ISINDY_NO_CACHE"),
]


def _run(command: str, context: typer.Context) -> None:
    from .execution import execute

    raise typer.Exit(execute(command, context.params))


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib import metadata

        try:
            typer.echo(f"isindy {metadata.version('isindy-jax')}")
        except metadata.PackageNotFoundError:
            typer.echo("isindy, not installed")
        raise typer.Exit


@app.callback()
def _common(
    version: Annotated[
        bool, _option("--version", "", "Show the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    pass


class _Reading(TyperCommand):
    """A command whose --run is one list between commas, to which each repetition adds."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        end = args.index("--") if "--" in args else len(args)
        others, runs, words = [], [], iter(args[:end])
        for word in words:
            if word.startswith("--run="):
                runs.append(word.removeprefix("--run="))
            elif word == "--run" and (value := next(words, None)) is not None:
                runs.append(value)
            else:
                others.append(word)
        joined = ["--run", ",".join(runs)] if runs else []
        return super().parse_args(ctx, [*joined, *others, *args[end:]])


def _measurement_flags(
    time: Annotated[
        str | None,
        _option("--time", "COL", "The time column: a name, or a number from 1.", _COLUMNS),
    ] = None,
    states: Annotated[
        str | None,
        _option("--states", "A,B", "The measured columns, if not the default.", _COLUMNS),
    ] = None,
    inputs: Annotated[
        str | None, _option("--inputs", "U,V", "Known inputs; 'time' is time itself.", _COLUMNS)
    ] = None,
    run: Annotated[
        str | None, _option("--run", "A,B", "The columns that label separate runs.", _COLUMNS)
    ] = None,
    long: Annotated[
        str | None,
        _option("--long", "NAME,VALUE", "One column names what another holds.", _COLUMNS),
    ] = None,
    where: Annotated[
        list[str] | None,
        _option("--where", "COL=VALUE", "Keep only these rows; repeatable.", _COLUMNS),
    ] = None,
    dt: Annotated[
        float | None, _option("--dt", "STEP", "Between rows, if no column is time.", _COLUMNS)
    ] = None,
    outliers: Annotated[bool, _option("--outliers", "", "Discount gross errors.", _MODEL)] = False,
    noise: Annotated[
        str, _option("--noise", "FORM", "auto, constant, or proportional to the signal.", _MODEL)
    ] = "auto",
    proportional_noise: Annotated[
        bool, _option("--proportional-noise", "", "The same as --noise proportional.", _MODEL)
    ] = False,
    noise_std: Annotated[
        str | None,
        _option(
            "--noise-std", "S,...", "The noise level, if known; one, or one per state.", _MODEL
        ),
    ] = None,
    json: Json = False,
    save: Annotated[
        str | None, _option("--save", "FILE", "Save the fit as JSON, for simulate.", _OUTPUT)
    ] = None,
    plot: Plot = None,
    time_unit: Annotated[
        str | None,
        _option("--time-unit", "UNIT", "Count dates in seconds, minutes, hours or days.", _FILE),
    ] = None,
    date_format: Annotated[
        str | None, _option("--date-format", "FORMAT", "Such as %d/%m/%Y.", _FILE)
    ] = None,
    decimal: Annotated[
        str | None, _option("--decimal", "MARK", "The decimal mark: '.' or ','.", _FILE)
    ] = None,
    missing: Annotated[
        list[str] | None,
        _option("--missing", "MARK", "Another mark for a missing value; repeatable.", _FILE),
    ] = None,
    encoding: Annotated[
        str | None, _option("--encoding", "NAME", "A code page, such as cp1251.", _FILE)
    ] = None,
    sheet: Annotated[
        str | None, _option("--sheet", "NAME", "The sheet, or the MATLAB or R object.", _FILE)
    ] = None,
    no_cache: NoCache = False,
) -> None:
    """Its signature declares the flags of every command that fits the data in a file."""


def _fits_a_file(command: Any, *, noise_flags: bool = True) -> Any:
    """Add `_measurement_flags` to a command, whose own flags follow those for the columns."""
    shared = inspect.signature(_measurement_flags).parameters
    *own, _ = inspect.signature(command).parameters.values()
    flags, split = list(shared.values()), list(shared).index("outliers")
    if not noise_flags:
        del flags[split : list(shared).index("json")]
    needed = [each for each in own if each.default is each.empty]
    every = [*needed, *flags[:split], *own[len(needed) :], *flags[split:]]
    command.__signature__ = inspect.Signature(every)
    return app.command(cls=_Reading)(command)


@_fits_a_file
def fit(
    context: typer.Context,
    file: File,
    degree: Degree = None,
    no_bias: NoBias = False,
    trig: Trig = None,
    term: Term = None,
    order: Annotated[
        int, _option("--order", "N", "Of the equations, 1 to 4: 2 for measured positions.", _MODEL)
    ] = 1,
    hidden: Annotated[
        str | None, _option("--hidden", "A,B", "Names for states that were not measured.", _MODEL)
    ] = None,
    discrete: Annotated[
        bool, _option("--discrete", "", "Fit a map, from each step to the next.", _MODEL)
    ] = False,
    threshold: Annotated[
        str | None,
        _option("--threshold", "X,...", "Use the paper's method; one, or one per state.", _MODEL),
    ] = None,
    **_: Any,
) -> None:
    """Find the equations behind the measurements in a file."""
    _run("fit", context)


@functools.partial(_fits_a_file, noise_flags=False)
def discover(
    context: typer.Context,
    file: File,
    order: Annotated[
        int | None, _option("--order", "N", "Of the equations; by default 1 and 2.", _SEARCH)
    ] = None,
    hidden: Annotated[
        str | None, _option("--hidden", "NAME", "Require a state that was not measured.", _SEARCH)
    ] = None,
    no_hidden: Annotated[bool, _option("--no-hidden", "", "Try no such state.", _SEARCH)] = False,
    budget: Annotated[
        float | None, _option("--budget", "SECONDS", "Try no further law after this.", _SEARCH)
    ] = None,
    **_: Any,
) -> None:
    """Search the common kinds of law for the one behind a file. Ctrl-C gives the best so far."""
    _run("discover", context)


@_fits_a_file
def calibrate(
    context: typer.Context,
    file: File,
    equations: Annotated[
        str, typer.Argument(help="Such as \"S' = -b*S*I; I' = b*S*I - g*I; in_bed = I\".")
    ],
    start: Annotated[
        list[str] | None, _option("--start", "S=760", "A state's known first value.", _LAW)
    ] = None,
    start_time: Annotated[
        str | None, _option("--start-time", "T", "If the runs start before their samples.", _LAW)
    ] = None,
    guess: Guess = None,
    bounds: Bounds = None,
    per_run: Annotated[
        list[str] | None, _option("--per-run", "K", "A parameter that differs by run.", _LAW)
    ] = None,
    **_: Any,
) -> None:
    """Estimate the parameters of a known law from the measurements in a file."""
    _run("calibrate", context)


@app.command()
def fit_pde(
    context: typer.Context,
    file: Annotated[
        str, typer.Argument(help="An .npz or .mat file with vectors t, x and maybe y, and fields.")
    ],
    time: Annotated[str | None, _option("--time", "NAME", "The times, if not t.", _ARRAYS)] = None,
    space: Annotated[
        str | None, _option("--space", "X,Y", "The positions, if not x and y.", _ARRAYS)
    ] = None,
    fields: Annotated[
        str | None, _option("--fields", "U,V", "The fields, if not every matrix.", _ARRAYS)
    ] = None,
    axes: Annotated[
        str | None, _option("--axes", "x,t", "The order of a field's axes, if not t,x,y.", _ARRAYS)
    ] = None,
    degree: Annotated[
        int | None, _option("--degree", "N", "Of the monomials: 5 for one field on a line.", _MODEL)
    ] = None,
    order: Annotated[
        int | None,
        _option("--order", "N", "Of the derivatives: 6 for one field on a line.", _MODEL),
    ] = None,
    no_bias: NoBias = False,
    json: Json = False,
    save: Annotated[
        str | None, _option("--save", "FILE", "Save the fit as JSON, for ij.load.", _OUTPUT)
    ] = None,
    plot: Plot = None,
    no_cache: NoCache = False,
) -> None:
    """Find the partial differential equations behind fields on a grid."""
    _run("fit_pde", context)


@app.command()
def simulate(
    context: typer.Context,
    model: Annotated[str, typer.Argument(help="A fit that --save has written.")],
    start: Annotated[
        str | None, _option("--start", "T", "The first time or date; by default the data's.")
    ] = None,
    end: Annotated[
        str | None, _option("--end", "T", "The last time or date; by default the data's.")
    ] = None,
    step: Annotated[
        float | None, _option("--step", "STEP", "Between rows; by default the data's.")
    ] = None,
    initial_condition: Annotated[
        str | None,
        _option(
            "--initial-condition", "X,...", "The state at --start, in place of the fitted one."
        ),
    ] = None,
    run: Annotated[int, _option("--run", "N", "Which fitted run to follow, counted from 0.")] = 0,
    inputs: Annotated[
        str | None, _option("--inputs", "FILE", "A table of other inputs, with their times.")
    ] = None,
    stiff: Annotated[bool, _option("--stiff", "", "Use an implicit solver.")] = False,
    max_steps: Annotated[
        int | None, _option("--max-steps", "N", "The solver's step limit.")
    ] = None,
    json: Json = False,
    save: Annotated[
        str | None, _option("--save", "FILE", "Write the CSV there instead.", _OUTPUT)
    ] = None,
    plot: Plot = None,
    no_cache: NoCache = False,
) -> None:
    """Integrate a saved model and print the trajectory as CSV."""
    _run("simulate", context)


@app.command()
def sweep(
    context: typer.Context,
    system: Annotated[
        str,
        typer.Argument(
            help='A name such as lorenz, a saved fit, or equations such as "x\' = -k*x".'
        ),
    ],
    parameters: Annotated[
        list[str] | None, _option("--parameters", "K=2,...", "The equations' values.", _SYSTEM)
    ] = None,
    start: Annotated[
        list[str] | None, _option("--start", "X=1,...", "Each state's first value.", _SYSTEM)
    ] = None,
    times: Annotated[
        str | None, _option("--times", "A:B:N", "N even sample times from A to B.", _SYSTEM)
    ] = None,
    input: Annotated[
        list[str] | None, _option("--input", "U=TEXT", "An input, such as u=sin(t).", _SYSTEM)
    ] = None,
    noise_model: Annotated[
        list[str] | None,
        _option("--noise-model", "TEXT", "Such as white+missing(0.2); repeatable.", _EXPERIMENT),
    ] = None,
    runs: Annotated[
        str | None, _option("--runs", "N,...", "Runs in each trial.", _EXPERIMENT)
    ] = None,
    random_starts: Annotated[
        str | None,
        _option(
            "--random-starts", "SHARE", "Such as 20%, or LOW:HIGH for each state.", _EXPERIMENT
        ),
    ] = None,
    random_times: Annotated[
        bool, _option("--random-times", "", "Draw each run's sample times.", _EXPERIMENT)
    ] = False,
    measured: Annotated[
        str | None, _option("--measured", "A,B", "Hide the other states.", _EXPERIMENT)
    ] = None,
    order: Annotated[
        int, _option("--order", "N", "Of the equations: 2 for measured positions.", _MODEL)
    ] = 1,
    law: Annotated[
        str | None, _option("--law", "TEXT", "Calibrate these equations in each trial.", _LAW)
    ] = None,
    calibrate: Annotated[
        bool, _option("--calibrate", "", "Calibrate the system's own equations.", _LAW)
    ] = False,
    known: Annotated[
        list[str] | None, _option("--known", "S=760", "A first value that the fit is told.", _LAW)
    ] = None,
    guess: Guess = None,
    bounds: Bounds = None,
    difference: Annotated[
        bool, _option("--difference", "", "Also compare the methods, trial by trial.", _OUTPUT)
    ] = False,
    chunk_size: Annotated[
        int | None, _option("--chunk-size", "N", "Trials at a time. It changes no result.")
    ] = None,
    noise: Annotated[
        str, _option("--noise", "X,...", "Noise levels: 0.1 or 10% of each state's deviation.")
    ] = "0.01,0.05,0.1",
    trials: Annotated[int, _option("--trials", "N", "Noise draws in each cell.")] = 100,
    seed: Annotated[int, _option("--seed", "N", "Of the noise.")] = 0,
    window: Annotated[
        str | None, _option("--window", "A:B,...", "Time windows to compare.")
    ] = None,
    step: Annotated[str | None, _option("--step", "H,...", "Sampling steps to compare.")] = None,
    simulate: Annotated[
        bool, _option("--simulate", "", "Also re-simulate each fitted model.")
    ] = False,
    degree: Degree = None,
    no_bias: NoBias = False,
    trig: Trig = None,
    term: Term = None,
    threshold: Annotated[
        str | None,
        _option("--threshold", "X,...", "Use the paper's method, at each threshold.", _MODEL),
    ] = None,
    method: Annotated[
        str | None,
        _option("--method", "M,...", "Any of likelihood, isindy, sindy, insindy.", _MODEL),
    ] = None,
    json: Json = False,
    save: Annotated[
        str | None, _option("--save", "FILE", "Every trial as .npz, or the table as .csv.", _OUTPUT)
    ] = None,
    store: Annotated[
        str | None,
        _option("--store", "DIR", "Keep trials on disk; the same command resumes.", _OUTPUT),
    ] = None,
    plot: Plot = None,
    no_cache: NoCache = False,
) -> None:
    """Measure how often a known system is recovered from noisy data."""
    _run("sweep", context)


@app.command()
def benchmark(
    context: typer.Context,
    quick: Annotated[
        bool, _option("--quick", "", "A small system and few trials, to see that all runs.")
    ] = False,
    json: Json = False,
) -> None:
    """Time a fit and a sweep on the CPU and on each accelerator."""
    # Compiling is one of the things that it times.
    context.params["no_cache"] = True
    _run("benchmark", context)


def main() -> None:
    """Run the command in `sys.argv`, and exit."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        app(prog_name="isindy")
    finally:
        # Python would search every imported object for cycles once more as it exits.
        gc.freeze()
