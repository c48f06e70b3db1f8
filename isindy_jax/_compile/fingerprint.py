"""What a user's function computes at this moment, as a digest.

JAX knows a function by its identity, yet bakes in the globals, attributes and arrays that it
reads. Tracing it afresh shows their present values, whatever route they take.
"""

import contextlib
import hashlib
import re
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import is_concrete

# These hold their rules as Python functions. Tracing a derivative shows what those compute.
_WITH_RULES = ("custom_jvp_call", "custom_vjp_call")

_ADDRESS = re.compile(" at 0x[0-9a-fA-F]+")

_epoch = jax.make_user_context()


def traced_as(version: Hashable) -> Any:
    """A block in which JAX reuses only the traces that it made for this `version` of users' code.

    That code may hold a `jit`, or a `cond` on a module's functions, which JAX knows by identity.
    """
    return _epoch(version)


def afresh(function: Callable, *arguments: Any) -> Any:
    """`function(*arguments)`, with no earlier trace reused."""
    with traced_as(object()):
        return function(*arguments)


class Fingerprint:
    """Of `use(code, x)`, for any number `x` and any values of the arrays in the pytree `code`.

    Attributes:
        opaque: The code calls back into Python, so `digest` does not tell it from all other code.
        traced: It reads a value that a transform is tracing.
    """

    def __init__(self, use: Callable[[Any, Any], Any], code: Any) -> None:
        self._hash = hashlib.sha256()
        self.opaque = self.traced = self._has_rules = False
        arrays, rest = eqx.partition(code, eqx.is_array)

        def value(arrays: Any, x: Any) -> Any:
            return use(eqx.combine(arrays, rest), x)

        def slope(arrays: Any, x: Any) -> Any:
            result, pull_back = eqx.filter_vjp(value, arrays, x)
            return pull_back(eqx.filter(result, eqx.is_inexact_array))

        x = np.zeros((), jax.dtypes.canonicalize_dtype(float))
        self._add(afresh(jax.make_jaxpr(value), arrays, x))
        if self._has_rules:
            opaque, self.opaque = self.opaque, True
            with contextlib.suppress(Exception):  # Not all code has a reverse derivative.
                derivative, self.opaque = afresh(jax.make_jaxpr(slope), arrays, x), opaque
                self._add(derivative)

    @property
    def digest(self) -> str:
        return self._hash.hexdigest()

    def _note(self, *words: Any) -> None:
        self._hash.update(repr(words).encode())

    def _add(self, value: Any) -> None:
        if hasattr(value, "eqns"):
            self._add(tuple(getattr(value, "consts", ())))
            self._add_equations(getattr(value, "jaxpr", value))
        elif isinstance(value, tuple | list):
            self._note(len(value))
            for part in value:
                self._add(part)
        elif hasattr(value, "shape") and hasattr(value, "dtype") and not isinstance(value, type):
            self._add_array(value)
        else:
            text, addresses = _ADDRESS.subn("", repr(value))
            self.opaque |= addresses > 0
            self._note(text)

    def _add_array(self, array: Any) -> None:
        self._note(array.shape, str(array.dtype))
        if not is_concrete(array):
            self.traced = True
        elif jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
            self._add(jax.random.key_data(array))
        elif hasattr(array, "__array__"):
            self._hash.update(np.asarray(array).tobytes())

    def _add_equations(self, jaxpr: Any) -> None:
        numbers: dict[Any, int] = {}

        def add_variables(variables: Any) -> None:
            self._note(len(variables))
            for variable in variables:
                self._note(str(variable.aval))
                literal = hasattr(variable, "val")
                self._add(
                    (variable.val,) if literal else numbers.setdefault(variable, len(numbers))
                )

        add_variables([*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            name = equation.primitive.name
            self._has_rules |= name in _WITH_RULES
            self.opaque |= "callback" in name or bool(equation.effects)
            self._note(name)
            add_variables([*equation.invars, *equation.outvars])
            for label, parameter in sorted(equation.params.items()):
                if name not in _WITH_RULES or hasattr(parameter, "eqns"):
                    self._add((label, parameter))
        add_variables(jaxpr.outvars)
