"""From text to cells, with the separator that the numbers show."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator

from ..cells import VALUES, is_missing, kind_of, spread
from ..columns import MAX_CELLS, Grid, check_size

# In order of preference when two read a file equally well. " " stands for any white space.
_SEPARATORS = ("\t", ";", ",", "|", " ")
_COMMENT = re.compile(r'\s*(?:#+|%+|//|```|"#(?= ))')
_EXCEL_HINT = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
_RULE = re.compile(r"[-=+|:\s]*[-=]{3}[-=+|:\s]*")
# A quoted name, or a word with the bracketed unit that follows it, or any other word.
_WORD = re.compile(r'"([^"]*)"|([^\W\d][^ \t]* [(\[][^)\]]*[)\]]|[^ \t]+)')
# A last line that no decoded text holds. It shows up a quotation that never closes, which would
# otherwise swallow the rest of the file in silence.
_END = "\x1a"


def split(text: str) -> Grid:
    """The rows of a CSV, TSV or whitespace table."""
    lines = text.split("\n")
    check_size(len(lines), MAX_CELLS // 2, "lines")
    declared = _EXCEL_HINT.fullmatch(lines[0])
    if declared:
        lines[0] = ""
    comments = {}
    for index, line in enumerate(lines):
        if line[:1].isdigit():
            continue
        marker = _COMMENT.match(line)
        if marker and not _starts_with_error_code(line):
            comments[index + 1] = line[marker.end() :]
            lines[index] = ""
        elif _RULE.fullmatch(line):
            lines[index] = ""

    separator = declared[1] if declared else _find_separator(lines)
    if separator != " ":
        check_size(text.count(separator), MAX_CELLS, "cells")
    rows, numbers, cells = [], [], 0
    for number, row in _rows(lines, separator):
        if any(row):
            rows.append(row)
            numbers.append(number)
            cells += len(row)
            check_size(cells, MAX_CELLS, "cells")
    comment = {number: _cells(line, separator) for number, line in comments.items()}
    return Grid(rows, numbers, comment, separator)


def _starts_with_error_code(line: str) -> bool:
    """Whether the line starts with a spreadsheet's #N/A or the like, which is no comment."""
    first = re.split(r"[\s,;|]", line.strip(), maxsplit=1)[0]
    return is_missing(first)


def _find_separator(lines: list[str]) -> str:
    """The separator that leaves the most digits in cells that are numbers or dates."""
    probe = spread([line for line in lines if line.strip()])

    def merit(separator: str) -> tuple[int, bool]:
        digits, widths = 0, set()
        for row in (_cells(line, separator) for line in probe):
            found = sum(sum(map(str.isdigit, cell)) for cell in row if kind_of(cell) in VALUES)
            # The spaces in "1,2,tank 3" belong to a cell.
            inside = separator == " " and any(
                re.search("[,;|]", cell) and kind_of(cell) not in VALUES for cell in row
            )
            if found and len(row) > 1 and not inside:
                digits += found
                widths.add(len(row))
        return digits, len(widths) == 1

    merits = {separator: merit(separator) for separator in _SEPARATORS}
    best = max(merits, key=merits.__getitem__)
    # So do those between tabs, unless the tabs only pad the columns into line.
    digits, regular = merits["\t"]
    if best == " " and regular and digits > merits[" "][0] / 2:
        return "\t"
    # A lone column may have spaces in its heading, so it is not split on them.
    alone = sum(kind_of(line.strip()) in VALUES and "," not in line for line in probe)
    return best if merits[best][0] and alone <= len(probe) / 2 else ","


def _cells(line: str, separator: str) -> list[str]:
    try:
        return next(_rows([line], separator))[1]
    except ValueError:
        return [line]


def _rows(lines: Iterable[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    if separator == " ":
        for number, line in enumerate(lines, 1):
            yield number, [inside or word for inside, word in _WORD.findall(line)]
        return
    fed = (line + "\n" for line in itertools.chain(lines, [_END]))
    reader = csv.reader(fed, delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for row in reader:
            if row == [_END]:
                return
            if row and _END in row[-1]:
                raise csv.Error("a quotation mark is never closed")
            yield number, [cell.strip() for cell in row]
            number = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {number}: {error}. Check the quotation marks there.") from None
