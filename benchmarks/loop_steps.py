"""Counting the steps that a program's loops take one after another, which a GPU waits on."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from isindy_jax._compile.options import compiler_options


def counting(function: Callable, like: Any) -> Callable[[Any], tuple[Any, int]]:
    """`function` of one array, which also returns how often the body of any loop ran."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(like)
    program = jax.jit(lambda given: _run(traced, [given]), compiler_options=compiler_options(True))

    def counted(given: Any) -> tuple[Any, int]:
        results, steps = program(given)
        return jax.tree.unflatten(jax.tree.structure(shapes), results), int(steps)

    return counted


def _has_loop(equation: Any) -> bool:
    inner = core.jaxprs_in_params(equation.params)
    return equation.primitive.name in ("scan", "while") or any(
        _has_loop(each) for jaxpr in inner for each in jaxpr.eqns
    )


def _run(program: Any, given: Sequence[Any]) -> tuple[list[Any], Any]:
    constants = getattr(program, "consts", [])
    jaxpr = getattr(program, "jaxpr", program)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *given], strict=True))
    steps = jnp.zeros((), int)

    def read(variables: Sequence[Any]) -> list[Any]:
        return [v.val if isinstance(v, core.Literal) else values[v] for v in variables]

    for equation in jaxpr.eqns:
        if _has_loop(equation):
            results, more = _RULES.get(equation.primitive.name, _call)(
                read(equation.invars), equation
            )
            steps += more
        else:
            alone = jaxpr.replace(
                constvars=[],
                invars=list({v: 0 for v in equation.invars if not isinstance(v, core.Literal)}),
                outvars=equation.outvars,
                eqns=[equation],
                debug_info=jaxpr.debug_info._replace(arg_names=None, result_paths=None),
            )
            results = jax.core.eval_jaxpr(alone, [], *read(alone.invars))
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars), steps


def _call(operands: list[Any], equation: Any) -> tuple[list[Any], Any]:
    options = equation.params
    [program] = [options[name] for name in ("jaxpr", "call_jaxpr", "call") if name in options]
    return _run(program, operands)


def _cond(operands: list[Any], equation: Any) -> tuple[list[Any], Any]:
    branches = [lambda each=each: _run(each, operands[1:]) for each in equation.params["branches"]]
    return jax.lax.switch(operands[0], branches)


def _while(operands: list[Any], equation: Any) -> tuple[list[Any], Any]:
    options = equation.params
    first, second = options["cond_nconsts"], options["cond_nconsts"] + options["body_nconsts"]

    def going(state: tuple) -> Any:
        return _run(options["cond_jaxpr"], [*operands[:first], *state[0]])[0][0]

    def body(state: tuple) -> tuple:
        carry, steps = _run(options["body_jaxpr"], [*operands[first:second], *state[0]])
        return carry, state[1] + steps + 1

    return jax.lax.while_loop(going, body, (operands[second:], jnp.zeros((), int)))


def _scan(operands: list[Any], equation: Any) -> tuple[list[Any], Any]:
    options, length = equation.params, equation.params["length"]
    inner = getattr(options["jaxpr"], "jaxpr", options["jaxpr"])

    def unstacked(outside: Sequence[Any], inside: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outside, inside, strict=True))

    carried = unstacked(equation.outvars, inner.outvars)
    first = unstacked(equation.invars, inner.invars) - carried

    def body(carry: list[Any], row: list[Any]) -> tuple:
        results, steps = _run(options["jaxpr"], [*operands[:first], *carry, *row])
        return results[:carried], (results[carried:], steps)

    start, rows = operands[first : first + carried], operands[first + carried :]
    carry, (stacks, steps) = jax.lax.scan(body, start, rows, length, options["reverse"])
    unrolled = options["unroll"] or length
    return [*carry, *stacks], steps.sum() + (length // unrolled if unrolled < length else 0)


_RULES = {"cond": _cond, "while": _while, "scan": _scan}
