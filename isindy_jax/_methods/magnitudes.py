"""The likely sizes of a law's parameters, by dimensional analysis.

Quantities that are added have like sizes, a term has that of its equation's left side, and what
goes into an exponential or a sine is near one. In logarithms these are linear equations. Solving
them with random errors draws parameters that are plausible together, in any units.
"""

import collections
import math
from collections.abc import Mapping, Sequence
from typing import Any, final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._libraries.expressions import Call, Lagged, Name, Node, Number
from .._libraries.expressions.evaluation import constant_value
from .._libraries.expressions.tree import addends

# Stands for the inverse of the time in which the data change. No column can have this name.
RATE = Name("")

# Standard deviations of natural logarithms. Terms that matter to a record lie within a factor of
# twenty of each other; exponents within one of three; and a size that nothing tells is anything.
USUAL, NARROW, VAGUE = 1.5, 0.5, 100.0

# A logarithm, as weights on those of names. The constant is under None.
_Form = Mapping[str | None, float]


@final
class Balance:
    """Collects what is known of the sizes of some names."""

    def __init__(self) -> None:
        self._equations: list[tuple[_Form, float]] = []

    def equate(self, left: Node, right: Node, doubt: float = USUAL) -> None:
        """Say that two expressions have like sizes."""
        self._match([self._size(left), self._size(right)], doubt)

    def draws(
        self, unknown: Sequence[str], known: Mapping[str, Any], count: int, seed: int = 0
    ) -> Float[Array, "draw unknown"]:
        """Sizes of the `unknown` names, given the others'. The first draw is the likeliest."""
        names = [*unknown, *known, None]
        rows = [[form.get(name, 0) / doubt for name in names] for form, doubt in self._equations]
        matrix = np.vstack([np.reshape(rows, (-1, len(names))), np.eye(len(unknown), len(names))])
        matrix[len(rows) :] /= VAGUE
        solver = np.linalg.pinv(matrix[:, : len(unknown)])
        errors = np.random.default_rng(seed).normal(size=(count, len(matrix)))
        # A size that nothing tells is drawn near one.
        errors[:, len(rows) :] *= USUAL / VAGUE
        errors[0] = 0
        logs = jnp.log(jnp.stack([*map(jnp.abs, known.values()), math.e]))
        return jnp.exp(errors @ solver.T - (solver @ matrix[:, len(unknown) :]) @ logs)

    def _match(self, forms: list[_Form | None], doubt: float) -> _Form | None:
        """The size that these have in common. None stands for zero, which is like anything."""
        if not (sized := [form for form in forms if form is not None]):
            return None
        mean = _combine(*((1 / len(sized), form) for form in sized))
        self._equations += [(_combine((1.0, form), (-1.0, mean)), doubt / 2**0.5) for form in sized]
        return mean

    def _size(self, node: Node) -> _Form | None:
        if (value := constant_value(node)) is not None:
            return {None: math.log(abs(value))} if value else None
        match node:
            case Name(name):
                return {name: 1.0}
            case Lagged(name, delay):
                self.equate(Call("*", (delay, RATE)), Number(1 / 3))
                return {name: 1.0}
            case Call("+" | "-" | "neg"):
                return self._match([self._size(part) for _, part in addends(node)], USUAL)
            case Call("min" | "max" | "abs", arguments):
                return self._match(list(map(self._size, arguments)), USUAL)
            case Call("*" | "/" as operator, (left, right)):
                sign = 1.0 if operator == "*" else -1.0
                return _combine((1.0, self._size(left) or {}), (sign, self._size(right) or {}))
            case Call("sqrt", (inner,)):
                return _combine((0.5, self._size(inner) or {}))
            case Call("^", (base, exponent)):
                if (power := constant_value(exponent)) is None:
                    self.equate(exponent, Number(1.0), NARROW)
                return _combine((1.0 if power is None else power, self._size(base) or {}))
            case Call("sign", (inner,)):
                self._size(inner)
            case Call("sin" | "cos", (inner,)):
                self.equate(inner, Number(1.0), USUAL / 2)
            case Call(_, (inner,)):
                self.equate(inner, Number(1.0))
        return {}


def _combine(*weighted: tuple[float, _Form]) -> _Form:
    total: dict[str | None, float] = collections.defaultdict(float)
    for weight, form in weighted:
        for name, value in form.items():
            total[name] += weight * value
    return total
