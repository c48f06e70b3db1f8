"""What a user can say about a file, as arguments of `read` or as command-line flags."""

import dataclasses
import math
import re
import shlex
from collections.abc import Sequence

from ..clock import UNITS

# What a shell passes on without quotes.
_PLAIN = re.compile(r"[\w,.=+-]+")


@dataclasses.dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Each field but the last is an argument of `read`, and a flag.

    Attributes:
        where: Pairs of a column and a value, or texts of the form "column=value".
        for_frame: Whether the table is for `read`. Its caller can still make an input of any
            column, and is given advice as arguments.
    """

    time: str | int | None = None
    states: Sequence[str | int] | None = None
    inputs: Sequence[str | int] = ()
    run: Sequence[str | int] = ()
    long: Sequence[str | int] = ()
    where: Sequence[tuple[str | int, str] | str] = ()
    dt: float | None = None
    time_unit: str | None = None
    date_format: str | None = None
    decimal: str | None = None
    missing: Sequence[str | float] = ()
    encoding: str | None = None
    sheet: str | None = None
    for_frame: bool = False

    def __post_init__(self) -> None:
        if self.dt is not None and self.time is not None:
            raise ValueError("give either --time or --dt, not both.")
        if self.dt is not None and not (math.isfinite(self.dt) and self.dt > 0):
            raise ValueError(f"--dt must be a positive number, not {self.dt}.")
        if self.time_unit not in (None, *UNITS):
            raise ValueError(f"--time-unit must be one of {', '.join(UNITS)}.")
        if self.states is not None and not self.states:
            raise ValueError("--states names no column.")

    def spell(self, **settings: Sequence[str] | dict[str, str] | float) -> str:
        """Options as this user would type them. Those that name nothing are left out."""
        given = {name: value for name, value in settings.items() if value}
        if self.for_frame:
            return ", ".join(f"{name}={_argument(value)!r}" for name, value in given.items())
        return " ".join(
            f"--{name} {text if _PLAIN.fullmatch(text) else shlex.quote(text)}"
            for name, value in given.items()
            for text in _flag_values(value)
        )


def _argument(value: Sequence[str] | dict[str, str] | float) -> object:
    return value[0] if isinstance(value, Sequence) and len(value) == 1 else value


def _flag_values(value: Sequence[str] | dict[str, str] | float) -> list[str]:
    if isinstance(value, dict):
        return [f"{column}={label}" for column, label in value.items()]
    if isinstance(value, Sequence):
        return [",".join(f'"{name}"' if "," in name else name for name in value)]
    return [f"{value:.12g}"]
