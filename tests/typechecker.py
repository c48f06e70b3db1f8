"""The run-time check of annotations, which `conftest.py` has jaxtyping apply to every function.

It is beartype, except that what users hand to a public entry point is left to the package's own
validation, whose messages the tests expect. Shapes and return values are checked everywhere.
"""

import sys
import typing

import beartype
import jaxtyping

PUBLIC_MODULES = (
    "isindy_jax",
    "isindy_jax.noise",
    "isindy_jax.systems",
    "isindy_jax.plot",
    "isindy_jax.sklearn",
)
# Methods of public classes that only the package calls.
INTERNAL_METHODS = {"check", "enter", "estimate", "pose", "regress", "thresholds"}
# Public classes that only the package constructs.
RESULTS = {"Bootstrap", "Fit", "Refinement", "Score", "Simulation", "Spline", "Study"}


def check(function):
    """Beartype's check is built at the first call, as most processes call few of the functions."""
    checked = None

    def call(*args, **kwargs):
        nonlocal checked
        if checked is None:
            if not hasattr(sys.modules["isindy_jax"], "__all__"):
                # What is public is not known until the import has finished.
                return function(*args, **kwargs)
            checked = _build(function)
        return checked(*args, **kwargs)

    return call


def _build(function):
    if _takes_user_input(function):
        function.__annotations__ = {
            name: hint
            for name, hint in function.__annotations__.items()
            if name == "return" or _has_shape(hint)
        }
    return beartype.beartype(function)


def _takes_user_input(function):
    name, _, method = function.__qualname__.partition(".")
    private = method.startswith("_") and not method.endswith("__")
    internal = method in INTERNAL_METHODS or (name in RESULTS and method == "__init__")
    if private or internal or "<locals>" in method:
        return False
    modules = [sys.modules[module] for module in PUBLIC_MODULES if module in sys.modules]
    public = [getattr(module, each) for module in modules for each in module.__all__]
    owner = getattr(sys.modules.get(function.__module__), name, None)
    return any(owner is base for each in public for base in getattr(each, "__mro__", [each]))


def _has_shape(hint):
    if isinstance(hint, type) and issubclass(hint, jaxtyping.AbstractArray):
        return True
    return any(map(_has_shape, typing.get_args(hint)))
