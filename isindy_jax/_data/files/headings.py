"""What a column's name says about its role, and finding the column that a user names."""

import re
import unicodedata

from ..clock import unit_name
from ..names import RUN_LABELS
from .cells import TIME_UNIT_SYMBOLS, TIME_UNIT_WORDS
from .columns import Column, some

_TIME = {"time", "times", "timestamp", "datetime", "elapsed", "zeit", "temps", "tiempo", "tempo"}
_CALENDAR = {"date", "datum", "jahr", *TIME_UNIT_WORDS}
_TIME_UNITS = TIME_UNIT_WORDS | TIME_UNIT_SYMBOLS
_COUNTER = {"", "unnamed", "index", "idx", "id", "row", "no", "nr", "sample", "frame", "step"}
_NUMBERING = {"id", "no", "nr", "number", "index", "name"}

# Ranks below this are certain to be times; "T" is as often a temperature.
CERTAIN_TIME = 3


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


def names_runs(name: str) -> bool:
    words = [word for word in _words(name) if word not in _NUMBERING]
    return len(words) == 1 and words[0] in RUN_LABELS


def names_counter(name: str) -> bool:
    return "".join(_words(name)[:1]) in _COUNTER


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
