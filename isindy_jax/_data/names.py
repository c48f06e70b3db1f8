"""Names of states and terms: making them, and finding the one a user meant."""

import collections
import difflib
import itertools
import re
from collections.abc import Collection, Iterator, Sequence
from typing import Any

# What a column that labels runs is usually called.
RUN_LABELS = {
    "run",
    "trial",
    "experiment",
    "replicate",
    "rep",
    "trajectory",
    "traj",
    "series",
    "batch",
}

# Enough to list a cubic library of three states in an error message.
_MAX_LISTED = 20


def channel_names(given: Any, found: tuple[str, ...] | None, n_channels: int) -> tuple[str, ...]:
    """The names the user gave, else those found in the data, else x0, x1, ..."""
    if given is None:
        return found or tuple(f"x{i}" for i in range(n_channels))
    names = (given,) if isinstance(given, str) else tuple(map(str, given))
    if len(names) != n_channels:
        raise ValueError(
            f"names has {len(names)} entries but y has {n_channels} columns: give one per column."
        )
    return names


def hidden_names(given: Any) -> tuple[str, ...]:
    """`fit`'s `hidden`, checked."""
    names = () if given is None else (given,) if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise ValueError(f"hidden must list names, such as ['y'], not {given!r}.")
    return tuple(names)


def state_names(channels: tuple[str, ...], order: int) -> tuple[str, ...]:
    """Each channel followed by its derivatives below `order`."""
    return tuple(name + "'" * derivative for name in channels for derivative in range(order))


def free_names(stem: str, taken: Collection[str]) -> Iterator[str]:
    """`k`, `k1`, `k2`, ..., without those that are taken."""
    names = (f"{stem}{number or ''}" for number in itertools.count())
    return (name for name in names if name not in taken)


def check_distinct(names: Sequence[str]) -> None:
    """Refuse names under which two states or inputs would print alike."""
    if any(not name.strip() for name in names):
        raise ValueError("A state or input has an empty name: name it, or pass names=.")
    name, count = collections.Counter(names).most_common(1)[0]
    if count > 1:
        raise ValueError(f"The name {name!r} is used for {count} states or inputs: rename one.")


def position(name: Any, known: Sequence[str], kind: str) -> int:
    """Where `name` is in `known`. An unknown name raises, with the nearest known one."""
    if name in known:
        return known.index(name)
    close = [other for other in known if _factors(other) == _factors(str(name))]
    close = close or difflib.get_close_matches(str(name), known, n=1)
    suggestion = f" Did you mean {close[0]!r}?" if close else ""
    listed = ", ".join(map(repr, known[:_MAX_LISTED])) + (", ..." * (len(known) > _MAX_LISTED))
    raise ValueError(f"There is no {kind} {name!r}.{suggestion} The {kind}s are {listed}.")


def _factors(term: str) -> list[str]:
    """A spelling under which `y*x**2` and `x^2 y` agree."""
    return sorted(re.split(r"[\s*]+", term.casefold().replace("**", "^").strip()))
