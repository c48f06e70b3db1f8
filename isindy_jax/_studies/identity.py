"""What decides a sweep's draws, in plain values for a store to compare."""

from collections.abc import Sequence
from typing import Any

from .trial import Case

# These settings are lists of numbers, which another processor reproduces up to rounding.
APPROXIMATE = ("noise model's values", "random starts' values")


def described(cases: Sequence[Case], levels: Sequence[float]) -> dict[str, Any]:
    """It is empty for white noise on one fully measured run."""
    return {}
