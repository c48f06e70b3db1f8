"""What a user is told while a program compiles."""

import io
import sys
import time
import types

import numpy as np
import pytest

from isindy_jax._base import terminal
from isindy_jax._compile.programs import COMPILING, call_compiled


class Terminal(io.StringIO):
    def isatty(self):
        return True


def shown(stream, monkeypatch, patience=0.01):
    """What two calls of a function that is slow to trace write to standard error."""

    def slow(x):
        time.sleep(0.2)
        return x + 1

    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(terminal, "PATIENCE", patience)
    monkeypatch.setenv("COLUMNS", "200")
    assert [call_compiled(slow, np.array(x)) for x in (1, 2)] == [2, 3]
    return stream.getvalue()


def test_a_terminal_is_told_once_and_then_wiped(monkeypatch):
    assert shown(Terminal(), monkeypatch) == f"\r{COMPILING}\r{' ' * len(COMPILING)}\r"


def test_a_notebook_keeps_the_line(monkeypatch):
    shell = types.SimpleNamespace(get_ipython=lambda: types.SimpleNamespace(kernel=None))
    monkeypatch.setitem(sys.modules, "IPython", shell)
    assert shown(io.StringIO(), monkeypatch) == f"{COMPILING}\n"


@pytest.mark.parametrize(("stream", "patience"), [(io.StringIO, 0.01), (Terminal, 600)])
def test_a_pipe_and_a_short_wait_get_nothing(stream, patience, monkeypatch):
    assert shown(stream(), monkeypatch, patience) == ""
