"""`FieldFit`: what `fit_pde` returns."""

from typing import TYPE_CHECKING, final

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from ..._base.arrays import is_concrete
from ..._base.status import Status, has_failed
from ..._base.types import Fields, FilePath, Integer, Scalar, Vector
from ..._data.grid import Grid
from ..._libraries.derivatives import Derivatives
from ..._methods.fields import FieldEstimate
from ..._model.pde import SparsePDE
from ..._model.simulation import Simulation
from ..intervals import by_term, tail
from ..printout import as_code
from ..saved.fields import save_fields
from . import periodic as simulation
from . import printout

if TYPE_CHECKING:
    import pandas as pd
    import sympy


@final
class FieldFit(eqx.Module):
    """Fitted partial differential equations with their data. `jit` and `vmap` can return it.

    Attributes:
        names: Of the fields.
    """

    _library: Derivatives
    _estimate: FieldEstimate
    _grid: Grid
    names: tuple[str, ...] = eqx.field(static=True)

    @property
    def coefficients(self) -> Float[Array, "*batch field term"]:
        """One row per field and one column per term, exactly zero off the support."""
        return self._estimate.equations.coefficients

    @property
    def standard_errors(self) -> Float[Array, "*batch field term"]:
        """Of the coefficients, given the selected terms."""
        return self._estimate.equations.errors

    @property
    def terms(self) -> tuple[str, ...]:
        """The name of each column of `coefficients`, such as `u_xx` or `(u^2)_x`."""
        return self._library.terms(self.names)

    @property
    def noise_std(self) -> Float[Array, "*batch field"]:
        """The estimated standard deviation of the noise in each field."""
        return self._estimate.noise_std

    @property
    def status(self) -> Int[Array, "*batch"]:
        """The bits of `Status` that the fit set. Zero is a clean result."""
        return self._estimate.status

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons not to trust this fit, each with what to try."""
        return printout.diagnose(self._readable("warnings"), self._estimate, self._grid).warnings

    @property
    def notes(self) -> tuple[str, ...]:
        """Minor remarks, which are no reason to distrust the fit."""
        return printout.diagnose(self._readable("notes"), self._estimate, self._grid).notes

    def simulate(
        self,
        t: Vector | None = None,
        *,
        initial_condition: Fields | None = None,
        periodic: bool = False,
        rtol: Scalar = simulation.RTOL,
        max_steps: Integer = simulation.MAX_STEPS,
    ) -> Simulation:
        """Solve the equations on the data's grid, which must be periodic, from its denoised start.

        The result's `ys` has the shape `(time, x)` or `(time, x, y)`, and a last axis of fields
        unless the data were one field without it.

        Args:
            t: Times to return the fields at, by default the data's.
            initial_condition: Other fields to start from. They apply at `t[0]`.
            periodic: Take the domain as periodic even if the data's ends do not join.
            rtol: The tolerance of a step, relative to the fields' size.
            max_steps: The step limit.
        """
        model = self._readable("simulate") if is_concrete(self) else self._model
        options = initial_condition, periodic, rtol, max_steps
        return simulation.simulate_fields(model, self._grid, self.noise_std, t, *options)

    def equations(self, precision: int = 4) -> list[str]:
        """One line of text per field, to `precision` significant digits."""
        return self._readable("equations").equations(precision)

    def to_latex(self, precision: int = 4) -> str:
        """The equations as an `aligned` environment, to be placed in maths mode."""
        return self._readable("to_latex").to_latex(precision)

    def to_sympy(self) -> "dict[sympy.Expr, sympy.Expr]":
        """A dictionary from each field, such as `u(t, x)`, to its derivative in time."""
        return self._readable("to_sympy").to_sympy()

    def to_frame(self) -> "pd.DataFrame":
        """The coefficients as a DataFrame, with a row per field and a column per term."""
        import pandas as pd

        index = pd.Index(self._readable("to_frame").rates)
        return pd.DataFrame(np.array(self.coefficients), index=index, columns=pd.Index(self.terms))

    def summary(self, level: float = 0.95) -> "pd.DataFrame":
        """A DataFrame with a row per selected term: coefficient, standard error and interval."""
        from scipy.special import ndtri

        model = self._readable("summary")
        values, errors = np.asarray(self.coefficients), np.asarray(self.standard_errors)
        half = -ndtri(tail(level)) * errors
        columns = {"coefficient": values, "standard_error": errors}
        return by_term(model, values != 0, columns | {"low": values - half, "high": values + half})

    def save(self, path: FilePath) -> None:
        """Write the fit and its data as JSON, atomically. `load` reads it back."""
        save_fields(self._readable("save"), self._estimate, self._grid, path)

    def __repr__(self) -> str:
        if not eqx.is_array(self.status) or not is_concrete(self):
            return f"FieldFit(fields={self.names})"
        if self.status.ndim:
            return f"A batch of fits of the fields {self.names}, of shape {self.status.shape}."
        if has_failed(self.status):
            return f"There are no equations.\nWarning: {_INVALID}"
        return "\n".join([*self.equations(), "", self._details()])

    def _repr_markdown_(self) -> str | None:
        if not is_concrete(self) or self.status.ndim or has_failed(self.status):
            return None
        return f"$${self.to_latex()}$$\n\n{as_code(self._details())}"

    @property
    def _model(self) -> SparsePDE:
        return SparsePDE(self._library, self.coefficients, self.names)

    def _facts(self) -> list[str]:
        return printout.facts(self._model, self._estimate, self._grid)

    def _details(self) -> str:
        remarks = [*map("Warning: {}".format, self.warnings), *map("Note: {}".format, self.notes)]
        return "\n".join(self._facts() + remarks)

    def _readable(self, what: str) -> SparsePDE:
        if not is_concrete(self) or self.status.ndim:
            raise ValueError(
                f"`{what}` needs one fit with known values. Do it outside jit, and pick one of a "
                "batch with jax.tree.map(lambda leaf: leaf[i], fits)."
            )
        if has_failed(self.status):
            raise ValueError(f"`{what}` needs a fit, and there is none. {_INVALID}")
        return self._model


_INVALID = f"{Status.INVALID_DATA.name}: the grid is uneven, or a value is missing or infinite."
