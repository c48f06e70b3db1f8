"""Any model that a user gives as `f(t, x, args)`."""

from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .iteration import AbstractStepped


@final
class GivenField(AbstractStepped):
    """`function` with the size of its state, which is what it takes to see what it computes."""

    function: Any
    n_states: int = eqx.field(static=True)
    step: float | None = eqx.field(static=True, default=None)

    def __call__(self, t: Any, x: Any, args: Any = None) -> Array:
        return jnp.asarray(self.function(t, x, args))

    def _uses(self) -> dict[str, Any]:
        return {"function": lambda f, x: jnp.asarray(f(x, jnp.full(self.n_states, x), None))}
