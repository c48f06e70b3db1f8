"""Where a study's per-trial results are kept."""

import abc
import math
from collections.abc import Iterator, Sequence
from typing import final

import numpy as np

from ..outline import Block, Chunk, Outline
from .versions import Version, this_version

# Beyond this a study belongs on disk, whatever the machine.
_MAX_BYTES_IN_MEMORY = 8e9
# Trials that are read at once, so that statistics need little memory of their own.
_BLOCK_TRIALS = 16_384


class AbstractRecords(abc.ABC):
    """The records of every trial, written and read a block at a time."""

    outline: Outline
    versions: list[Version]

    @abc.abstractmethod
    def missing(self) -> list[Chunk]:
        """The trials that are still to be run, in the order of `outline.groups`."""

    @abc.abstractmethod
    def write(self, chunk: Chunk, block: Block) -> None:
        """Keep `block`. A threshold axis of length one stands for every threshold."""

    @abc.abstractmethod
    def blocks(self, case: int, level: int, names: Sequence[str]) -> Iterator[Block]:
        """These fields of one case and noise level, in the order of the trials."""

    def array(self, name: str) -> np.ndarray:
        """One field of all trials, with shape `(case, threshold, level, trial, ...)`."""
        whole = _allocate(self.outline, name)
        for case, level in self.outline.groups:
            parts = [block[name] for block in self.blocks(case, level, [name])]
            np.concatenate(parts, axis=1, out=whole[case, :, level])
        return whole


@final
class MemoryRecords(AbstractRecords):
    """Records in arrays: `arrays` if they are given, else empty ones to be filled."""

    def __init__(
        self,
        outline: Outline,
        arrays: dict[str, np.ndarray] | None = None,
        versions: list[Version] | None = None,
    ) -> None:
        self.outline, self.versions = outline, versions or [this_version()]
        if arrays is None:
            fields = outline.fields.values()
            each = sum(math.prod(shape) * np.dtype(dtype).itemsize for shape, dtype in fields)
            size = each * math.prod(outline.shape) * outline.trials
            if size > _MAX_BYTES_IN_MEMORY:
                raise ValueError(
                    f"The results would take {size / 1e9:,.0f} GB of memory. Pass store=DIR to "
                    "keep them on disk, or run fewer trials."
                )
            arrays = {name: _allocate(outline, name) for name in outline.fields}
        self._arrays = arrays

    def missing(self) -> list[Chunk]:
        return [Chunk(*group, 0, self.outline.trials) for group in self.outline.groups]

    def write(self, chunk: Chunk, block: Block) -> None:
        for name, values in block.items():
            self._arrays[name][chunk.case, :, chunk.level, chunk.start : chunk.stop] = values

    def blocks(self, case: int, level: int, names: Sequence[str]) -> Iterator[Block]:
        for start in range(0, self.outline.trials, _BLOCK_TRIALS):
            trials = slice(start, start + _BLOCK_TRIALS)
            yield {name: self._arrays[name][case, :, level, trials] for name in names}

    def array(self, name: str) -> np.ndarray:
        return self._arrays[name]


def _allocate(outline: Outline, name: str) -> np.ndarray:
    field = outline.fields[name]
    return np.empty((*outline.grid, outline.trials, *field.shape), field.dtype)
