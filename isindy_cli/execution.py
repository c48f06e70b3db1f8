"""Running a command: the compile cache around it, and its failures as exit codes."""

import contextlib
import importlib
import io
import os
import signal
import sys
import types
import warnings
from collections.abc import Mapping
from typing import Any

from isindy_jax._compile import cache

from . import console

BAD_INPUT = 2
# The shell's convention for a process that a signal ended is 128 plus the signal's number.
INTERRUPTED = 128 + signal.SIGINT
PIPE_CLOSED = 141


def execute(command: str, arguments: Mapping[str, Any]) -> int:
    """Run a command with its parsed arguments, and return the exit code."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    options = types.SimpleNamespace(**arguments)
    run = importlib.import_module(f".{command}", __package__).run
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: console.warn(str(message))
            with cache.switched_off() if options.no_cache else contextlib.nullcontext():
                code = run(options)
        sys.stdout.flush()
        return code
    except BrokenPipeError:
        # Python flushes standard output once more as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return PIPE_CLOSED
    except KeyboardInterrupt:
        return INTERRUPTED
    except ValueError as error:
        console.fail(str(error))
    except OSError as error:
        named = error.filename is not None and error.strerror
        console.fail(f"{error.filename}: {error.strerror}." if named else str(error))
    except MemoryError:
        console.fail("there is not enough memory. Use fewer samples, terms or trials.")
    return BAD_INPUT
