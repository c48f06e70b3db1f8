"""Fields on a regular grid: from a user's arguments to a checked `Grid`."""

from collections.abc import Mapping
from typing import Any, final

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._base.arrays import as_floats, is_concrete, namespace, to_device
from .._libraries.derivatives import SPACE, Derivatives
from .._steps.bumps import least_samples
from .names import check_distinct

AXES = ("t", *SPACE)

# A coordinate may be this share of a step off its place, as when it was written with few digits.
_OFF_GRID = 0.02

_USUAL_NAMES = ("u", "v", "w")


@final
class Grid(eqx.Module):
    """
    Attributes:
        axes: The times, and then the positions along each axis of space.
        bare: Whether the user's one field came without an axis of fields.
    """

    axes: tuple[Float[Array, "..."], ...]
    values: Float[Array, "..."]
    bare: bool = eqx.field(static=True)

    @property
    def steps(self) -> Any:
        return steps_of(self.axes)

    def as_given(self, values: Any, axis: int) -> Any:
        """With its `axis` of fields last, or without one."""
        values = namespace(values).moveaxis(namespace(values).asarray(values), axis, -1)
        return values[..., 0] if self.bare else values


def steps_of(axes: Any) -> Any:
    """Each axis' step. It is NaN if the axis is not even."""
    xp, steps = namespace(axes), []
    for axis in map(xp.asarray, axes):
        step = (axis[-1] - axis[0]) / (len(axis) - 1)
        steps.append(
            xp.where((_offsets(axis) <= _OFF_GRID * xp.abs(step)).all() & (step != 0), step, np.nan)
        )
    return xp.stack(steps)


def _offsets(axis: Any) -> Any:
    xp = namespace(axis)
    return xp.abs(axis - xp.linspace(axis[0], axis[-1], len(axis)))


def read_axes(t: Any, x: Any) -> tuple[Any, ...]:
    """The times and the positions, as vectors."""
    several = isinstance(x, list | tuple) and len(x) and np.ndim(x[0]) > 0
    space = list(x) if several else [x]
    if len(space) > len(SPACE):
        raise ValueError(f"x holds {len(space)} axes, but fields have one or two of space.")
    if getattr(getattr(t, "dtype", None), "kind", "") in ("m", "M"):
        raise ValueError("t holds dates or durations. Give the time since the first, as numbers.")
    axes = [as_floats(each, name) for each, name in zip([t, *space], AXES, strict=False)]
    for axis, name in zip(axes, AXES, strict=False):
        if axis.ndim != 1 or len(axis) < 2:
            raise ValueError(
                f"{name} must be a vector of the grid's coordinates, but has shape {axis.shape}. "
                "For two dimensions of space, pass (x, y) as a pair of vectors, not as a mesh."
            )
        if is_concrete(axis):
            _check_even(axis, name)
    return tuple(axes)


def _check_even(axis: np.ndarray, name: str) -> None:
    if not np.isfinite(axis).all():
        raise ValueError(f"{name} has missing or infinite values. Give every coordinate.")
    if np.isnan(steps_of([axis])).any():
        gaps = np.diff(axis)
        raise ValueError(
            f"The grid is uneven: the steps of {name} range from {gaps.min():.6g} to "
            f"{gaps.max():.6g}. Cut out an evenly spaced part, or interpolate onto a regular grid."
        )
    if name == AXES[0] and axis[-1] < axis[0]:
        raise ValueError("t must increase. Reverse it, and the first axis of the fields.")


def pose_fields(
    t: Any, x: Any, u: Any, names: Any, library: Any, order: Any
) -> tuple[Grid, tuple[str, ...], Derivatives]:
    axes = read_axes(t, x)
    values, names, bare = read_fields(u, tuple(map(len, axes)), names)
    terms = Derivatives.of(library, order, len(names), len(axes) - 1)
    check_grid(tuple(map(len, axes)), names, terms)
    return Grid(tuple(map(to_device, axes)), to_device(values), bare), names, terms


