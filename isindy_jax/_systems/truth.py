"""Writing a system's true equations in another library."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._compile.fingerprint import afresh
from .._libraries import AbstractLibrary, Polynomial, default_names
from .._model.ode import SparseODE, point_of
from .written import with_true_values

# Enough points per term that a function outside the library cannot match it by chance.
_PROBES_PER_TERM = 8
_SPARE_PROBES = 64


def true_coefficients(
    model: Any,
    library: AbstractLibrary,
    t: Float[np.ndarray, " time"],
    states: Float[np.ndarray, "time state"],
    layout: Sequence[int] | None = None,
) -> Float[np.ndarray, "state term"] | str:
    """The model's coefficients in a bound `library`, or a sentence on why it has none.

    Terms are matched by name. A plain vector field has no names, and one term can be spelt in
    two ways, so the fallback is to solve for the coefficients from the field's values.
    `layout` says which of the model's states each of the library's is, if their orders differ.
    """
    order = np.arange(states.shape[1]) if layout is None else np.array(layout)
    inputs = model.inputs if isinstance(model, SparseODE) else None
    names = default_names(states.shape[1]) + (() if inputs is None else tuple(inputs.names))
    library = with_true_values(library, model, order.tolist())
    terms = library.terms(names)
    reason = "The library cannot express the system's vector field."
    matched = None
    if isinstance(model, SparseODE) and (np.diff(order) > 0).all():
        own = np.asarray(model.coefficients, float)
        own_terms = model.library.terms(names)
        used = np.flatnonzero(own.any(axis=0))
        if missing := [model.terms[index] for index in used if own_terms[index] not in terms]:
            reason = f"The library lacks the true terms {', '.join(map(repr, missing))}."
        else:
            matched = np.zeros((len(own), len(terms)))
            for index in used:
                matched[:, terms.index(own_terms[index])] += own[:, index]
            if _same_names_mean_same_terms(model.library, library):
                return matched

    def both(time: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        return library(point_of(library, inputs, time, x[order])), model(time, x, None)[order]

    features, slopes = probe(both, len(terms), t, states)
    # Two thirds of the digits: far above rounding, and far below what a missing term leaves over.
    precision = np.finfo(slopes.dtype).eps
    features, slopes = features.astype(float), slopes.astype(float)
    negligible = precision ** (2 / 3) * np.linalg.norm(slopes, axis=0)

    def explains(coefficients: np.ndarray) -> bool:
        return bool(
            (np.linalg.norm(features @ coefficients.T - slopes, axis=0) <= negligible).all()
        )

    if len(features) < 2 * len(terms):
        return "The library or the vector field is not finite near the trajectory."
    if matched is not None and explains(matched):
        return matched
    norms = np.linalg.norm(features, axis=0)
    norms[norms == 0] = 1.0
    scaled, _, rank, _ = np.linalg.lstsq(features / norms, slopes, rcond=precision ** (2 / 3))
    solved = np.zeros((states.shape[1], len(terms)))
    for row, target, shares in zip(solved, slopes.T, np.abs(scaled.T), strict=True):
        kept = shares > np.sqrt(precision) * np.linalg.norm(target)
        row[kept] = np.linalg.lstsq(features[:, kept] / norms[kept], target)[0] / norms[kept]
    if not explains(solved):
        return reason
    if rank < len(terms):
        return "The library's terms depend on each other, so the true ones are not unique."
    return solved


def _same_names_mean_same_terms(first: AbstractLibrary, second: AbstractLibrary) -> bool:
    """A custom term may carry any name, and a name rounds a parameter, so most need a check."""
    return first is second or type(first) is type(second) is Polynomial


def probe(
    function: Callable[[jax.Array, jax.Array], tuple[jax.Array, ...]],
    n_terms: int,
    t: Float[np.ndarray, " time"],
    states: Float[np.ndarray, "time state"],
) -> list[np.ndarray]:
    """The vectors `function(t, x)` around the trajectory, where all of them are finite.

    On the trajectory itself a conserved quantity would make different models agree.
    """
    generator = np.random.default_rng(0)
    count = _SPARE_PROBES + _PROBES_PER_TERM * n_terms
    size = np.abs(states).max(axis=0)
    size[size == 0] = 1.0
    points = states[generator.integers(len(t), size=count)]
    points = points + size * generator.uniform(-1, 1, points.shape)
    times = generator.uniform(t[0], t[-1], count)
    found = list(map(np.asarray, afresh(jax.jit(jax.vmap(function)), times, points)))
    finite = np.isfinite(np.hstack(found)).all(axis=1)
    return [values[finite] for values in found]
