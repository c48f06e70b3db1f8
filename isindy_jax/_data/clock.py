"""Dates and durations as numbers."""

import dataclasses
import datetime
from collections.abc import Sequence
from typing import Any, final

import numpy as np

# Seconds in each unit that a record may be counted in, longest first.
UNITS = {"days": 86_400.0, "hours": 3_600.0, "minutes": 60.0, "seconds": 1.0}

# Every unit that a file's heading may state, with its abbreviations.
UNIT_NAMES = {
    "nanoseconds": ("ns",),
    "microseconds": ("us", "µs", "μs"),
    "milliseconds": ("ms", "msec"),
    "seconds": ("s", "sec", "secs"),
    "minutes": ("min", "mins"),
    "hours": ("h", "hr", "hrs"),
    "days": ("d",),
    "weeks": (),
    "months": (),
    "years": ("yr", "yrs"),
}

# A logger that aims at an hour may fall a little short of it.
_JITTER = 1.1

_DURATIONS = (datetime.timedelta, np.timedelta64)


@final
@dataclasses.dataclass(frozen=True)
class Clock:
    """How dates or durations were turned into the numbers that were fitted.

    Attributes:
        unit: A key of `UNIT_NAMES`.
        origin: The date at time zero in ISO 8601, or None if the times were durations.
    """

    unit: str
    origin: str | None = None

    def __str__(self) -> str:
        return self.unit if self.origin is None else f"{self.unit} since {self.origin}"

    @staticmethod
    def choose(times: Sequence[Any]) -> "Clock":
        """Count from the earliest date, in the longest unit that the typical step fills."""

        indexes: list[Any] = [_as_index(t) for t in times]
        origin = None
        if indexes[0].dtype.kind == "M":
            origin = indexes[0].min().isoformat() if indexes[0].notna().any() else "1970-01-01"
        steps = np.concatenate([np.diff(Clock("seconds", origin).count(t)) for t in indexes])
        return Clock(unit_for(steps[steps > 0]), origin)

    def count(self, times: Any) -> np.ndarray:
        """Dates or durations as floats in this clock's unit; NaN where one is missing."""
        import pandas as pd

        if self.unit not in UNITS:
            raise ValueError(f"The fit's times are numbers of {self.unit}: use numbers.")
        index = _as_index(times)
        if isinstance(index, pd.DatetimeIndex):
            if self.origin is None:
                raise ValueError("These times are dates, but the others are durations: use one.")
            origin = pd.Timestamp(self.origin)
            if (index.tz is None) != (origin.tz is None):
                raise ValueError("Some dates have a time zone and others none: give all or none.")
            index = index - origin
        return np.asarray(index / pd.Timedelta(seconds=UNITS[self.unit]), float)


def unit_name(text: str) -> str | None:
    """The key of `UNIT_NAMES` that `text` spells, if any."""
    text = text.lower()
    return next((n for n, short in UNIT_NAMES.items() if text in (n, n[:-1], *short)), None)


def unit_for(steps: Any) -> str:
    """The longest unit that the usual one of these steps, in seconds, fills."""
    step = _JITTER * np.median(steps) if len(steps) else 0.0
    return next((unit for unit, length in UNITS.items() if length <= step), "seconds")


def is_temporal(times: Any) -> bool:
    """Whether `times` holds dates or durations, of NumPy, pandas or the standard library."""
    kind = getattr(getattr(times, "dtype", None), "kind", "O")
    if kind != "O":
        return kind in "mM"
    first = _first_known(times) if np.iterable(times) else None
    temporal = (datetime.date, np.datetime64, *_DURATIONS)
    return isinstance(first, temporal) or hasattr(first, "to_timestamp")


def _first_known(times: Any) -> Any:
    absent = ("NoneType", "NaTType", "NAType")
    first = next(iter(times), None)
    return next((each for each in times if type(each).__name__ not in absent), first)


def _as_index(times: Any) -> Any:
    import pandas as pd

    # pandas looks for a common type in a list, but not in a column of objects.
    index = pd.Index(list(times) if getattr(times, "dtype", None) == np.dtype(object) else times)
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        return index
    if index.dtype.kind == "m" or isinstance(_first_known(index), _DURATIONS):
        return pd.TimedeltaIndex(index.astype(object).to_numpy(na_value=None))
    return pd.DatetimeIndex(pd.to_datetime(index))
