"""`ij.load`: whatever this package has saved."""

import os
from typing import Any


def load(path: str | os.PathLike[str], *, library: Any = None, inputs: Any = None) -> Any:
    """Read the `Fit` that `fit.save` wrote, or the `Study` in a saved file or a store.

    No code is run from the file, so the functions that a fit used are handed back here. They are
    checked against values that were saved with it.

    Args:
        path: The file, or a study's store.
        library: The fit's library, if it has custom terms. Trained parameters are restored.
        inputs: The fit's inputs, if any were functions, as they were given to `fit`.

    Raises:
        ValueError: If the file is damaged, is from a newer release, or needs a function.
    """
    from .._fit.storage import load_fit
    from .._studies.storage import is_study, load_study

    return load_study(path) if is_study(path) else load_fit(path, library, inputs)
