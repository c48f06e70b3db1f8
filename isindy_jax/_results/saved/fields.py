"""The entries of a saved fit of fields."""

import base64
import math
import os
from typing import Any

import numpy as np

from ..._base.arrays import to_device
from ..._data.grid import Grid, check_grid, read_axes
from ..._libraries import Polynomial
from ..._libraries.derivatives import Derivatives
from ..._methods.fields import Equation, FieldEstimate
from ..._model.pde import SparsePDE
from .document import FIELD_FIT, write_document
from .values import Damaged, Entry, encode

# Each part of an `Equation`: its key, its axes after that of the fields, and its type.
_PARTS = {
    "coefficients": ("coefficients", "t", float),
    "errors": ("standard_errors", "t", float),
    "others": ("alternatives", "mt", float),
    "scores": ("alternative_scores", "m", float),
    "rivals": ("rivals", "m", bool),
    "explained": ("explained", "", float),
    "unexplained": ("unexplained", "", float),
    "excess": ("excess", "", float),
    "strain": ("strain", "", float),
    "converged": ("converged", "", bool),
}


def save_fields(
    model: SparsePDE, estimate: FieldEstimate, grid: Grid, path: str | os.PathLike[str]
) -> None:
    library = model.library
    content = {
        # For people and other programs: loading rebuilds these two from the library.
        "equations": model.equations(4),
        "terms": list(model.terms),
        "fields": list(model.names),
        "library": {"degree": library.degree, "bias": library.bias, "order": library.order},
        **{key: encode(getattr(estimate.equations, name)) for name, (key, *_) in _PARTS.items()},
        "noise_std": encode(estimate.noise_std),
        "status": encode(estimate.status),
        "t": encode(grid.axes[0]),
        "space": [encode(axis) for axis in grid.axes[1:]],
        "field_axis": not grid.bare,
        # As digits, millions of values would take minutes and twice the room.
        "values": base64.b64encode(np.ascontiguousarray(grid.values, "<f8").data).decode(),
    }
    write_document(path, FIELD_FIT, content)


def read_fields(entry: Entry) -> tuple[Derivatives, FieldEstimate, Grid, tuple[str, ...]]:
    names, settings = entry.names("fields"), entry.entry("library")
    try:
        axes = read_axes(entry.numpy("t"), [np.array(a, float) for a in entry.get("space", list)])
        monomials = Polynomial(settings.get("degree", int), settings.get("bias", bool))
        library = Derivatives.of(monomials, settings.get("order", int), len(names), len(axes) - 1)
        check_grid(shape := tuple(map(len, axes)), names, library)
        values = np.frombuffer(base64.b64decode(entry.get("values", str), validate=True), "<f8")
    except (ValueError, TypeError, IndexError) as error:
        raise Damaged(f"its grid or library is invalid ({str(error).rstrip('.')})") from None
    bare = not entry.get("field_axis", bool)
    if values.size != len(names) * math.prod(shape) or (bare and len(names) > 1):
        raise Damaged("its values do not fill its grid")
    models = entry.numpy("alternative_scores", (len(names), -1)).shape[1]
    sizes = {"t": len(library.bases), "m": models}
    parts: dict[str, Any] = {
        name: entry.array(key, (len(names), *(sizes[axis] for axis in axes_of)), kind)
        for name, (key, axes_of, kind) in _PARTS.items()
    }
    noise, status = entry.array("noise_std", (len(names),)), entry.array("status", (), np.int32)
    grid = Grid(tuple(map(to_device, axes)), to_device(values.reshape(-1, *shape)), bare)
    return library, FieldEstimate(Equation(**parts), noise, status), grid, names
