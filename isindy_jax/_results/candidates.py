"""The short list of laws that `discover` returns, and its table."""

import dataclasses
import html
import math
import textwrap
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar, final, overload

import equinox as eqx

from .._base.terminal import printable
from .estimates import NOT_DETERMINED, aligned, with_error
from .printout import percent

if TYPE_CHECKING:
    import pandas as pd

# Why a search ended before it was complete, by the value of `Shortlist.stopped`.
STOPS = {"": "", "budget": "ran out of time", "interrupted": "was interrupted"}

_WIDTH = 80
_INDENT = " " * 5
_HEADINGS = ("#", "Odds", "Parameters", "Explains", "Withheld error", "Common name")
_KEYS = "equations", "common_name", "parameters", "odds", "explained", "withheld_error", "blows_up"
# More usual parameters than this, which only values by run make, would bury the warnings.
_MOST_SHOWN = 12


class _ComparedAsText:
    """A static field of a pytree must equal itself, which NaN does not."""

    def _key(self) -> str:
        def plain(value: Any) -> Any:
            if isinstance(value, tuple):
                return tuple(map(plain, value))
            return value if value is None or isinstance(value, str) else float(value)

        record: Any = self
        return repr(plain(dataclasses.astuple(record)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ComparedAsText) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


@final
@dataclasses.dataclass(frozen=True, eq=False)
class CommonName(_ComparedAsText):
    """What a law is usually called, its usual form, and each usual parameter's value and error."""

    name: str
    formula: str
    parameters: tuple[tuple[str, float, float], ...]


@final
@dataclasses.dataclass(frozen=True, eq=False)
class Standing(_ComparedAsText):
    """How a candidate did. `parameters` counts the estimated values, without the starts.

    The next four are as in `Finding`.
    """

    parameters: int
    score: float
    explained: float
    withheld: float
    blows_up: bool
    common_name: CommonName | None = None


@final
class Shortlist(eqx.Module):
    """What the best fit keeps of its search: the other fits, and how the search went."""

    runners_up: tuple[Any, ...]
    tried: int = eqx.field(static=True)
    stopped: str = eqx.field(static=True)

    def map(self, function: Callable[[Any], Any]) -> "Shortlist":
        """With `function` applied to each runner-up."""
        return Shortlist(tuple(map(function, self.runners_up)), self.tried, self.stopped)


# `Fit`, whose module imports this one.
_Fit = TypeVar("_Fit")


@final
class Candidates(Sequence[_Fit]):
    """Fits of the same data, best first. A slice keeps their numbers and their odds.

    Attributes:
        tried: How many laws the search fitted.
        stopped: `"budget"` or `"interrupted"` if it ended early, and otherwise empty.
    """

    def __init__(
        self, fits: Sequence[Any], tried: int = 0, stopped: str = "", places: range | None = None
    ) -> None:
        self._fits, self.tried, self.stopped = tuple(fits), tried, stopped
        self.places = range(len(fits)) if places is None else places

    def __len__(self) -> int:
        return len(self.places)

    @overload
    def __getitem__(self, index: int) -> _Fit: ...
    @overload
    def __getitem__(self, index: slice) -> "Candidates[_Fit]": ...
    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return Candidates(self._fits, self.tried, self.stopped, self.places[index])
        if not -len(self) <= index < len(self):
            raise IndexError(f"There is no candidate {index}: the list holds {len(self)}.")
        return self._fits[self.places[index]]

    def to_frame(self) -> "pd.DataFrame":
        """The table as a DataFrame. `odds` are those of each law to the first."""
        import pandas as pd

        rows = [row | {"equations": "; ".join(row["equations"])} for row in self.records()]
        return pd.DataFrame(rows, pd.Index(self.places, name="candidate"), pd.Index(_KEYS))

    def records(self) -> list[dict[str, Any]]:
        """The table's rows, in plain values."""
        rows = [
            (
                text,
                _name(s) or None,
                s.parameters,
                _ratio(lead),
                s.explained,
                s.withheld,
                s.blows_up,
            )
            for _, s, lead, text in self._entries()
        ]
        return [dict(zip(_KEYS, row, strict=True)) for row in rows]

    def __repr__(self) -> str:
        if self._fits[0].standing is None:
            lines = [line for place in self.places for line in self._fits[place].equations()]
            return "\n".join([*lines, *self._notes()])
        rows = self._rows()
        heading, *lines = aligned([list(_HEADINGS), *(cells for cells, _ in rows)], gap=2)
        table, names_at = [heading], " " * heading.index(_HEADINGS[-1])
        for line, (_, equations) in zip(lines, rows, strict=True):
            table += textwrap.wrap(line, _WIDTH, subsequent_indent=names_at)
            table += [part for equation in equations for part in _wrapped(equation)]
        return "\n".join([*table, "", *(textwrap.fill(note, _WIDTH) for note in self._notes())])

    def _repr_html_(self) -> str | None:
        if self._fits[0].standing is None:
            return None

        def row(tag: str, cells: Sequence[str], law: str) -> str:
            first, *others = map(html.escape, cells)
            opening = f'<{tag} style="text-align: left">'
            return f"<tr>{''.join(f'{opening}{c}</{tag}>' for c in (first, law, *others))}</tr>"

        # MathJax leaves what is inside <code> alone.
        body = [
            row("td", cells, "<br>".join(f"<code>{html.escape(e)}</code>" for e in equations))
            for cells, equations in self._rows()
        ]
        return (
            f"<table><thead>{row('th', _HEADINGS, 'Equations')}</thead>"
            f"<tbody>{''.join(body)}</tbody></table><p>{html.escape(' '.join(self._notes()))}</p>"
        )

    def leads(self) -> list[float]:
        """By how much each one's score is lower than that of the search's first."""
        scores = [fit.standing.score if fit.standing else 0.0 for fit in self._fits]
        return [scores[0] - scores[place] for place in self.places]

    def _entries(self) -> list[tuple[int, Standing, float, list[str]]]:
        """Each candidate's number, standing, lead in score over the first, and equations."""
        if self._fits[0].standing is None:
            raise ValueError("Only a fit from ij.discover has a table of candidates.")
        rows = zip(self.places, self.leads(), strict=True)
        return [(i, self._fits[i].standing, lead, self._fits[i].equations()) for i, lead in rows]

    def _rows(self) -> list[tuple[list[str], list[str]]]:
        rows = []
        for place, standing, lead, equations in self._entries():
            label = ", ".join(filter(None, [_name(standing), "BLOWS UP" * bool(standing.blows_up)]))
            cells = [str(place), odds(lead) if place else "1", str(standing.parameters)]
            cells += [percent(standing.explained), _withheld(standing.withheld), printable(label)]
            # The others only name a derivative.
            rows.append((cells, [equations[row] for row in self._fits[place].problem.dynamic]))
        return rows

    def _notes(self) -> list[str]:
        if self._fits[0].standing is None:
            return ["This fit is its own only candidate: ij.discover compares kinds of law."]
        notes = [f"The best of {self.tried} laws fitted. " * (self.tried > 1)]
        notes[0] += (
            "The withheld error is the RMS error on the last quarter after a fit to the rest, "
            "as a share of the data's standard deviation."
        )
        if any(self._fits[place].standing.blows_up for place in self.places):
            notes.append("A law that BLOWS UP diverges just beyond the record.")
        if self.stopped:
            notes.append(f"The search {STOPS[self.stopped]}, so a better law may have been missed.")
        return notes


def odds(lead: float) -> str:
    """The odds on a law whose score is lower than another's by `lead`, such as `1:12`."""
    if math.isnan(lead):
        return "unknown"
    times = _times(lead)
    return f"{times}:1" if lead > 0 else f"1:{times}"


def standing_lines(standing: Standing | None, shortlist: Shortlist | None) -> list[str]:
    """What a discovered fit prints first: its common name, and how close the runner-up is."""
    if standing is None:
        return []
    lines = []
    if (common := standing.common_name) is not None:
        first, *rest = _filled([f"Common name: {common.name}", common.formula], ", ", _WIDTH)
        entries = [
            f"{name} {NOT_DETERMINED}" if math.isinf(error) else f"{name} = {with_error(x, error)}"
            for name, x, error in common.parameters[:_MOST_SHOWN]
        ]
        if len(common.parameters) > _MOST_SHOWN:
            entries.append(f"and {len(common.parameters) - _MOST_SHOWN} more")
        lines = [first, *(f"  {line}" for line in (*rest, *_filled(entries, ", ", _WIDTH - 2)))]
    if shortlist is not None and shortlist.runners_up:
        second = shortlist.runners_up[0].standing
        who = f"The runner-up, {_name(second)}," if _name(second) else "The runner-up"
        lead = standing.score - second.score
        how = f"is {_times(lead)} times {'more' if lead > 0 else 'less'} likely"
        how = "is as likely" if _times(lead) == "1" else how
        lines.append(f"{who} {how}{', but blows up' * bool(second.blows_up)}: see fit.candidates")
    return [printable(line) for line in lines]


def _name(standing: Standing) -> str:
    return standing.common_name.name if standing.common_name else ""


def _ratio(lead: float) -> float:
    try:
        return math.exp(lead / 2)
    except OverflowError:
        return math.inf


def _times(lead: float) -> str:
    """The larger side of the odds, which may be beyond the range of a float."""
    decades = abs(lead) / 2 / math.log(10)
    if not decades < 4:
        return f"1e{decades:.0f}" if math.isfinite(decades) else "inf"
    return f"{float(f'{10**decades:.2g}'):g}"


def _withheld(error: float) -> str:
    if math.isnan(error):
        return "too few data"
    return "diverges" if math.isinf(error) else f"{float(f'{100 * error:.2g}'):g}%"


def _wrapped(equation: str) -> list[str]:
    """Indented lines, broken before a sign that is outside all brackets."""
    addends, depth = [""], 0
    for word in equation.split(" "):
        if word in ("+", "-") and depth <= 0:
            addends.append("")
        addends[-1] += " " * bool(addends[-1]) + word
        depth += word.count("(") - word.count(")")
    first, *others = _filled(addends, " ", _WIDTH - 2 * len(_INDENT))
    return [_INDENT + first, *(2 * _INDENT + line for line in others)]


def _filled(pieces: list[str], separator: str, width: int) -> list[str]:
    """Lines of whole pieces."""
    lines = pieces[:1]
    for piece in pieces[1:]:
        if len(lines[-1] + separator + piece) < width:
            lines[-1] += separator + piece
        else:
            lines[-1] += separator.rstrip()
            lines.append(piece)
    return lines
