"""A user's callable as a pytree that plain `jax.jit` and `jax.vmap` can take and return."""

import pickle
from typing import Any, final

import equinox as eqx
import jax


@final
class Function(eqx.Module):
    """A function or a callable module. Its arrays are leaves and all else in it is static."""

    arrays: tuple[Any, ...]
    others: tuple[Any, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __init__(self, function: Any) -> None:
        leaves, self.structure = jax.tree.flatten(function)
        self.arrays = tuple(leaf if eqx.is_array(leaf) else None for leaf in leaves)
        self.others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)

    @property
    def original(self) -> Any:
        """The callable that was given, with the current values of its arrays."""
        pairs = zip(self.arrays, self.others, strict=True)
        return jax.tree.unflatten(self.structure, [b if a is None else a for a, b in pairs])

    def __call__(self, *args: Any) -> Any:
        return self.original(*args)

    def __reduce__(self) -> tuple[Any, ...]:
        # A module's tree structure does not survive pickling. Plain pickle would refuse a lambda,
        # and give only the name of a notebook's function, which no other process can find.
        import cloudpickle

        return _unpickled, (cloudpickle.dumps(self.original),)

    def __deepcopy__(self, memo: Any) -> "Function":
        return self


def _unpickled(data: bytes) -> Function:
    return Function(pickle.loads(data))
