"""The short list of laws that `discover` returns."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class CommonName:
    """What a law is usually called, its usual form, and each usual parameter's value and error."""

    name: str
    formula: str
    parameters: tuple[tuple[str, float, float], ...]


@dataclasses.dataclass(frozen=True)
class Standing:
    """How a candidate did. `parameters` counts the estimated values, without the starts.

    The next four are as in `Finding`.
    """

    parameters: int
    score: float
    explained: float
    withheld: float
    blows_up: bool
    common_name: CommonName | None = None
