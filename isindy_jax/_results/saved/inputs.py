"""A run's inputs in a saved fit. A function is handed back by the caller."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ..._model.inputs import (
    AbstractInputs,
    ConstantInput,
    JoinedInputs,
    SampledInputs,
    TimeInput,
    as_inputs,
)
from .values import Damaged, Entry, differing, encode, probe_rows


def write_inputs(inputs: AbstractInputs, t: np.ndarray) -> dict[str, Any]:
    names = list(inputs.names)
    if isinstance(inputs, JoinedInputs):
        parts = [write_inputs(part, t) for part in inputs.parts]
        return {"kind": "joined", "names": names, "parts": parts}
    if isinstance(inputs, TimeInput):
        return {"kind": "time", "names": names}
    if isinstance(inputs, ConstantInput):
        return {"kind": "constant", "names": names, "value": encode(inputs.value)}
    if isinstance(inputs, SampledInputs):
        kind, times, values = "sampled", inputs.t, inputs.values
    else:
        times = t[probe_rows(len(t))]
        kind, values = "function", evaluate(inputs, times)
    return {"kind": kind, "names": names, "t": encode(times), "values": encode(values)}


def read_inputs(entry: Entry, run: int, given: Any) -> AbstractInputs:
    """The inputs of that run. `given` holds the functions, in any form that `fit` takes."""
    kind = entry.kind(("joined", "time", "constant", "sampled", "function"))
    names = entry.names("names")
    if kind == "joined":
        parts = tuple(read_inputs(part, run, given) for part in entry.entries("parts"))
        if not parts or sum((part.names for part in parts), ()) != names:
            raise Damaged("the names of its inputs disagree")
        return JoinedInputs(parts=parts, names=names)
    if kind == "time":
        if len(names) != 1:
            raise Damaged("time is more than one input")
        return TimeInput(names)
    if kind == "constant":
        value = entry.array("value", ())
        if len(names) != 1 or not np.isfinite(value):
            raise Damaged("a constant input is not one finite number")
        return ConstantInput(value=value, names=names)
    t = entry.numpy("t", (-1,))
    values = entry.numpy("values", (len(t), len(names)))
    if not len(t) or not np.all(np.diff(t) >= 0):
        raise Damaged("an input has no samples, or they are out of order")
    if kind == "sampled":
        return SampledInputs(t, values, names)

    function = _of_run(given, run)
    if isinstance(function, Mapping):
        function = _of_run(function.get(names[0]), run)
    if not callable(function):
        raise ValueError(
            f"its inputs {list(names)} were a function, and a saved fit holds no code. Hand it "
            "back in Python, as it was given to fit: ij.load(path, inputs=...)."
        )
    inputs = as_inputs(function, None, names)
    for index in differing(evaluate(inputs, t), values):
        raise ValueError(
            f"the function given for the input {names[index]!r} has other values than the one "
            "that was saved. Pass the one that was fitted; fit.simulate(inputs=...) takes others."
        )
    return inputs


def evaluate(inputs: AbstractInputs, t: np.ndarray) -> np.ndarray:
    return np.asarray(jax.vmap(inputs)(jax.device_put(t)))


def _of_run(given: Any, run: int) -> Any:
    if isinstance(given, list | tuple):
        return given[run] if run < len(given) else None
    return given
