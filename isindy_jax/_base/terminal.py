"""What terminals and notebooks are shown: users' text kept as text, and progress."""

import importlib.util
import sys
import unicodedata
from typing import Any


def printable(text: str) -> str:
    """`text` with control characters spelled out, so that it cannot steer a terminal."""
    return "".join(
        ascii(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cf", "Cs", "Zl", "Zp") else c
        for c in text
    )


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
