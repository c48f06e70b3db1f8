"""What a user can say about a file. Each field is an argument of `read` and a command-line flag."""

import dataclasses
import math
from collections.abc import Sequence

from ..clock import UNITS


@dataclasses.dataclass(frozen=True, kw_only=True)
class ReadOptions:
    time: str | int | None = None
    states: Sequence[str | int] | None = None
    inputs: Sequence[str | int] = ()
    run: str | int | None = None
    dt: float | None = None
    time_unit: str | None = None
    date_format: str | None = None
    decimal: str | None = None
    missing: Sequence[str | float] = ()
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.dt is not None and self.time is not None:
            raise ValueError("give either --time or --dt, not both.")
        if self.dt is not None and not (math.isfinite(self.dt) and self.dt > 0):
            raise ValueError(f"--dt must be a positive number, not {self.dt}.")
        if self.time_unit not in (None, *UNITS):
            raise ValueError(f"--time-unit must be one of {', '.join(UNITS)}.")
        if self.states is not None and not self.states:
            raise ValueError("--states names no column.")
