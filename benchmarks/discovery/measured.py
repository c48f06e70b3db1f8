"""`discover` on the measured files that have an accepted law, given only which columns to use.

The place is that of the accepted form among the candidates for the whole file, counting from 1.
The errors are on the last quarter of each run, after a fit to the rest, as a share of the data's
standard deviation.
"""

from collections.abc import Iterator, Sequence

import isindy_jax as ij

from ..measured_files import DATA
from ..timing import print_table
from .files import CASES, accepted, arguments, is_accepted, withheld_error
from .options import either_set, options

FITTED_SHARE = 0.75
TOP, WORST_RATIO = 3, 2


def rows(names: Sequence[str]) -> Iterator[tuple]:
    near_the_top = close = 0
    for name in names:
        fit = ij.discover(**arguments(name), progress=False)
        places = [i for i, each in enumerate(fit.candidates, 1) if is_accepted(each, name)]
        early = ij.discover(**arguments(name, FITTED_SHARE), progress=False)
        ours, theirs = (
            withheld_error(each, name, FITTED_SHARE)
            for each in (early, accepted(name, FITTED_SHARE))
        )
        near_the_top += any(place <= TOP for place in places)
        close += ours / theirs <= WORST_RATIO
        first = f"`{'; '.join(fit.equations(3))}`"
        yield name, min(places, default="none"), ours, theirs, ours / theirs, first
    counts = f"{near_the_top} in the top {TOP}", "", "", f"{close} at most {WORST_RATIO}", ""
    yield f"All {len(names)}", *counts


if __name__ == "__main__":
    chosen, _ = options(__doc__, either_set(tuple(CASES)), draws=0)
    if DATA.exists():
        header = "File", "Place", "Error", "The accepted law's", "Ratio", "First candidate"
        print_table(header, rows(chosen))
    else:
        print("The measured files are absent.")
