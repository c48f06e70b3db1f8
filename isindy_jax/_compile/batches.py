"""How many problems a device takes at once: by its memory, and by what the compiler says of it."""

import contextlib
import os
from collections.abc import Callable
from typing import Any, TypeVar

from .._base.terminal import notice
from .devices import NARROW, local_devices
from .keys import key_of
from .programs import COMPILING, compiled, find, sole_device
from .trees import placed

_Result = TypeVar("_Result")

# More problems side by side make no accelerator faster, and each waits for the slowest.
WIDEST = 4_096
# Of the free memory. The rest is for fragmentation, and for libraries' own workspaces.
_SHARE = 0.7
# What a device that does not report its memory is taken to have: the least of current cards.
_ASSUMED_BYTES = 4 * 2**30
# Work up to this width is measured by the very program that will run it, so it compiles once.
_PROBE = 256

_OUT_OF_MEMORY = ("resource_exhausted", "out of memory")


class Resident:
    """As `compiled`, but its results stay on the device, and it knows its need of memory."""

    def __init__(self, function: Callable, *arguments: Any, reads: Any = ()) -> None:
        key = key_of(function, arguments, reads)
        self._device = sole_device(key, arguments)
        if self._device is None:
            self._program: Any = compiled(function, *arguments, reads=reads)
        else:
            with notice(COMPILING) as compiling:
                self._program = find(function, arguments, key, self._device, False, compiling)

    def __call__(self, *arguments: Any) -> Any:
        return self._program(*(placed(arguments, self._device) if self._device else arguments))

    @property
    def memory(self) -> int:
        """The bytes that a call takes beside its arguments, or 0 if the compiler does not say."""
        with contextlib.suppress(Exception):
            figures = self._program.wait().memory_analysis()
            return figures.temp_size_in_bytes + figures.output_size_in_bytes
        return 0


def width_for(count: int) -> int:
    """For `count` problems. Spare places cost as much as the others, but like counts share one."""
    return min(2 ** (count - 1).bit_length(), WIDEST)


def budget() -> float:
    """The bytes that a batch may take on each local device."""
    return _SHARE * min(map(_free_bytes, local_devices()))


def _free_bytes(device: Any) -> int:
    with contextlib.suppress(Exception):  # Some backends have no figures, and others raise.
        figures = device.memory_stats()
        return int(figures["bytes_limit"] - figures.get("bytes_in_use", 0))
    return _ASSUMED_BYTES


def share_accelerators(processes: int) -> None:
    """Before JAX starts, claim only one of `processes` parts of each GPU, unless told otherwise."""
    names = ("XLA_PYTHON_CLIENT_MEM_FRACTION", "XLA_CLIENT_MEM_FRACTION")
    if processes > 1 and not any(name in os.environ for name in names):
        os.environ[names[0]] = f"{0.75 / processes:.4f}"  # JAX's own share is three quarters.
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


class Batches:
    """The width of a batch, which is halved whenever memory runs out.

    Attributes:
        planned: The bytes that the first width is expected to take, if it was `fitted`.
    """

    def __init__(self, width: int, planned: float = 0.0) -> None:
        self.width, self.planned = width, planned

    @staticmethod
    def fitted(wanted: int, least: int, measure: Callable[[int], int]) -> "Batches":
        """The widest that fits in memory, up to `wanted`.

        Args:
            least: The bytes that one problem takes at the very least.
            measure: Compiles for a width, and gives the bytes that it takes, or 0.
        """
        room = budget()
        probe = Batches(_within(min(wanted, _PROBE), room / least))
        taken = probe.attempt(measure)
        each = max(taken / probe.width, least)
        width = _within(wanted if taken else probe.width, room / each)
        if width <= NARROW < probe.width:
            # A narrow batch gets other algorithms, which take more.
            return Batches.fitted(width, least, measure)
        return Batches(width, each * width)

    def attempt(self, run: Callable[[int], _Result]) -> _Result:
        """`run(width)`, which must wait for its results, at the first width that has room."""
        while True:
            width = self.width
            try:
                return run(width)
            except (MemoryError, RuntimeError, ValueError) as error:
                text = str(error).lower()
                if not (isinstance(error, MemoryError) or any(w in text for w in _OUT_OF_MEMORY)):
                    raise
                if width == 1:
                    raise MemoryError(
                        "One fit alone needs more memory than the device has free. Shorten the "
                        "record, use fewer terms or thresholds, or run on the CPU with "
                        "JAX_PLATFORMS=cpu."
                    ) from error
                self.width = min(self.width, width // 2)


def _within(wanted: int, room: float) -> int:
    """`wanted`, or else a power of two, so that a little less free memory compiles nothing."""
    return wanted if wanted <= room else 2 ** (max(int(room), 1).bit_length() - 1)
