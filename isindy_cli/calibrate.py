"""`isindy calibrate`."""

import contextlib
import dataclasses
import re
from collections.abc import Iterator
from typing import Any

from isindy_jax._data.files.columns import Remarks, Sheet
from isindy_jax._data.files.formats import read_sheet
from isindy_jax._data.files.options import ReadOptions
from isindy_jax._data.files.reading import content_of, source_name
from isindy_jax._data.files.selection import blank_missing, find_channels, select_rows
from isindy_jax._data.files.table import build_table
from isindy_jax._identify.calibrate import calibrate
from isindy_jax._libraries.expressions import names_in, parse, parse_law
from isindy_jax._libraries.expressions.tree import TIME

from . import fitting, flags, outputs
from .simulate import read_time

# A comma begins a new item only before a name and "=". Others lie within a value.
_BETWEEN_ITEMS = re.compile(r",(?=[^,()=]*=)")


def run(options: Any) -> int:
    outputs.check_outputs(options, (".json",), [options.file])
    method: Any = fitting.method(options)
    known = knowledge(options.start, "--start", options)

    reading, remarks = fitting.read_options(options), Remarks()
    with _naming(options.file):
        sheet = read_sheet(content_of(options.file), reading, remarks)
        columns = _column_names(sheet, reading)
    formulas = [text for text in known["start"].values() if isinstance(text, str)]
    reading = _with_roles(reading, columns, options.equations, formulas)
    with _naming(options.file):
        table = build_table(sheet, reading, remarks)

    t0 = options.start_time
    result = calibrate(
        options.equations,
        **fitting.data_arguments(table, options),
        t0=None if t0 is None else read_time(t0, "--start-time", fitting.clock_of(table)),
        per_run=[name for text in options.per_run or () for name in flags.names(text)],
        method=method,
        **known,
    )
    return fitting.report(result, table, options)


def knowledge(starts: list[str] | None, flag: str, options: Any) -> dict[str, Any]:
    """`calibrate`'s `start`, from the flag of this name, and its `guess` and `bounds`."""
    guesses, bounds = (
        items(options.guess, "--guess", "K=200"),
        items(options.bounds, "--bounds", "K=0:"),
    )
    return {
        "start": {name: _start(text) for name, text in items(starts, flag, "S=760")},
        "guess": {name: flags.numbers(text, "--guess") for name, text in guesses},
        "bounds": {name: _limits(text) for name, text in bounds},
    }


@contextlib.contextmanager
def _naming(file: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{source_name(file)}: {error}") from None


def _column_names(sheet: Sheet, reading: ReadOptions) -> list[str]:
    rows = select_rows(blank_missing(sheet, reading.missing), reading, Remarks())
    channels = find_channels(rows, reading, Remarks())
    columns = (*channels.columns, *rows.columns)
    return [column.name for column in columns if column.name and column not in channels.source]


def _with_roles(
    reading: ReadOptions, columns: list[str], text: str, starts: list[str]
) -> ReadOptions:
    """The columns on left sides are measured, and those only on right sides are inputs."""
    law = parse_law(text, columns)
    left = {*law.states, *law.definitions}
    right = names_in(*law.terms, *law.definitions.values(), *(parse(s, columns) for s in starts))
    unused = {name.casefold(): name for name in columns if name not in {*left, *right}}
    for name in (name for name in right if name not in {*columns, *left, TIME}):
        if len(name) > 1 and name.casefold() in unused:
            raise ValueError(
                f"The law has {name!r}, but the column is {unused[name.casefold()]!r}. Correct it, "
                "or if it is a parameter, give it another name."
            )
    states = reading.states or [name for name in columns if name in left] or None
    taken = {name.casefold() for name in map(str, (*(states or ()), *reading.inputs))}
    used = [name for name in columns if name in right and name not in {*left, TIME}]
    inputs = [*reading.inputs, *(name for name in used if name.casefold() not in taken)]
    return dataclasses.replace(reading, states=states, inputs=inputs)


def items(given: list[str] | None, flag: str, example: str) -> list[tuple[str, str]]:
    """The names and values of a flag that may be repeated."""
    found: dict[str, str] = {}
    for item in (item for text in given or () for item in _BETWEEN_ITEMS.split(text)):
        name, _, value = map(str.strip, item.partition("="))
        if not (name and value):
            raise ValueError(f"{flag} takes a name and a value, such as {example}, not {item!r}.")
        if found.setdefault(name, value) != value:
            raise ValueError(f"{flag} gives {name!r} twice.")
    return list(found.items())


def _start(text: str) -> Any:
    """A number, one for each run, or else an expression."""
    try:
        return [float(item) for item in text.split(",")]
    except ValueError:
        return text


def _limits(text: str) -> tuple[float | None, float | None]:
    try:
        low, high = (float(end) if end.strip() else None for end in text.split(":"))
    except ValueError:
        raise ValueError(
            f"--bounds takes a range such as K=0:10, K=0: or K=:10, not {text!r}."
        ) from None
    return low, high
