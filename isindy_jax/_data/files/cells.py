"""Telling what a cell holds from its looks: a number, a date, a unit, a gap or text."""

import enum
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..clock import UNIT_NAMES

_MISSING = {
    *("", "-", "--", "---", "–", "—", ".", "..", "?", "\\n"),
    *("na", "n/a", "n.a.", "<na>", "nan", "-nan", "+nan", "nat", "nd", "n.d.", "n/d"),
    *("null", "none", "nil", "missing"),
    *("#n/a", "#na", "#nv", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!"),
}

_ABBREVIATIONS = {short for shorts in UNIT_NAMES.values() for short in shorts}
_ALSO_WORDS = {"sec", "secs", "hr", "hrs", "yr", "yrs"}
# A word may name a column of times on its own. A symbol, such as "h" or "min", may not.
TIME_UNIT_WORDS = {*UNIT_NAMES, *(name[:-1] for name in UNIT_NAMES), *_ALSO_WORDS}
TIME_UNIT_SYMBOLS = _ABBREVIATIONS - _ALSO_WORDS

_SIMPLE_UNIT = (
    r"(?:[pnuµμmcdhkMG]?(?:m|g|s|l|L|M|A|V|W|N|J|K|C|F|T|Hz|Pa|mol|bar|rad|Ω|[oO]hm|eV)"
    r"|°[CF]?|℃|%|deg(?:rees?|[CF])?|radians?|met(?:er|re)s?|volts?|rpm|pp[mb]|psi|atm|dB|in|ft"
    r"|a\.?u\.?|OD|CFU|cells|counts?|units?|thousands|millions"
    rf"|{'|'.join(sorted(TIME_UNIT_WORDS | TIME_UNIT_SYMBOLS))})(?:\^?-?\d|[²³]|⁻[¹²³])?"
)
_UNIT = rf"(?:1/)?{_SIMPLE_UNIT}(?:[/*·. ]{_SIMPLE_UNIT}){{0,4}}"
_DATE_PATTERN = r"(?i:[ymdhs]{1,4}(?:[-/.: ][ymdhs]{2,4}){1,5})"
UNIT = re.compile(f"{_UNIT}|{_DATE_PATTERN}")
BRACKETED = re.compile(r"(.*?)\s*[(\[（［]([^()\[\]]*)[)\]）］]", re.DOTALL)

# Wider than what is accepted, so that "<0.1" or "12 mg" is reported, not skipped as text.
_NUMBER = re.compile(
    r"[(<>~≈$€£]?[-+−–－]?(?:(?:\d+(?:[ '’\u00a0\u202f]\d{3})*(?:[.,．]\d+)*\.?|[.,]\d+)"
    rf"(?:[eEdD][-+−]?\d+)?|(?i:inf|infinity)|∞)(?:[-)]| ?(?:[$€£]|{_UNIT}))?"
)
_CLOCK = r"\d+:\d\d(?::\d\d)?(?:[.,]\d+)?(?: ?[AaPp][Mm])?"
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[A-Za-z]{0,6}"
_DATE = (
    r"\d{1,4}(?P<mark>[-/.])\d\d?(?P=mark)\d{1,4}|\d{4}[-/]\d\d"
    rf"|(?:\d\d?[- ])?{_MONTH}[- ]\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}}"
)
CLOCK = re.compile(_CLOCK)
DATE = re.compile(
    rf"(?P<date>{_DATE})(?:(?:T|,? +)(?P<clock>{_CLOCK}) ?(?P<zone>Z|UTC|[-+][\d:]+)?)?"
)

# Enough cells to tell a column's kind, however long it is.
_PROBE_CELLS = 200
_MOST_TREATMENTS = 6


class Kind(enum.Enum):
    EMPTY = "empty"
    TEXT = "text"
    NUMBER = "numbers"
    DATE = "dates"
    CLOCK = "clock times"


VALUES = (Kind.NUMBER, Kind.DATE, Kind.CLOCK)


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def kind_of(cell: str) -> Kind:
    if is_missing(cell):
        return Kind.EMPTY
    if DATE.fullmatch(cell):
        return Kind.DATE
    if _NUMBER.fullmatch(cell):
        return Kind.NUMBER
    return Kind.CLOCK if CLOCK.fullmatch(cell) else Kind.TEXT


def has_unit(number: str) -> bool:
    return number[-1].isalpha() and any(map(str.isdigit, number))


def column_kind(cells: Sequence[str] | np.ndarray) -> Kind:
    """The commonest kind of value, unless most of the cells that hold anything are text."""
    if isinstance(cells, np.ndarray):
        if cells.dtype.kind in "mM":
            return Kind.DATE if cells.dtype.kind == "M" else Kind.CLOCK
        return Kind.EMPTY if np.isnan(cells).all() else Kind.NUMBER
    filled = [cell for cell in spread(cells) if not is_missing(cell)]
    if len(filled) < len(cells) and len(filled) < _PROBE_CELLS / 2:
        filled = spread([cell for cell in cells if not is_missing(cell)])
    kinds = [kind_of(cell) for cell in filled]
    if not kinds:
        return Kind.EMPTY
    # A few amounts with their units, as in "10 mg" and "20 mg", name treatments.
    few = len(set(filled)) <= min(_MOST_TREATMENTS, len(filled) / 4)
    if few and set(kinds) == {Kind.NUMBER} and all(map(has_unit, filled)):
        return Kind.TEXT
    return Kind.TEXT if kinds.count(Kind.TEXT) > len(kinds) / 2 else max(VALUES, key=kinds.count)


def spread(items: Sequence | np.ndarray) -> Any:
    """A few hundred of `items` at most, from all along them."""
    return items[:: max(1, len(items) // _PROBE_CELLS)]
