"""Cutting what a sweep still has to run into chunks, and handing them to devices or a cluster."""

import contextlib
import warnings
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from typing import Any

from ..._base.status import has_failed
from ..._base.terminal import printable
from ..._compile.batches import width_for
from ..._compile.devices import local_devices, on_cpu
from ..._methods.external import External, name_of_function
from ..outline import Block, Chunk
from ..trial import Case
from .cluster import run_on_cluster
from .devices import run_locally
from .runner import ERRORS, local_plan

# A cluster's task is this many local chunks, to outweigh the scheduler's few milliseconds.
_CHUNKS_PER_TASK = 4
_LONGEST_MESSAGE = 300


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
        devices, longest = len(local_devices()), max(gap.stop - gap.start for gap in gaps)
        chunk_size = devices * width_for(-(-longest // devices))
    work = cases, levels, _split(_strangers_first(cases, gaps), sizes), chunk_size
    return _reported(cases, run_locally(*work) if client is None else run_on_cluster(client, *work))


def _strangers_first(cases: Sequence[Case], gaps: Sequence[Chunk]) -> list[Chunk]:
    """With one trial of each `External` in front, so that a mistake in it shows at once."""
    firsts, rest = {}, []
    for gap in gaps:
        method = cases[gap.case].method
        if isinstance(method, External) and id(method) not in firsts:
            firsts[id(method)] = gap._replace(stop=gap.start + 1)
            gap = gap._replace(start=gap.start + 1)
        rest.append(gap)
    return [*firsts.values(), *rest]


def _split(gaps: Sequence[Chunk], sizes: Sequence[int]) -> Iterator[Chunk]:
    for gap in gaps:
        for start in range(gap.start, gap.stop, sizes[gap.case]):
            yield gap._replace(start=start, stop=min(start + sizes[gap.case], gap.stop))


def _reported(
    cases: Sequence[Case], results: Generator[tuple[Chunk, Block], None, None]
) -> Generator[tuple[Chunk, Block], None, None]:
    """`results`, and after them one warning of all the trials that `External`s failed."""
    run, failed, causes = Counter(), Counter(), {}
    with contextlib.closing(results):
        for chunk, block in results:
            if isinstance(method := cases[chunk.case].method, External):
                which = id(method), name_of_function(method.g)
                run[which] += chunk.stop - chunk.start
                failed[which] += int(has_failed(block["status"][0]).sum())
                for text in block.pop(ERRORS, ()):
                    causes.setdefault(which, f"The first exception: {text[:_LONGEST_MESSAGE]}")
            yield chunk, block
    lines = [
        f"{which[1]} failed in {count:,} of {run[which]:,} trials, which count against it. "
        + causes.get(which, "Its result was not finite, or the draw had too few values to fit.")
        for which, count in failed.items()
        if count
    ]
    if lines:
        warnings.warn("\n".join(map(printable, lines)), stacklevel=3)
