"""A progress bar that shows in terminals and notebooks, and is silent in pipes."""

import importlib.util
import sys
from typing import Any


def progress_bar(total: int, unit: str, show: bool | None, *, done: int = 0) -> Any:
    """A tqdm bar on standard error. `show` overrides the choice of whether to draw it."""
    notebook = _in_notebook()
    # tqdm.auto would warn in a notebook that lacks widgets, where the text bar serves.
    if notebook and importlib.util.find_spec("ipywidgets"):
        from tqdm.notebook import tqdm
    else:
        from tqdm import tqdm

    if show is None:
        show = notebook or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(total=total, initial=done, unit=unit, disable=not show, leave=False)


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")
