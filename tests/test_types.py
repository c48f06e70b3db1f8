"""Every public signature and field has a real type, and the suite checks types at run time."""

import ast
import collections.abc
import functools
import importlib
import inspect
import sys
import typing
from typing import Any

import jax.numpy as jnp
import pytest
from jaxtyping import TypeCheckError

import isindy_jax as ij
from isindy_jax._steps.trapezoid import running_trapezoid

# Without arguments, these hold `Any`.
CONTAINERS = (dict, list, set, tuple, *(vars(collections.abc)[n] for n in collections.abc.__all__))


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("isindy_jax")


def is_public(name):
    return not name.startswith("_") or name in ("__init__", "__call__", "__add__", "__mul__")


@functools.cache
def namespace(module):
    """A module's names, with those that it imports only for type checkers."""
    names = dict(vars(sys.modules[module]))
    for node in ast.parse(inspect.getsource(sys.modules[module])).body:
        if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
            imports = [each for each in node.body if isinstance(each, ast.Import | ast.ImportFrom)]
            exec(compile(ast.Module(imports, []), module, "exec"), names)
    return names


def annotations(thing):
    """Each place in a function or class that needs a type, its annotation, and their module."""
    if not inspect.isclass(thing):
        signature = inspect.signature(thing)
        for name, parameter in signature.parameters.items():
            if name not in ("self", "cls"):
                yield name, parameter.annotation, thing.__module__
        yield "return", signature.return_annotation, thing.__module__
        return
    for base in filter(is_ours, thing.__mro__):
        for name, hint in inspect.get_annotations(base).items():
            if is_public(name):
                yield name, hint, base.__module__
        for name, member in vars(base).items():
            for wrapped in ("fget", "func", "__func__", "method"):
                member = getattr(member, wrapped, member)
            if is_public(name) and inspect.isfunction(member) and is_ours(member):
                for place, hint, module in annotations(member):
                    yield f"{name}: {place}", hint, module


def is_vague(hint, module):
    """Whether `hint` is missing or holds `Any`, at any depth."""
    if isinstance(hint, typing.ForwardRef):
        hint = hint.__forward_arg__
    if isinstance(hint, str):
        hint = eval(hint, namespace(module))
    if any(hint is each for each in (Any, inspect.Parameter.empty, *CONTAINERS)):
        return True
    if typing.is_typeddict(hint):
        parts, module = hint.__annotations__.values(), hint.__module__
    elif isinstance(hint, typing.TypeVar):
        parts = [hint.__bound__, *hint.__constraints__]
    elif typing.get_origin(hint) is typing.Literal:
        parts = []
    else:
        parts = hint if isinstance(hint, list) else typing.get_args(hint)
    return any(is_vague(part, module) for part in parts)


def vague_places(thing):
    return [place for place, hint, module in annotations(thing) if is_vague(hint, module)]


@pytest.mark.parametrize("module", ["", ".noise", ".systems", ".plot", ".sklearn"])
def test_public_signatures_and_fields_have_real_types(module):
    module = importlib.import_module(f"isindy_jax{module}")
    things = {name: getattr(module, name) for name in module.__all__}
    found = {name: vague_places(thing) for name, thing in things.items() if callable(thing)}
    assert found
    assert {name: places for name, places in found.items() if places} == {}


def test_every_kind_of_vague_annotation_is_found():
    class Options(typing.TypedDict):
        size: Any

    alias = int | collections.abc.Callable[[list[Any]], int]

    def function(a, b: alias, c: "dict[str, Any]", d: list, e: int, **f: typing.Unpack[Options]):
        pass

    assert vague_places(function) == ["a", "b", "c", "d", "f", "return"]


def test_fields_properties_and_inherited_methods_are_looked_at():
    def places(thing):
        return {place for place, _, _ in annotations(thing)}

    assert {"model", "names: return", "simulate: options", "__init__: model"} <= places(ij.Fit)
    assert {"__init__: threshold", "prepare: return"} <= places(ij.SINDy)
    assert {"__init__: degree", "__add__: other"} <= places(ij.Polynomial)
    assert "states: return" in places(ij.systems.System)


def test_shapes_are_checked_at_run_time_in_private_and_public_code():
    with pytest.raises(TypeCheckError, match="steps"):
        running_trapezoid(jnp.ones((2, 2)), jnp.ones(3))
    with pytest.raises(TypeCheckError, match="Simulation"):
        ij.Simulation(jnp.ones(3), jnp.ones((4, 1)), jnp.array(0), jnp.array(1.0))


def test_return_values_of_entry_points_are_checked_at_run_time():
    system = ij.systems.logistic()
    vars(system)["names"] = (0,)
    with pytest.raises(TypeCheckError, match="return value"):
        _ = system.variables


def test_bad_input_meets_the_packages_own_checks():
    with pytest.raises(ValueError, match="whole number"):
        ij.Polynomial("three")
    with pytest.raises(ValueError, match="takes an equation"):
        ij.Require("x0", 1)
