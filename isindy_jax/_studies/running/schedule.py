"""Cutting what a sweep still has to run into chunks, and handing them to devices or a cluster."""

from collections.abc import Generator, Iterator, Sequence
from typing import Any

from ..._compile.devices import on_cpu
from ..outline import Block, Chunk
from ..trial import Case
from .cluster import run_on_cluster
from .devices import local_plan, run_locally

# A cluster's task is this many local chunks, to outweigh the scheduler's few milliseconds.
_CHUNKS_PER_TASK = 4


def run_gaps(
    cases: Sequence[Case],
    levels: Sequence[float],
    gaps: Sequence[Chunk],
    chunk_size: int | None,
    client: Any,
) -> Generator[tuple[Chunk, Block], None, None]:
    """The trials of `gaps` in chunks, each with its records."""
    bundle = _CHUNKS_PER_TASK if client is not None and on_cpu() else 1
    sizes = [chunk_size or bundle * local_plan(case, None).capacity for case in cases]
    if chunk_size is None and gaps and not on_cpu():
        # Spare slots cost as much as trials. Rounding up lets like counts share a program.
        chunk_size = 2 ** (max(gap.stop - gap.start for gap in gaps) - 1).bit_length()
    work = cases, levels, _split(gaps, sizes), chunk_size
    return run_locally(*work) if client is None else run_on_cluster(client, *work)


def _split(gaps: Sequence[Chunk], sizes: Sequence[int]) -> Iterator[Chunk]:
    for gap in gaps:
        for start in range(gap.start, gap.stop, sizes[gap.case]):
            yield gap._replace(start=start, stop=min(start + sizes[gap.case], gap.stop))
