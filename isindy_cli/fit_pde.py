"""`isindy fit-pde`."""

from typing import Any

import numpy as np

from isindy_jax._base.status import Status
from isindy_jax._data.files.fields import read_field_file
from isindy_jax._data.grid import AXES
from isindy_jax._identify.fit_pde import fit_pde
from isindy_jax._libraries import Polynomial
from isindy_jax._libraries.derivatives import Derivatives

from . import console, flags, outputs


def run(options: Any) -> int:
    outputs.check_outputs(options, (".json",), [options.file])
    chosen = map(flags.names, (options.space, options.fields, options.axes))
    axes, fields, notes = read_field_file(options.file, options.time, *chosen)
    for text in notes:
        console.warn(text)
    t, *space = axes.values()
    usual = Derivatives.of(None, 0, len(fields), len(space)).degree
    library = Polynomial(usual if options.degree is None else options.degree, not options.no_bias)
    fit = fit_pde(t, space, fields, library=library, order=options.order)
    warnings = [console.with_flags(text) for text in fit.warnings]
    try:
        if options.save is not None:
            fit.save(options.save)
        if options.plot is not None:
            from .drawings import draw_fields

            draw_fields(options.plot, fit)
    finally:
        if options.json:
            console.show_json(
                {
                    "fields": fit.names,
                    "terms": fit.terms,
                    "coefficients": fit.coefficients,
                    "equations": fit.equations(),
                    "standard_errors": fit.standard_errors,
                    "noise_std": fit.noise_std,
                    "status": [bit.name for bit in Status(int(np.asarray(fit.status)))],
                    "warnings": [*notes, *warnings],
                    "axes": dict(zip(AXES, axes, strict=False)),
                }
            )
        else:
            remarks = [f"Note: {text}" for text in fit.notes]
            console.show([*fit.equations(), "", *fit._facts(), *remarks])
        for text in warnings:
            console.warn(text)
    return 0
