"""`isindy fit`."""

from typing import Any

from isindy_jax._data.files.reading import read_table
from isindy_jax._identify.fit import fit

from . import fitting, flags, outputs


def run(options: Any) -> int:
    outputs.check_outputs(options, (".json",), [options.file])
    flags.check_order(options.order)
    method, hidden = fitting.method(options, options.threshold), flags.names(options.hidden)
    table = read_table(options.file, fitting.read_options(options))
    data = fitting.data_arguments(table, options)
    variables = options.order * len(table.states) + len(hidden) + len(data["inputs"] or ())
    library = flags.library(options, variables)
    layout = {"order": options.order, "hidden": hidden, "discrete": options.discrete}
    result = fit(**data, library=library, method=method, **layout)
    return fitting.report(result, table, options)
