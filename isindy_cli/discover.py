"""`isindy discover`."""

from typing import Any

from isindy_jax._data.files.reading import read_table
from isindy_jax._identify.discover import discover

from . import fitting, flags, outputs
from .execution import INTERRUPTED


def run(options: Any) -> int:
    outputs.check_outputs(options, (".json",), [options.file])
    if options.order is not None:
        flags.check_order(options.order)
    if options.budget is not None and not options.budget > 0:
        raise ValueError(f"--budget must be a positive number of seconds, not {options.budget:g}.")
    hidden = flags.names(options.hidden)
    if hidden and options.no_hidden:
        raise ValueError("--hidden contradicts --no-hidden. Leave one out.")
    table = read_table(options.file, fitting.read_options(options))
    result = discover(
        **fitting.data_arguments(table, options),
        order=options.order,
        hidden=hidden if hidden or options.no_hidden else None,
        budget=options.budget,
    )
    code = fitting.report(result, table, options)
    return INTERRUPTED if result.candidates.stopped == "interrupted" else code
