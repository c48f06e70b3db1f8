"""What terminals and notebooks are shown: users' text kept as text, and progress."""

import contextlib
import importlib.util
import shutil
import sys
import threading
import unicodedata
from collections.abc import Callable, Iterator
from typing import Any

# Seconds after which a wait needs explaining.
PATIENCE = 1.5

_noticing = threading.Lock()


def printable(text: str) -> str:
    """`text` with control characters spelled out, so that it cannot steer a terminal."""
    return "".join(
        ascii(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cf", "Cs", "Zl", "Zp") else c
        for c in text
    )


def progress_bar(total: int | None, unit: str, show: bool | None, *, done: int = 0) -> Any:
    """A tqdm bar on standard error. `show` overrides the choice of whether to draw it."""
    notebook = _in_notebook()
    # tqdm.auto would warn in a notebook that lacks widgets, where the text bar serves.
    if notebook and importlib.util.find_spec("ipywidgets"):
        from tqdm.notebook import tqdm
    else:
        from tqdm import tqdm

    if show is None:
        show = notebook or _in_terminal()
    return tqdm(total=total, initial=done, unit=unit, disable=not show, leave=False)


@contextlib.contextmanager
def notice(text: str) -> Iterator[Callable[[], None]]:
    """Yields a function that starts a clock. If the block outlasts `PATIENCE`, `text` is shown.

    A terminal shows it until the block ends, a notebook keeps it, and a pipe or file gets nothing.
    """
    timers: list[threading.Timer] = []
    erasers: list[str] = []

    def write(characters: str) -> None:
        with contextlib.suppress(OSError, ValueError):
            print(characters, end="", file=sys.stderr, flush=True)  # noqa: T201

    def show(notebook: bool) -> None:
        line = text[: shutil.get_terminal_size().columns - 1]
        write(f"{text}\n" if notebook else f"\r{line}")
        erasers.append("" if notebook else f"\r{' ' * len(line)}\r")

    def start() -> None:
        notebook = _in_notebook()
        # One notice is enough, also from blocks within blocks and from several threads.
        if (notebook or _in_terminal()) and _noticing.acquire(blocking=False):
            timers.append(threading.Timer(PATIENCE, show, [notebook]))
            timers[0].start()

    try:
        yield start
    finally:
        for timer in timers:
            timer.cancel()
            _noticing.release()
            timer.join()
        for eraser in erasers:
            write(eraser)


def _in_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):
        return False


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")
