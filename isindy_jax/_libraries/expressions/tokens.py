"""Text cut into numbers, names and signs, and errors that point at a place in it."""

import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

# Room for a law of several hundred terms, and read in a moment.
LONGEST_TEXT = 20_000
# The characters shown on each side of an error, so that it fits a terminal's line.
_CONTEXT = 36

_NUMBER = re.compile(r"([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_QUOTED = re.compile(r"`((?:[^`]|``)*+)`('*)")
_SKIPPED = re.compile(r"[^\S\n]+|#[^\n]*")
_SIGNS = {
    **{sign: sign for sign in "+-*/^(),=;\n"},
    "**": "^",
    "\N{MINUS SIGN}": "-",
    "\N{MULTIPLICATION SIGN}": "*",
    "\N{MIDDLE DOT}": "*",
}


class Token(NamedTuple):
    """`kind` is "number", "name", "quoted" (a name in backticks), "end", or the sign itself."""

    kind: str
    text: str
    place: int


def tokens_of(text: str) -> list[Token]:
    """Ending with one of kind "end"."""
    if not isinstance(text, str):
        raise ValueError(f"Expected text, such as 'x/(K + x)', not {type(text).__name__}.")
    if len(text) > LONGEST_TEXT:
        raise ValueError(f"The text has {len(text)} characters, and the most is {LONGEST_TEXT}.")
    return [*_scan(text), Token("end", "", len(text))]


def is_plain(name: str) -> bool:
    """Whether `name` is read as one name without backticks."""
    return name[:1].isidentifier() and _end_of_name(name, 0) == len(name)


def error_at(text: str, place: int, message: str) -> ValueError:
    """`message`, then the line of `text` with a caret under `place`."""
    before, after = text[:place].rpartition("\n")[2], text[place:].partition("\n")[0]
    before = before if len(before) <= _CONTEXT else "..." + before[-_CONTEXT:]
    after = after if len(after) <= _CONTEXT else after[:_CONTEXT] + "..."
    line = "".join(c if c.isprintable() else " " if c.isspace() else "?" for c in before + after)
    return ValueError(f"{message}\n    {line}\n    {' ' * sum(map(_width, before))}^")


def shown(name: str) -> str:
    """A name or a term, short and printable enough for a message."""
    return repr(name if len(name) <= 2 * _CONTEXT else name[: 2 * _CONTEXT] + "...")


def _width(character: str) -> int:
    if unicodedata.combining(character):
        return 0
    return 2 if character.isprintable() and unicodedata.east_asian_width(character) in "WF" else 1


def _scan(text: str) -> Iterator[Token]:
    place = 0
    while place < len(text):
        if match := _SKIPPED.match(text, place):
            end = match.end()
        elif match := _NUMBER.match(text, place):
            end = match.end()
            yield Token("number", match[0], place)
        elif match := _QUOTED.match(text, place):
            end = match.end()
            yield Token("quoted", match[1].replace("``", "`") + match[2], place)
        elif text[place].isidentifier():
            end = _end_of_name(text, place)
            yield Token("name", text[place:end], place)
        elif (sign := "**" if text.startswith("**", place) else text[place]) in _SIGNS:
            end = place + len(sign)
            yield Token(_SIGNS[sign], sign, place)
        elif sign == "`":
            raise error_at(text, place, "This backtick is never closed.")
        else:
            hint = "If it is part of a name, put the name in backticks: `flow [l/s]`."
            raise error_at(text, place, f"{sign!r} has no meaning here. {hint}")
        place = end


def _end_of_name(text: str, start: int) -> int:
    end = start + 1
    # A dot belongs to a name if more of the name follows it.
    while character := text[end : end + 2].removeprefix(".")[:1]:
        if character in _SIGNS or not ("_" + character).isidentifier():
            break
        end += 1
    while text.startswith("'", end):
        end += 1
    return end
