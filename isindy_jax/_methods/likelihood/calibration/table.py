"""A law's unknowns as a table: a row for each run, and columns for parameters, then free starts."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...law import Law
from ...problem import Problem, readings_of
from ..layout import picked, placed


class Columns(NamedTuple):
    """Read from a problem where it is needed, since `own` must be known while tracing.

    Attributes:
        own: Which differ by run. The others are the same in every row.
        named: How many are parameters.
        free: The states whose starts are the rest.
    """

    own: np.ndarray
    named: int
    free: np.ndarray
    lower: Float[Array, " column"]
    upper: Float[Array, " column"]

    @staticmethod
    def of(problem: Problem) -> "Columns":
        law, unknowns = law_of(problem), problem.unknowns
        free = np.flatnonzero(law.free)
        own, lower, upper = np.ones(len(free), bool), law.lower[free], law.upper[free]
        if unknowns is None:
            return Columns(own, 0, free, lower, upper)
        return Columns(
            np.concatenate([unknowns.per_run, own]),
            len(unknowns.names),
            free,
            jnp.concatenate([unknowns.lower, lower]),
            jnp.concatenate([unknowns.upper, upper]),
        )

    def tied(self, table: Float[Array, "run column"]) -> Float[Array, "run column"]:
        return jnp.where(self.own, table, table[0])

    def pooled(self, values: Float[Array, " run"]) -> Float[Array, " run"]:
        """Summed over the runs that are fitted together: all of them, unless they share nothing."""
        return values if self.own.all() else jnp.full_like(values, values.sum())


def law_of(problem: Any) -> Law:
    return problem.law


def coefficients_of(problem: Any) -> Float[Array, "state term"]:
    return problem.restrictions.fixed


def with_table(problem: Problem, table: Array) -> tuple[Problem, Float[Array, "run state"]]:
    """The problem with these parameters, and the state that each run starts from."""
    law, columns = law_of(problem), Columns.of(problem)
    problem, size = problem.at(table[:, : columns.named]), problem.n_states
    starts = placed(table[:, columns.named :], columns.free, size, jnp.nan_to_num(law.starts))
    if derived := [state for state, node in enumerate(law.formulas) if node is not None]:
        nodes = tuple(law.formulas[state] for state in derived)
        runs = jnp.arange(len(table))
        found = problem.evaluate(nodes, problem.t[problem.timeline.starts], starts.T, runs)
        starts = placed(found.T, derived, size, starts)
    return problem, starts


def readings(problem: Problem, states: Float[Array, "time state"]) -> Float[Array, "time channel"]:
    """`Problem.observe`, within a program."""
    if problem.measured.min() >= 0:
        return picked(states, problem.measured)
    return readings_of(problem, states)
