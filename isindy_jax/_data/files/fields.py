"""Fields and their grid, from the named arrays of a NumPy or MATLAB file."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..grid import AXES
from .columns import some
from .formats import compression, matlab, npz
from .formats.variables import Node, Unreadable, Variable
from .reading import content_of, source_name

_OTHER_NAMES = {"t": ("t", "time", "times", "tt"), "x": ("x", "xx"), "y": ("y", "yy")}


class FieldFile(NamedTuple):
    """`axes` maps the name of each coordinate's array to its values, with time first."""

    axes: dict[str, np.ndarray]
    fields: dict[str, np.ndarray]
    notes: list[str]


def read_field_file(
    source: Any,
    time: str | None,
    space: Sequence[str],
    fields: Sequence[str],
    layout: Sequence[str],
) -> FieldFile:
    """The arguments name arrays, where the usual names will not do. `layout` orders their axes."""
    try:
        arrays, unread = _arrays(compression.unpacked(content_of(source)))
        return _chosen(arrays, unread, time, space, fields, layout)
    except ValueError as error:
        raise ValueError(f"{source_name(source)}: {error}") from None


def _arrays(data: bytes) -> tuple[dict[str, np.ndarray], list[str]]:
    """The file's arrays of numbers, and words on what cannot be read."""
    members = compression.zip_members(data)
    if matlab.SIGNATURE.match(data):
        nodes: Mapping[str, Node] = matlab.read(data)
    elif members is not None and all(name.endswith(".npy") for name in members):
        nodes = npz.read(data)
    else:
        raise ValueError("fields are read from an .npz or .mat file, and this is neither.")
    arrays, unread, waiting = {}, [], list(nodes.items())
    for name, node in waiting:
        if isinstance(node, Unreadable):
            unread.append(f"{name} ({node.what})")
        elif not isinstance(node, Variable):
            waiting += [(key if len(nodes) == 1 else f"{name}.{key}", x) for key, x in node.items()]
        elif node.values.dtype.kind == "c":
            unread.append(f"{name} (not real numbers)")
        elif node.values.dtype.kind in "biuf" and node.values.size > 1:
            arrays[name] = node.values.squeeze()
    return arrays, unread


def _chosen(
    arrays: dict[str, np.ndarray],
    unread: list[str],
    time: str | None,
    space: Sequence[str],
    fields: Sequence[str],
    layout: Sequence[str],
) -> FieldFile:
    listed = [f"{name} {values.shape}" for name, values in arrays.items()] + unread
    held = f"It holds {some(listed, 30) or 'no array'}."
    for name in (name for name in (time, *space, *fields) if name and name not in arrays):
        raise ValueError(f"there is no array of real numbers called {name!r}. {held}")

    def usual(axis: str) -> list[str]:
        names = (key for key in arrays if key.casefold() in _OTHER_NAMES[axis])
        return [key for key in names if key not in fields and arrays[key].ndim == 1][:1]

    coordinates = [*([time] if time else usual("t")), *(space or usual("x") + usual("y"))]
    if len(coordinates) < 2 or not (time or usual("t")):
        raise ValueError(f"name the vectors of coordinates, with --time and --space. {held}")
    names = list(fields) or [k for k, v in arrays.items() if v.ndim > 1 and k not in coordinates]
    meshes = [k for k in names if not fields and _is_mesh(arrays[k], map(arrays.get, coordinates))]
    names = [name for name in names if name not in meshes]
    if not names:
        raise ValueError(f"no array of real numbers has both time and space. {held}")
    own = AXES[: len(coordinates)]
    if layout and sorted(layout) != sorted(own):
        raise ValueError(f"--axes must list {', '.join(own)} in the order of a field's axes.")
    order = [list(layout or own).index(axis) for axis in own]
    found = {}
    for name in names:
        if (values := arrays[name]).ndim not in (len(own), len(own) + 1):
            raise ValueError(
                f"{name} does not have the axes {', '.join(own)}. Use --fields. {held}"
            )
        values = values.transpose(*order, *range(len(own), values.ndim))
        parts = [values] if values.ndim == len(own) else list(np.moveaxis(values, -1, 0))
        found |= {f"{name}{i if len(parts) > 1 else ''}": part for i, part in enumerate(parts)}

    notes = [f"Skipped what cannot be read: {some(unread)}."] * bool(unread)
    notes += [f"Skipped the meshes of coordinates {some(meshes)}."] * bool(meshes)
    lengths = [len(arrays[name]) for name in coordinates]
    if not layout and lengths[0] in lengths[1:]:
        notes.append(
            f"Time and space are equally long, and the axes are taken to be {', '.join(own)} in "
            "that order. If they are not, give --axes."
        )
    return FieldFile({name: arrays[name] for name in coordinates}, found, notes)


def _is_mesh(values: np.ndarray, coordinates: Iterable[Any]) -> bool:
    """Whether it only repeats one of the vectors along its other axes."""
    return any(
        length == len(vector) and (np.moveaxis(values, axis, -1) == vector).all()
        for vector in coordinates
        for axis, length in enumerate(values.shape)
    )
