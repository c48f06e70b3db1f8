"""What is printed under a field's equations: facts, warnings and notes."""

import numpy as np

from ..._base.status import Status
from ..._base.terminal import printable
from ..._data.grid import AXES, Grid
from ..._methods.fields import FieldEstimate, misfits
from ..._model.pde import SparsePDE
from ..._steps.spectrum import noise_growth
from ..printout import percent
from ..warnings import Diagnosis, rival_terms

# Less than this share of a rate, even after smoothing, and its equation rests on little.
_LITTLE = 0.5
# Noise that is this share of a field's spread matters, if its variance is uneven by this factor.
_VISIBLE, _UNEVEN = 0.01, 2.0


def facts(model: SparsePDE, estimate: FieldEstimate, grid: Grid) -> list[str]:
    levels = (f"{std:.3g}" for std in np.asarray(estimate.noise_std))
    noise = map(" ".join, zip(model.names, levels, strict=True))
    explained = map(percent, np.asarray(estimate.equations.explained))
    shares = map(" ".join, zip(model.rates, explained, strict=True))
    axes = (
        f"{name} {len(axis)} from {axis[0]:.6g} to {axis[-1]:.6g}"
        for name, axis in zip(AXES, map(np.asarray, grid.axes), strict=False)
    )
    library = model.library
    lines = [
        f"Noise level: {', '.join(noise)}",
        f"After smoothing, the model explains: {', '.join(shares)}",
        f"Grid: {', '.join(axes)}",
        f"Candidates: {len(library.bases)}, of degree up to {library.degree} and with derivatives "
        f"up to order {library.order}",
    ]
    return list(map(printable, lines))


def diagnose(model: SparsePDE, estimate: FieldEstimate, grid: Grid) -> Diagnosis:
    status, found = Status(int(np.asarray(estimate.status))), estimate.equations
    chosen, rates = np.asarray(found.coefficients) != 0, np.array(model.rates)
    wrong, empty = np.asarray(misfits(found)), ~chosen.any(axis=1)
    warnings, notes = [], []
    if wrong.any():
        warnings.append(
            f"The residuals of {', '.join(rates[wrong])} are more than noise. A weak term may be "
            "missing, or these may stand in for others: a field that was not measured, a source "
            "that varies in space or time, or a higher degree or order. Or the noise is correlated."
        )
    for name, field, std in zip(
        model.names, np.asarray(grid.values), np.asarray(estimate.noise_std), strict=True
    ):
        if std > _VISIBLE * field.std() and chosen.any() and noise_growth(field) > _UNEVEN:
            warnings.append(
                f"The noise in {name} grows with the signal, and the fit takes it to be of one "
                "size. Small terms may be spurious: try a lower degree or order."
            )
    if (still := empty & ~wrong).any():
        (warnings if empty.all() else notes).append(
            f"No term was found for {', '.join(rates[still])}: the changes in time cannot be told "
            "from noise."
        )
    if (faint := ~empty & ~wrong & (np.asarray(found.explained) < _LITTLE)).any():
        warnings.append(
            f"Most of {', '.join(rates[faint])} is noise even after smoothing, so weaker terms may "
            "be missing. Record for longer, or more finely."
        )
    rivals = [
        rival_terms(
            model.rates[row], model.terms, chosen[row], np.asarray(found.others)[row, k] != 0
        )
        for row, k in np.argwhere(np.asarray(found.rivals)).tolist()
    ]
    if rivals:
        warnings.append(
            "The data cannot tell the model from another. Record from a more varied start. Rival "
            f"terms: {'; '.join(rivals)}."
        )
    for bit in (Status.NOT_CONVERGED, Status.COARSE_SAMPLING):
        warnings += bit.messages if bit in status else ()
    library = model.library
    drift = (library.degrees == 1) & (library.orders.sum(axis=1) == 1)
    if chosen.any() and not (chosen & ~drift).any():
        notes.append(
            "A pattern that travels without changing fits these terms, whatever equation shapes it."
        )
    return Diagnosis(tuple(map(printable, warnings)), tuple(map(printable, notes)))
