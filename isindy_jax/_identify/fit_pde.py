"""`fit_pde`: from fields on a grid to partial differential equations."""

from .._base.arguments import with_usage
from .._base.arrays import is_concrete, to_device
from .._base.status import has_failed
from .._base.types import Fields, Integer, Names, Space, Vector
from .._compile.devices import double_precision
from .._compile.placement import suitable_device
from .._compile.programs import call_compiled
from .._data.grid import pose_fields
from .._libraries import Polynomial
from .._methods.fields import estimate_fields
from .._results.fields.fit import FieldFit


@with_usage("The call is fit_pde(t, x, u), with u of shape (time, x).")
def fit_pde(
    t: Vector,
    x: Space,
    u: Fields,
    *,
    names: Names | None = None,
    library: Polynomial | None = None,
    order: Integer | None = None,
) -> FieldFit:
    """Find the partial differential equations behind noisy fields on a regular grid.

    The candidates are derivatives in space of the fields' monomials, such as `u_xx` and `(u^2)_x`.
    There is no threshold, and the boundaries may be of any kind. It works under `jax.jit` and
    `jax.vmap`, where bad values give NaN and `Status.INVALID_DATA`.

    Args:
        t: Evenly spaced times.
        x: Evenly spaced positions, or a pair `(x, y)` of those.
        u: One field, of shape `(time, x)` or `(time, x, y)`. Several are a list, a dict by name,
            or an array with a last axis of fields.
        names: Of the fields, by default `u`, `v`, `w`.
        library: The monomials. For one field the default has degree 5, or 3 in two dimensions. For
            two or three fields it has degree 3, and for more 2.
        order: Of the highest derivative in space. For one field the default is 6, or 4 in two
            dimensions. For several it is 4, or 2 in two dimensions.

    Raises:
        ValueError: For input that cannot be fitted, naming the cause and the remedy.
    """
    if not double_precision():
        raise ValueError("fit_pde needs float64. Set JAX_ENABLE_X64=1, or leave it unset.")
    grid, names, terms = pose_fields(t, x, u, names, library, order)
    with suitable_device(grid.values.size * len(terms.bases), u):
        estimate = call_compiled(estimate_fields, terms, to_device(grid.steps), grid.values)
    if is_concrete(estimate) and has_failed(estimate.status):
        raise ValueError(
            "There is no finite estimate. Rescale values that are very large or small."
        )
    return FieldFit(terms, estimate, grid, names)
