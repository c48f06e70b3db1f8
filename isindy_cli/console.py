"""Results on standard output, and everything else on standard error. No text is markup."""

import csv
import io
import json
import math
import re
import sys
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

from isindy_jax._base.terminal import printable

# The package's messages name Python arguments; these are the same remedies as flags.
_AS_FLAGS = {
    "ij.discover": "`isindy discover`",
    "ij.calibrate": "`isindy calibrate`",
    "Raise max_steps": "Raise --max-steps",
    "Remove them, or fit with MaximumLikelihood(outliers=True)": "Remove them, or use --outliers",
    "a lower degree": "a lower --degree",
    "order=2": "--order 2",
    "Transpose it, so that time comes before space": "Give their order, as in --axes x,t",
    "lower the order": "lower --order",
    "discrete=True": "--discrete",
    "with hidden=": "with --hidden",
    "hidden=.": "--hidden.",
    "guess= or bounds=": "--guess or --bounds",
    "it bounds=": "it --bounds",
    "try bounds=": "try --bounds",
    "Give start=": "Give --start",
    "in per_run=": "in --per-run",
    "Pass inputs='time'": "Give --inputs time",
    "parameters= or inputs=": "--parameters or --input",
    "chunk_size must": "--chunk-size must",
    "settings (key": "settings (--seed",
    "t0 is ": "--start-time is ",
    (
        ", except under jit, vmap or grad, or if a solver is given: there, pass "
        "solver=diffrax.KenCarp5()"
    ): "",
    "pass initial_condition=": "give --initial-condition",
}
_POINTER = re.compile(r"\n {4}.*\n +\^\Z")
# A spreadsheet would run a cell that starts with one of these as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@")


def show(lines: Iterable[str]) -> None:
    text = "".join(printable(line) + "\n" for line in lines)
    try:
        text.encode(sys.stdout.encoding or "utf-8")
    except UnicodeError:
        _pipe_in_utf8()
    sys.stdout.write(text)


def show_csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    _pipe_in_utf8()
    sys.stdout.write(as_csv(header, rows))


def _pipe_in_utf8() -> None:
    """Windows gives a pipe or a file its legacy code page, which lacks most letters."""
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")


def show_json(content: dict[str, Any]) -> None:
    sys.stdout.write(json.dumps(_strict(content), allow_nan=False) + "\n")


def note(text: str) -> None:
    sys.stderr.write(printable(text) + "\n")


def warn(text: str) -> None:
    note(f"Warning: {with_flags(text)}")


def fail(text: str) -> None:
    """A line break is shown as text, except before a quoted equation and the caret under it."""
    message, *pointer = text.rsplit("\n", 2) if _POINTER.search(text) else [text]
    for line in (f"Error: {with_flags(message)}", *pointer):
        note(line)


def with_flags(text: str) -> str:
    for python, flags in _AS_FLAGS.items():
        text = text.replace(python, flags)
    return text


def as_csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A table whose names stay text in a terminal and in a spreadsheet."""
    names = (printable(name) for name in header)
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow(f"'{name}" if name.startswith(_FORMULA_STARTS) else name for name in names)
    writer.writerows(rows)
    return text.getvalue()


def _strict(value: Any) -> Any:
    """JSON has no NaN and no infinity, so they become null."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        array = np.asarray(value)
        if array.dtype.kind != "f":
            return array.tolist()
        return np.where(np.isfinite(array), array.astype(object), np.array(None)).tolist()
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