def check_grid(shape: tuple[int, ...], names: tuple[str, ...], library: Derivatives) -> None:
    """Refuse too few points, and names under which terms would print alike."""
    for name, count, order in zip(AXES, shape, (1, *[library.order] * len(SPACE)), strict=False):
        if count < (least := least_samples(order)):
            lower = ", or lower the order" * (name != AXES[0] and count >= least_samples(0))
            raise ValueError(
                f"Too few points: there are {count} along {name}, and derivatives of order {order} "
                f"need {least}. Sample more finely{lower}."
            )
    if taken := [name for name in names if name in AXES[: len(shape)]]:
        raise ValueError(f"{taken[0]!r} is the name of an axis: give the field another.")
    check_distinct(names)
    if len(set(terms := library.terms(names))) < len(terms):
        raise ValueError(f"With the names {list(names)}, two terms would print alike. Rename one.")


def read_fields(
    u: Any, shape: tuple[int, ...], names: Any, what: str = "u"
) -> tuple[Any, tuple[str, ...], bool]:
    """The values as `(field, *shape)`, their names, and whether they had no axis of fields."""
    given = (
        None if names is None else (names,) if isinstance(names, str) else tuple(map(str, names))
    )
    if isinstance(u, Mapping) and u:
        keys = tuple(map(str, u))
        if given is not None and sorted(given) != sorted(keys):
            raise ValueError(f"{what} holds the fields {list(keys)}, not {list(given)}.")
        by_name, given = dict(zip(keys, u.values(), strict=True)), given or keys
        fields = [_one_field(as_floats(by_name[name], name), shape, name) for name in given]
        values, bare = namespace(fields).stack(fields), False
    elif isinstance(u, list | tuple) and len(u) and np.ndim(u[0]) == len(shape):
        fields = [_one_field(as_floats(each, what), shape, what) for each in u]
        values, bare = namespace(fields).stack(fields), False
    else:
        values = as_floats(u, what)
        bare = values.ndim <= len(shape)
        if values.shape[:-1] == shape:
            values = namespace(values).moveaxis(values, -1, 0)
        elif values.shape[1:] != shape:
            values = _one_field(values, shape, what)[None]
    count = len(values)
    if not 0 < count < min(shape[-len(SPACE) :]):
        raise ValueError(
            f"{what} would hold {count} fields. If that is an axis of space, give its coordinates "
            "too, as in (x, y)."
        )
    usual = _USUAL_NAMES[:count] if count <= len(_USUAL_NAMES) else (f"u{i}" for i in range(count))
    if len(names := given or tuple(usual)) != count:
        raise ValueError(f"names has {len(names)} entries, but {what} holds {count} fields.")
    for field, name in zip(values, names, strict=True) if is_concrete(values) else ():
        _check_values(field, name)
    return values, names, bare


def _one_field(values: Any, shape: tuple[int, ...], name: str) -> Any:
    if values.shape == shape:
        return values
    needed = f"{name} has shape {values.shape}, but the grid has {shape}"
    lengths = all(values.shape.count(length) >= shape.count(length) for length in shape)
    if lengths and values.ndim <= len(shape) + 1:
        raise ValueError(
            f"The axes are swapped: {needed}. Transpose it, so that time comes before space."
        )
    raise ValueError(f"{needed}. Give a value at every point, with time before space.")


def _check_values(field: np.ndarray, name: str) -> None:
    if np.isfinite(field).all():
        return
    bad = ~np.isfinite(field)
    kind = "missing" if np.isnan(field).any() else "infinite"
    first = tuple(map(int, np.unravel_index(bad.argmax(), bad.shape)))
    raise ValueError(
        f"{name} has {bad.sum():,} {kind} values, the first at index {first}, and the integrals "
        "need every point. Cut out a complete part of the grid, or interpolate."
    )
