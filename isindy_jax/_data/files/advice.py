"""The options that part a table's series.

Different quantities need `--long`, and different experiments `--run`. Either, read as replicates
or as the other, gives a wrong fit.
"""

from collections.abc import Iterable

import numpy as np

from .cells import Kind
from .columns import Column, Remarks, some
from .headings import (
    names_quantities,
    names_spread,
    names_subjects,
    names_values,
    time_rank,
)
from .labels import as_texts, crossed, is_constant
from .numbers import NumberReader
from .options import ReadOptions
from .roles import Roles

# More labels than this are unlikely to be the states of one system.
_MOST_QUANTITIES = 12


def advise(
    found: dict[Column, np.ndarray], roles: Roles, numbers: NumberReader, options: ReadOptions
) -> str:
    """What the columns in `found` mean for the table, and the options that read it so."""
    values = [c for c in roles.states if c not in found and not names_spread(c.name)]
    values = [column for column in values if names_values(column.name)] or values
    values = [c for c in values if not _is_constant(c, found, roles, numbers)]
    names = None if options.long or not values else _column_of_names(found, len(values) == 1)

    def shown(column: Column) -> str:
        distinct = dict.fromkeys(cell for cell in as_texts(column) if cell)
        return f"{column} ({some(list(distinct), 4)})"

    def listed(columns: Iterable[Column]) -> list[str]:
        return [column.name or str(column.position) for column in columns]

    def with_runs(columns: list[Column]) -> list[str]:
        every = sorted([*roles.run, *columns], key=lambda column: column.position)
        return listed(every) if columns else []

    chosen = sorted(found, key=lambda column: column.position)
    states = [c for c in roles.states if not _is_constant(c, found, roles, numbers)]
    narrowed = any(column not in (*states, *chosen) for column in roles.states)
    separate = options.spell(run=with_runs(chosen), states=listed(states) if narrowed else [])
    if names is not None:
        others = with_runs([column for column in chosen if column is not names])
        together = options.spell(long=listed([names, values[0]]), run=others)
        if names_quantities(names.name):
            return (
                f"{shown(names)} names the quantity in each row, so the table is in long format. "
                f"Give {together} to read each as a state of its own."
            )
        return (
            f"{shown(names)} tells several series apart. If they are different quantities, give "
            f"{together} to read each as a state. Only if they are separate experiments on the "
            f"same quantity, give {separate} instead."
        )
    tells = f"{' and '.join(map(shown, chosen))} {'tell' if chosen[1:] else 'tells'} several"
    if any(time_rank(column.name) in (0, 1, 2) for column in chosen):
        return (
            f"{tells} rows apart, and may be part of the time. If so, join the parts in one "
            f"column. Only if they are separate experiments, give {separate} instead."
        )
    first = dict(zip(listed(chosen), (as_texts(column)[0] for column in chosen), strict=True))
    advice = (
        f"{tells} series apart. Give {separate} to fit them as runs that obey the same equations, "
        f"or choose among them as {options.spell(where=first)} does."
    )
    amounts = [
        c for c in chosen if not (c.holds_labels or names_subjects(c.name) or c in roles.inputs)
    ]
    if amounts:
        inputs = options.spell(inputs=listed([*roles.inputs, *amounts]))
        advice += f" If the equations depend on {some(listed(amounts))}, add {inputs} as well."
    return advice


def _is_constant(
    column: Column, found: dict[Column, np.ndarray], roles: Roles, numbers: NumberReader
) -> bool:
    """Whether the column has one value in each of the series that `found` tells apart."""
    groups = roles.run_of_row
    for labels in found.values():
        groups = crossed(groups, labels)
    return column in found or is_constant(numbers(column), groups)


def _column_of_names(found: dict[Column, np.ndarray], one_value: bool) -> Column | None:
    """The column that may name the quantities of a long table."""
    named = [column for column in found if names_quantities(column.name)]
    possible = [
        column
        for column, labels in found.items()
        if one_value
        and column.kind == Kind.TEXT
        and labels.max() < _MOST_QUANTITIES
        and not names_subjects(column.name)
        and time_rank(column.name) is None
    ]
    # A bare "name" may be a subject's.
    named.sort(key=lambda column: column.name.casefold() == "name")
    return named[0] if named else possible[-1] if possible else None


def check_run_columns(roles: Roles, vague: bool, options: ReadOptions, remarks: Remarks) -> None:
    """Warn of runs whose labels look like the names of quantities."""
    if options.long or len(roles.states) > 1:
        return
    for j, column in enumerate(roles.run):
        guessed = not options.run and vague and column.name.casefold() == "series"
        several = len({labels[j] for labels in roles.labels}) > 1
        if several and (guessed or names_quantities(column.name)):
            together = options.spell(long=[column.label, roles.states[0].label])
            remarks.warnings.append(
                f"The labels in {column} were read as runs of one quantity. If they are different "
                f"quantities, give {together} instead."
            )
