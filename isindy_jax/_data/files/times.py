"""Each row's time as a number, from numbers, dates, clock times or a fixed step."""

import dataclasses
import re

import numpy as np

from ..clock import UNITS, unit_for
from .cells import Kind
from .columns import Remarks, Sheet
from .dates import MICROSECONDS, as_iso, past_midnight, read_clock, read_dates
from .headings import time_unit
from .labels import as_texts, members
from .numbers import NumberReader
from .options import ReadOptions
from .roles import Roles


def read_times(
    sheet: Sheet,
    roles: Roles,
    options: ReadOptions,
    numbers: NumberReader,
    remarks: Remarks,
) -> tuple[np.ndarray, str, str | None]:
    """Each row's time, their unit, and what time zero is if they were dates."""
    groups = members(roles.series)
    if options.dt is not None:
        t = np.empty(len(sheet.lines))
        for rows in groups:
            t[rows] = options.dt * np.arange(len(rows))
        return t, options.time_unit or "", None
    column = roles.time[0]
    kind = column.kind
    if kind == Kind.EMPTY:
        raise ValueError(f"{column} is empty. Choose another with --time.")
    if kind == Kind.NUMBER and (
        options.date_format is None or isinstance(column.cells, np.ndarray)
    ):
        t, unit = numbers(column), time_unit(column)
        if unit and options.time_unit not in (None, unit):
            raise ValueError(
                f"--time-unit converts only dates and clock times; {column} is in {unit}."
            )
        if _are_packed_dates(t):
            raise ValueError(
                f"{column} seems to hold dates such as {np.nanmin(t):.0f}. Give --date-format "
                "'%Y%m%d', or if they are plain numbers, subtract the first from them."
            )
        return t, options.time_unit or unit, None

    durations = kind == Kind.CLOCK and isinstance(column.cells, np.ndarray)
    if len(roles.time) == 2 and "%H" in (options.date_format or "").replace("%I", "%H"):
        joined = [f"{a} {b}".strip() for a, b in zip(*(c.cells for c in roles.time), strict=True)]
        t = read_dates(dataclasses.replace(column, cells=joined), sheet.lines, options.date_format)
    elif kind == Kind.CLOCK and (options.date_format is None or durations):
        t = read_clock(column, sheet.lines, remarks)
    else:
        t = read_dates(column, sheet.lines, options.date_format)
        if len(roles.time) == 2:
            t = t + read_clock(roles.time[1], sheet.lines, remarks)

    steps = []
    for rows in groups:
        rows = rows[~np.isnan(t[rows])]
        if kind == Kind.CLOCK and not durations and len(rows):
            unwrapped = past_midnight(t[rows])
            if (unwrapped != t[rows]).any():
                remarks.notes.append("The clock passes midnight; a day was added from there on.")
            t[rows] = unwrapped
        steps.extend(np.diff(np.unique(t[rows])) / MICROSECONDS)
    if np.isnan(t).all():
        raise ValueError(f"no row has a complete time in {column}. Choose another with --time.")
    unit = options.time_unit or unit_for(steps)
    first = int(np.nanargmin(t))
    timed_only = kind == Kind.CLOCK or not re.search("%[YyFDxc]", options.date_format or "%Y")
    origin = as_texts(column)[first] if timed_only else as_iso(t[first])
    return (t - t[first]) / (MICROSECONDS * UNITS[unit]), unit, origin


def _are_packed_dates(t: np.ndarray) -> bool:
    """Whether `t` holds dates like 20240131, whose differences jump at the end of a month."""
    t = t[~np.isnan(t)]
    year, month, day = t // 10000, t // 100 % 100, t % 100
    valid = (t % 1 == 0) & (year >= 1800) & (year <= 2200) & (month >= 1) & (month <= 12)
    return bool((valid & (day >= 1) & (day <= 31)).all() and len(np.unique(t // 100)) > 1)
