"""Running chunks on this machine's devices and cores."""

import concurrent.futures
import contextlib
import functools
import importlib
import itertools
import os
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from typing import Any

from ..._compile.devices import local_devices, on_cpu
from ..._methods.external import Caller, on_host
from ..outline import Block, Chunk
from ..trial import Case
from .host import answers
from .runner import Runner

# Chunks handed to each thread ahead of time: enough that none idles, and memory stays bounded.
QUEUED_PER_THREAD = 3

# A chunk, what runs it, and the level and trials to ask of that.
_Job = tuple[Chunk, Runner, tuple[float, int, int]]


def run_locally(
    cases: Sequence[Case], levels: Sequence[float], chunks: Iterable[Chunk], chunk_size: int | None
) -> Generator[tuple[Chunk, Block], None, None]:
    """Each chunk with its records. Chunks of one case should come together."""
    runner = functools.lru_cache(maxsize=1)(lambda case: Runner(cases[case], chunk_size))
    for _, group in itertools.groupby(chunks, lambda chunk: id(cases[chunk.case].method)):
        jobs = (
            (chunk, runner(chunk.case), (levels[chunk.level], chunk.start, chunk.stop))
            for chunk in group
        )
        first = next(jobs)
        case, jobs = cases[first[0].case], itertools.chain([first], jobs)
        yield from _on_host(case, jobs) if on_host(case.method) else _in_threads(jobs)


def _on_host(case: Case, jobs: Iterator[_Job]) -> Iterator[tuple[Chunk, Block]]:
    """The estimator works ahead of the scoring, which draws the data again rather than hold it."""
    method: Any = case.method
    ahead, behind = itertools.tee(jobs)
    data = (each for _, runner, trials in ahead for each in runner.data(*trials))
    processes = min(method.processes or cores(), cores())
    with contextlib.closing(answers(Caller(method.g, case.problem), data, processes)) as found:
        for chunk, runner, trials in behind:
            yield chunk, runner(*trials, list(itertools.islice(found, chunk.stop - chunk.start)))


def _in_threads(jobs: Iterator[_Job]) -> Iterator[tuple[Chunk, Block]]:
    threads = _threads()
    restore_blas = _one_blas_thread() if threads > 1 else lambda: None
    pool = concurrent.futures.ThreadPoolExecutor(threads)
    running: deque[tuple[Chunk, concurrent.futures.Future[Block]]] = deque()
    try:
        for chunk, runner, trials in jobs:
            running.append((chunk, pool.submit(runner, *trials)))
            if len(running) >= QUEUED_PER_THREAD * threads:
                oldest, future = running.popleft()
                yield oldest, future.result()
        for chunk, future in running:
            yield chunk, future.result()
    finally:
        pool.shutdown(cancel_futures=True)
        restore_blas()


def _one_blas_thread() -> Callable[[], Any]:
    """Keep LAPACK's own threads from spinning on the cores that the chunks use, until undone."""
    # Only a library that is loaded can be limited, and JAX calls SciPy's.
    importlib.import_module("scipy.linalg")
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1, "blas").restore_original_limits


def _threads() -> int:
    """One trial's operations are too small for XLA to spread over cores, but chunks are not."""
    return cores() if len(local_devices()) == 1 and on_cpu() else 1


def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
