"""Reading dates and clock times as a count of microseconds."""

import datetime
import re

import numpy as np

from .cells import CLOCK, DATE, is_missing
from .columns import Column, Remarks, quoted

MICROSECONDS = 1e6
DAY = 86400 * MICROSECONDS

_EPOCH = datetime.datetime(1970, 1, 1)
_DATE_FORMATS = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y-%m", "%Y/%m", "%y-%m-%d", "%y/%m/%d"),
    *(
        f"{start}{year}"
        for start in ("%d/%m/", "%m/%d/", "%d-%m-", "%m-%d-")
        for year in ("%Y", "%y")
    ),
    *("%d.%m.%Y", "%d.%m.%y", "%d-%b-%Y", "%d-%b-%y", "%b-%Y", "%b-%y"),
    *(
        pattern.replace("%b", month)
        for pattern in ("%d %b %Y", "%d %b %y", "%b %d, %Y", "%b %d %Y", "%b %Y")
        for month in ("%b", "%B")
    ),
)


def read_dates(column: Column, lines: np.ndarray, date_format: str | None) -> np.ndarray:
    """Microseconds since 1970, NaN where missing. As whole numbers they are exact in a float."""
    cells = column.cells
    if isinstance(cells, np.ndarray):
        return (cells - np.datetime64(_EPOCH)) / np.timedelta64(1, "us")
    rows = [row for row, cell in enumerate(cells) if not is_missing(cell)]
    texts = [cells[row] for row in rows]

    def refuse(index: int, fault: str) -> ValueError:
        return ValueError(
            f"line {lines[rows[index]]}, {column}: {quoted(texts[index])} {fault} Give the "
            "format with --date-format, for example '%d/%m/%Y' or '%m/%d/%Y %H:%M'."
        )

    if date_format is not None:
        stamps = []
        for index, text in enumerate(texts):
            try:
                stamps.append(datetime.datetime.strptime(text, date_format))
            except (ValueError, re.error):
                raise refuse(index, f"does not match {date_format!r}.") from None
    else:
        try:
            stamps = [datetime.datetime.fromisoformat(text) for text in texts]
        except ValueError:
            try:
                stamps = _without_format(texts)
            except _Unreadable as error:
                raise refuse(*error.args) from None

    for index, stamp in enumerate(stamps):
        if (stamp.tzinfo is None) != (stamps[0].tzinfo is None):
            raise ValueError(
                f"line {lines[rows[index]]}, {column}: some times have a time zone and some have "
                "none. Give all of them one, or none."
            )
    epoch = _EPOCH.replace(tzinfo=datetime.UTC) if stamps and stamps[0].tzinfo else _EPOCH
    values = np.full(len(cells), np.nan)
    values[rows] = [(stamp - epoch) // datetime.timedelta(microseconds=1) for stamp in stamps]
    return values


def as_iso(microseconds: float) -> str:
    """The date and time that `read_dates` counted as `microseconds`; in UTC if it had a zone."""
    stamp = _EPOCH + datetime.timedelta(microseconds=int(microseconds))
    return stamp.isoformat(" ").removesuffix(" 00:00:00")


def as_clock(microseconds: float) -> str:
    """A time of day or a duration, as "25:00:00" or "09:30:00.0025"."""
    seconds, fraction = divmod(round(abs(microseconds)), 1_000_000)
    text = f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}.{fraction:06}"
    return "-" * (microseconds < 0) + text.rstrip("0").rstrip(".")


class _Unreadable(Exception):
    """Holds the index of a text and what is wrong with it."""


def _without_format(texts: list[str]) -> list[datetime.datetime]:
    """The dates under the one format that fits them all."""
    parts = []
    for index, text in enumerate(texts):
        if not (match := DATE.fullmatch(text)):
            raise _Unreadable(index, "is not a date.")
        parts.append(match)
    dates = [match["date"] for match in parts]

    readings, furthest = [], 0
    for pattern in _DATE_FORMATS:
        reading = {}
        try:
            for date in dict.fromkeys(dates):
                reading[date] = datetime.datetime.strptime(date, pattern)
        except ValueError:
            furthest = max(furthest, len(reading))
        else:
            readings.append(reading)
    if not readings:
        index = dates.index(list(dict.fromkeys(dates))[furthest])
        raise _Unreadable(index, "is not a date in a known format, or not in that of the others.")
    # Within a single day the order of day and month changes no interval.
    if len(readings[0]) > 1:
        for index, date in enumerate(dates):
            if any(reading[date] != readings[0][date] for reading in readings):
                raise _Unreadable(index, "could have its day, month and year in several orders.")

    stamps = []
    for index, match in enumerate(parts):
        try:
            clock = _clock(match["clock"]) if match["clock"] else 0
            stamp = readings[0][match["date"]] + datetime.timedelta(microseconds=clock)
            if zone := match["zone"]:
                offset = datetime.time.fromisoformat("00:00" + zone.replace("UTC", "Z"))
                stamp = stamp.replace(tzinfo=offset.tzinfo)
        except (ValueError, OverflowError):
            raise _Unreadable(index, "is not a valid time.") from None
        stamps.append(stamp)
    return stamps


def read_clock(column: Column, lines: np.ndarray, remarks: Remarks) -> np.ndarray:
    """Microseconds since midnight, or since a stopwatch started; NaN where missing."""
    if isinstance(column.cells, np.ndarray):
        return column.cells / np.timedelta64(1, "us")
    minutes_first = column.unit.lower() in ("mm:ss", "m:ss")
    values = np.full(len(column.cells), np.nan)
    assumed = ""
    for row, cell in enumerate(column.cells):
        if is_missing(cell):
            continue
        try:
            values[row] = _clock(cell, minutes_first)
        except ValueError:
            raise ValueError(
                f"line {lines[row]}, {column}: {quoted(cell)} is not a clock time. Write it as "
                "13:05:59, or give its format with --date-format."
            ) from None
        if not assumed and not minutes_first and re.fullmatch(r"\d+:\d\d", cell):
            assumed = cell
    if assumed and not column.unit.lower().startswith("h"):
        remarks.warnings.append(
            f"Times such as {assumed} were read as hours and minutes. If they are minutes and "
            "seconds, give --date-format '%M:%S'."
        )
    return values


def _clock(text: str, minutes_first: bool = False) -> int:
    if not CLOCK.fullmatch(text):
        raise ValueError(text)
    half = text[-2:].lower() if text[-1].isalpha() else ""
    parts = text.rstrip("AaPpMm ").replace(",", ".").split(":")
    if len(parts) == 2:
        # Only seconds are written with a fraction.
        parts = ["0", *parts] if minutes_first or "." in parts[1] else [*parts, "0"]
    hours, minutes, seconds = map(float, parts)
    if seconds >= 60 or (minutes >= 60 and hours) or (half and hours > 12):
        raise ValueError(text)
    if half:
        hours = hours % 12 + 12 * (half == "pm")
    return round(((hours * 60 + minutes) * 60 + seconds) * MICROSECONDS)


def past_midnight(clock: np.ndarray) -> np.ndarray:
    """`clock` with a day added at each midnight, if that puts all of it in order."""
    days = np.concatenate([[0], np.cumsum(np.diff(clock) < -DAY / 2)])
    unwrapped = clock + DAY * days
    return unwrapped if clock.max() < DAY and (np.diff(unwrapped) >= 0).all() else clock
