"""What a column's name says about its role, and finding the column that a user names."""

import collections
import csv
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from ..clock import unit_name
from ..names import RUN_LABELS
from .cells import BRACKETED, TIME_UNIT_SYMBOLS, TIME_UNIT_WORDS, UNIT, is_missing
from .columns import Column, some

_TIME = {"time", "times", "timestamp", "datetime", "elapsed", "zeit", "temps", "tiempo", "tempo"}
_CALENDAR = {"date", "datum", "jahr", *TIME_UNIT_WORDS}
_TIME_UNITS = TIME_UNIT_WORDS | TIME_UNIT_SYMBOLS
_TICKS = {"frame", "step"}
_COUNTER = {"", "unnamed", "index", "idx", "id", "row", "no", "nr", "obs", "sample", *_TICKS}
_NUMBERING = {"id", "no", "nr", "number", "index", "name"}
_SUBJECTS = {
    *("subject", "subj", "patient", "participant", "individual", "animal", "mouse", "rat", "id"),
    *("well", "plate", "dish", "flask", "tube", "vial", "bottle", "reactor", "specimen"),
    *("strain", "treatment", "condition", "group", "plot", "site", "tree", "plant", "chick"),
    *RUN_LABELS,
}
_QUANTITIES = {
    *("variable", "var", "name", "key", "observed", "observable", "quantity", "measure", "metric"),
    *("channel", "signal", "sensor", "tag", "parameter", "component", "compartment"),
    *("species", "analyte", "compound", "substance", "chemical", "metabolite", "gene"),
}
_VALUES = {"value", "values", "val", "reading", "result", "measurement", "wert", "valeur", "valor"}
_SPREADS = {"sd", "se", "sem", "std", "stdev", "err", "error", "sigma", "uncertainty", "ci"}

ROW_NAMES = "rownames"
# What R, readr and pandas call a first column that had no name.
_UNNAMED = re.compile(r"Unnamed: \d+(?:\.\d+)*|\.\.\.\d+|(?-i:X)\.\d+|level_0", re.IGNORECASE)

# Ranks below this are certain to be times; "T" is as often a temperature.
CERTAIN_TIME = 3


def labelled(headings: Sequence[str], units: Sequence[str]) -> list[tuple[str, str, str]]:
    """Each column's heading, name and unit."""
    headings = [_tidy(heading) for heading in headings]
    labels = []
    for heading, unit in zip(headings, units, strict=True):
        name, parts = heading, BRACKETED.fullmatch(heading)
        if parts and parts[1] and (UNIT.fullmatch(parts[2]) or time_rank(parts[1]) == 0):
            name, unit = parts[1], parts[2]
        labels.append((heading, name, "" if is_missing(unit) else _tidy(unit).strip("()[]")))
    counts = collections.Counter(name for _, name, _ in labels)
    return [(head, name if counts[name] == 1 else head, unit) for head, name, unit in labels]


def _tidy(text: str) -> str:
    """One line without control characters, its accents composed as a keyboard types them."""
    text = "".join(" " if unicodedata.category(char) == "Cc" else char for char in text)
    return " ".join(unicodedata.normalize("NFC", text).split())


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def time_rank(name: str) -> int | None:
    """How surely `name` means time, zero being surest, or None if it does not."""
    words = [word for word in _words(name) if word != "in"]
    if len(words) > 1 and words[-1] in _TIME_UNITS:
        words.pop()
    if words and set(words) <= _TIME | {"date", "stamp"} and words != ["date"]:
        return 0
    if words == ["t"]:
        return 1 if name.startswith("t") else CERTAIN_TIME
    return 2 if len(words) == 1 and words[0] in _CALENDAR else None


def time_unit(column: Column) -> str:
    """The unit of a column of times as its heading gives it: "time (s)", "t_ms" or "hour"."""
    if column.unit:
        return unit_name(column.unit) or column.unit
    return unit_name("".join(_words(column.name)[-1:])) or ""


def names_own_time(name: str) -> bool:
    """Whether `name` could be one channel's time, as "t2" or "time_prey"."""
    return bool(re.fullmatch(r"t\d*|t[_. ]\w+|(?i:time)(?:\d+|[_. ]\w+)", name))


def names_step(name: str) -> bool:
    return "".join(_words(name)) in ("dt", "ts", "deltat", "timestep", "sampletime")


def _subject(name: str) -> str:
    """What a heading such as "Run no" or "sensor_id" numbers or names."""
    words = _words(name)
    return " ".join([word for word in words if word not in _NUMBERING] or words)


def names_runs(name: str) -> bool:
    return _subject(name) in RUN_LABELS


def names_subjects(name: str) -> bool:
    """Whether a column of this name usually tells experiments apart."""
    return _subject(name) in _SUBJECTS


def names_quantities(name: str) -> bool:
    """Whether a column of this name usually says what each row has measured."""
    return _subject(name) in _QUANTITIES


def names_values(name: str) -> bool:
    """Whether `name` leaves open what was measured."""
    return bool(_VALUES.intersection(_words(name)))


def names_spread(name: str) -> bool:
    return bool(_SPREADS.intersection(_words(name)))


def names_counter(name: str) -> bool:
    return bool(name == "X" or _UNNAMED.fullmatch(name)) or "".join(_words(name)[:1]) in _COUNTER


def names_ticks(name: str) -> bool:
    """Whether `name` counts something that is a unit of time in its own right."""
    return "".join(_words(name)[:1]) in _TICKS


def row_names(columns: list[Column]) -> list[Column]:
    """The columns that R or pandas added to name the rows."""
    found, leading = [], any(column.name for column in columns)
    for column in columns:
        stated = "".join(_words(column.name)) in (ROW_NAMES, "rowname", "indexlevel0")
        # An array without a name is not one that a program added.
        blank = not column.name and not found and not isinstance(column.cells, np.ndarray)
        leading = leading and bool(stated or blank or _UNNAMED.fullmatch(column.name))
        if stated or leading:
            found.append(column)
    return found


def split_names(text: str) -> list[str]:
    """The items between commas. One that holds a comma is written in double quotes."""
    items = next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True), [])
    return [item.strip() for item in items if item.strip()]


def find_columns(columns: list[Column], wanted: Sequence[str | int], option: str) -> list[Column]:
    """The columns that `wanted` names, where an item may be a list between commas."""
    whole = {text.casefold() for column in columns for text in (column.heading, column.name)}
    names: list[str | int] = []
    for item in wanted:
        listed = isinstance(item, str) and item.strip().casefold() not in whole
        names += (split_names(str(item)) or [item]) if listed else [item]
    return [find_column(columns, name, option) for name in names]


def find_column(columns: list[Column], wanted: str | int, option: str) -> Column:
    """The column with that name, in any letter case, or else at that position from 1."""

    def folded(text: str) -> str:
        return unicodedata.normalize("NFKC", text).casefold()

    name = str(wanted).strip()
    tests = [
        lambda column: name in (column.heading, column.label),
        lambda column: folded(name) in (folded(column.heading), folded(column.label)),
        lambda column: name == str(column.position),
    ]
    for test in tests[-1:] if isinstance(wanted, int) else tests:
        found = [column for column in columns if name and test(column)]
        if len(found) == 1:
            return found[0]
        if found:
            raise ValueError(
                f"{name!r} names columns {some([column.position for column in found])}. "
                f"Give {option} the number of one."
            )
    raise ValueError(
        f"there is no column {name!r} for {option}. "
        f"The columns are {some([column.label for column in columns], 30)}."
    )
