"""Running chunks on a dask.distributed cluster."""

import collections
import functools
import itertools
import pickle
import threading
import urllib.parse
from collections.abc import Generator, Iterable, Sequence
from typing import Any

import jax
import numpy as np

from ..._compile.batches import share_accelerators
from ..._compile.devices import double_precision
from ..identity import APPROXIMATE, described
from ..outline import Block, Chunk
from ..trial import Case, terms_along
from .devices import QUEUED_PER_THREAD
from .runner import Runner

# Work to offer a cluster that has few workers yet, so that an adaptive one grows.
_LEAST_QUEUED = 64
_ANY_LEVEL = 0.1

_compiling = threading.Lock()


def check_client(client: Any) -> None:
    if not all(hasattr(client, name) for name in ("submit", "nthreads", "asynchronous")):
        raise ValueError(f"client must be a dask.distributed.Client, not {client!r}.")
    if client.asynchronous or client.status != "running":
        raise ValueError("client must be open and synchronous. Make one with Client(cluster).")


def run_on_cluster(
    client: Any,
    cases: Sequence[Case],
    levels: Sequence[float],
    chunks: Iterable[Chunk],
    chunk_size: int | None,
) -> Generator[tuple[Chunk, Block], None, None]:
    """Each chunk with its records, as they finish. Dask reruns what a lost worker held."""
    import cloudpickle
    from distributed import as_completed

    @functools.lru_cache(maxsize=1)
    def parcel(case: int) -> Any:
        content = cases[case], expected_of(cases[case])
        try:
            packed = cloudpickle.dumps(content)
        except (pickle.PicklingError, TypeError, AttributeError) as error:
            raise ValueError(
                f"A function of this sweep cannot be sent to the workers ({error}). Let it make "
                "that object itself, or run without a client."
            ) from None
        # The result of a task can be made again, whereas scattered data dies with its worker.
        return client.submit(bytes, packed, pure=False)

    waiting, running = iter(chunks), {}
    finished = as_completed(loop=client.loop)

    def top_up() -> None:
        threads = client.nthreads()
        limit = max(_LEAST_QUEUED, QUEUED_PER_THREAD * sum(threads.values()))
        settings = (chunk_size, double_precision(), _per_host(threads))
        for chunk in itertools.islice(waiting, max(limit - len(running), 0)):
            trials = (levels[chunk.level], chunk.start, chunk.stop)
            future = client.submit(run_parcel, parcel(chunk.case), *settings, *trials, pure=False)
            running[future] = chunk
            finished.add(future)

    try:
        top_up()
        # All that has finished is fetched at once, or round trips would limit a large cluster.
        while running:
            batch = finished.next_batch()
            blocks, done = client.gather(batch), [running.pop(future) for future in batch]
            top_up()
            yield from zip(done, blocks, strict=True)
    finally:
        if running and client.status == "running":
            client.cancel(list(running))


def _per_host(addresses: Iterable[str]) -> int:
    """The most workers that share one machine. Threads of one process count once."""
    places = [urllib.parse.urlsplit(address) for address in addresses]
    hosts = collections.Counter(place.hostname for place in places if place.scheme != "inproc")
    return max(hosts.values(), default=1)


def run_parcel(
    parcel: bytes,
    chunk_size: int | None,
    x64: bool,
    neighbours: int,
    level: float,
    start: int,
    stop: int,
) -> Block:
    """A worker's task. It prepares and compiles each case once, for its own devices."""
    with _compiling, jax.enable_x64(x64):
        share_accelerators(neighbours)
        runner = _runner(parcel, chunk_size, x64)
    return runner(level, start, stop)


def expected_of(case: Case) -> list[np.ndarray]:
    """What a worker must reproduce: a function in a module reads the worker's copy of that."""
    drawn = described([case], [_ANY_LEVEL])
    sums = [np.reshape(drawn.get(name, 0.0), (1, -1)) for name in APPROXIMATE]
    return [terms_along(case.problem), *sums]


@functools.lru_cache(maxsize=2)
def _runner(parcel: bytes, chunk_size: int | None, x64: bool) -> Runner:
    case, expected = pickle.loads(parcel)
    precision = np.finfo(expected[0].dtype).eps ** 0.5
    for here, there in zip(expected_of(case), expected, strict=True):
        margin = precision * np.abs(np.nan_to_num(there)).max(axis=0)
        if not np.isclose(here, there, 0, margin, equal_nan=True).all():
            raise ValueError(
                "A custom term, an input or a function that draws gives other values on a worker "
                "than here. It reads a constant that was changed in this process only: make that "
                "a default argument of a lambda, or change it in the module's file and restart "
                "the workers."
            )
    return Runner(case, chunk_size)
