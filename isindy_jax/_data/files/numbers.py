"""Reading a column of numbers, with a decimal point or a decimal comma."""

import functools
import re
from collections.abc import Sequence

import numpy as np

from .cells import is_missing, spread
from .columns import Column, Sheet, quoted

_TYPOGRAPHY = str.maketrans("−–－．\u00a0\u202f’dD", "---.  'ee")
_OTHER = {".": ",", ",": "."}
_STYLES = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][-+]?\d+)?"
    )
    for mark, other in _OTHER.items()
}
_INFINITE = re.compile(r"[-+]?(?:inf|infinity|∞)", re.IGNORECASE)


class NumberReader:
    """Reads the columns of `sheet`. The `whole` file gives evidence about the decimal mark."""

    def __init__(self, sheet: Sheet, whole: Sheet, decimal: str | None) -> None:
        if decimal not in (None, *_STYLES):
            raise ValueError(f"--decimal must be '.' or ',', not {decimal!r}.")
        self._sheet = sheet
        self._whole = whole
        self._decimal = decimal
        self._read: dict[Column, np.ndarray] = {}

    def __call__(self, column: Column) -> np.ndarray:
        """The column's values, NaN where missing."""
        if column not in self._read:
            cells = column.cells
            values = cells if isinstance(cells, np.ndarray) else self._parse(column, cells)
            for row in np.flatnonzero(np.isinf(values))[:1]:
                raise ValueError(
                    f"line {self._sheet.lines[row]}, {column}: the value is infinite. "
                    "Correct it, or write NA for a missing value."
                )
            self._read[column] = values
        return self._read[column]

    def _parse(self, column: Column, cells: Sequence[str]) -> np.ndarray:
        mark = self._decimal or self._find_mark(column, cells)
        # Python reads 1_000 as a number, but in a table it is a label.
        if mark == "." and "_" not in "".join(cells):
            try:
                return np.array([cell or "nan" for cell in cells], dtype=float)
            except ValueError:
                pass
        plain = str.maketrans(mark, ".", _OTHER[mark] + " '")
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            text = cell if cell.isascii() and "d" not in cell.lower() else _plain(cell)
            if _STYLES[mark].fullmatch(text):
                values[row] = float(text.translate(plain))
            elif _INFINITE.fullmatch(text):
                values[row] = np.inf
            elif not is_missing(cell):
                reason = ""
                if _STYLES[_OTHER[mark]].fullmatch(text):
                    reason = f" with {mark!r} as the decimal mark"
                raise ValueError(
                    f"line {self._sheet.lines[row]}, {column}: {quoted(cell)} is not a number"
                    f"{reason}. Correct it, or if it stands for no reading, declare it with "
                    "--missing. If the column is not needed, leave it out of --states."
                )
        return values

    def _find_mark(self, column: Column, cells: Sequence[str]) -> str:
        """The decimal mark. A cell such as 1,234 fits both, so other cells have to decide."""
        for cell in cells:
            if ("." in cell or "," in cell) and len(marks := _marks(cell)) == 1:
                return marks[0]
        elsewhere = self._sheet_marks
        for row, cell in enumerate(cells):
            if not (("." in cell or "," in cell) and _marks(cell)):
                continue
            if "," in cell:
                if elsewhere == {","} or (elsewhere == {"."} and self._sheet.separator != ";"):
                    return next(iter(elsewhere))
            elif "," not in elsewhere:
                # Where semicolons part the cells, 987 beside 1.234 suggests thousands.
                european = self._sheet.separator == ";" and not elsewhere
                if not (european and any(re.fullmatch(r"-?\d{3}", other) for other in cells)):
                    return "."
            raise ValueError(
                f"line {self._sheet.lines[row]}, {column}: {quoted(cell)} could have a decimal "
                "mark or a thousands separator. Give the decimal mark with --decimal."
            )
        return "."

    @functools.cached_property
    def _sheet_marks(self) -> set[str]:
        texts = (c.cells for c in self._whole.columns if not isinstance(c.cells, np.ndarray))
        found = (_marks(cell) for cells in texts for cell in spread(cells))
        return {marks[0] for marks in found if len(marks) == 1}


def _plain(cell: str) -> str:
    """The cell with typographic signs, and Fortran's exponent letter, as Python spells them."""
    return cell.translate(_TYPOGRAPHY)


def _marks(cell: str) -> list[str]:
    """The decimal marks with which `cell` is a number."""
    return [mark for mark, style in _STYLES.items() if style.fullmatch(_plain(cell))]
