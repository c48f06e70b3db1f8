"""What a discovered fit saves beyond its law: its standing, and its runners-up less their data."""

from typing import Any

import numpy as np

from ..candidates import CommonName, Standing
from .values import Damaged, Entry, encode

# What every candidate has in common with the first: in the fit, and in each of its runs.
_OF_THE_FIT, _OF_A_RUN = ("version", "time"), ("t", "y")
_SHARED = "shared"


def write_standing(standing: Standing | None) -> dict[str, Any] | None:
    if standing is None:
        return None
    common = standing.common_name
    return {
        "parameters": int(standing.parameters),
        **{key: encode(getattr(standing, key)) for key in ("score", "explained", "withheld")},
        "blows_up": bool(standing.blows_up),
        "common_name": common
        and {
            "name": common.name,
            "formula": common.formula,
            "parameters": [name for name, _, _ in common.parameters],
            "values": encode(np.array([value for _, value, _ in common.parameters])),
            "errors": encode(np.array([error for _, _, error in common.parameters])),
        },
    }


def read_standing(entry: Entry) -> Standing:
    common = None
    if entry.has("common_name"):
        named = entry.entry("common_name")
        names = named.names("parameters")
        columns = (named.numpy(key, (len(names),)).tolist() for key in ("values", "errors"))
        parameters = tuple(zip(names, *columns, strict=True))
        common = CommonName(named.get("name", str), named.get("formula", str), parameters)
    score, explained, withheld = (
        float(entry.numpy(key, ())) for key in ("score", "explained", "withheld")
    )
    count, blows_up = entry.get("parameters", int), entry.get("blows_up", bool)
    return Standing(count, score, explained, withheld, blows_up, common)


def without_data(content: dict[str, Any], first: dict[str, Any]) -> dict[str, Any]:
    """A runner-up's entries, less those that repeat the `first` fit's."""

    def inputs(own: Any, known: list[Any]) -> Any:
        if own in known:
            return {"kind": _SHARED, "names": own["names"]}
        if own is None or own["kind"] != "joined":
            return own
        return own | {"parts": [inputs(part, known) for part in own["parts"]]}

    runs = [
        {"states": run["states"], "inputs": inputs(run["inputs"], _signals(theirs["inputs"]))}
        for run, theirs in zip(content["runs"], first["runs"], strict=True)
    ]
    return {key: value for key, value in content.items() if key not in _OF_THE_FIT} | {"runs": runs}


def with_data(entry: Entry, first: Entry) -> Entry:
    """The inverse of `without_data`. `first` has been read, so it is sound."""

    def inputs(own: Entry, known: list[Any]) -> Any:
        if own.get("kind") == "joined":
            return own.content | {"parts": [inputs(part, known) for part in own.entries("parts")]}
        if own.get("kind") != _SHARED:
            return own.content
        for signal in known:
            if signal["names"] == own.get("names"):
                return signal
        raise Damaged("a candidate shares an input that the fit lacks")

    if len(entry.entries("runs")) != len(first.entries("runs")):
        raise Damaged("its candidates have other runs than it has")
    runs = []
    for run, theirs in zip(entry.entries("runs"), first.entries("runs"), strict=True):
        known = _signals(theirs.get("inputs"))
        signals = inputs(run.entry("inputs"), known) if run.has("inputs") else None
        runs.append(run.content | {key: theirs.get(key) for key in _OF_A_RUN} | {"inputs": signals})
    return Entry(entry.content | {key: first.get(key) for key in _OF_THE_FIT} | {"runs": runs})


def _signals(inputs: Any) -> list[Any]:
    """A run's saved inputs, and all their parts."""
    if inputs is None:
        return []
    parts = inputs["parts"] if inputs["kind"] == "joined" else ()
    return [inputs, *(signal for part in parts for signal in _signals(part))]
