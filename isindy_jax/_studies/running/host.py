"""Running a user's estimator outside the compiled programs: here, or in a process on each core."""

import contextlib
import itertools
import os
import pickle
import signal
import threading
import time
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future
from typing import Any, NamedTuple

import numpy as np

from ..._compile.devices import double_precision
from ..._methods.external import Caller

# Processes take a second or two to start, so they are started once as much has been spent here.
_SECONDS_HERE = 1.0
# A trial that is quicker than this takes as long to draw, send and score.
_LEAST_SECONDS = 1e-3
# A task of this length outweighs its sending, and leaves little for one process to finish alone.
_TASK_SECONDS = 0.1
# Each process has one task to run and one waiting.
_TASKS_PER_PROCESS = 2
_THREAD_LIMITS = ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA", "NUMEXPR")


class Data(NamedTuple):
    """What one trial's estimator is given. The runs lie end to end."""

    t: np.ndarray
    y: np.ndarray
    inputs: np.ndarray
    run_lengths: tuple[int, ...]


class Answer(NamedTuple):
    """The coefficients stacked on their standard errors, and the exception's text if any."""

    values: np.ndarray
    error: str


def answer(caller: Caller, data: Data) -> Answer:
    try:
        # Copies, which it may write to.
        result = caller(data.t.copy(), data.y.copy(), data.inputs.copy(), data.run_lengths)
    except Exception as error:
        return Answer(np.full((2, *caller.shape), np.nan), f"{type(error).__name__}: {error}")
    return Answer(np.asarray(caller.checked(result)), "")


def answers(
    caller: Caller, trials: Iterable[Data], processes: int
) -> Generator[Answer, None, None]:
    """Each trial's answer, in order. The work goes on here until other processes are ready."""
    waiting, spent, quickest = iter(trials), 0.0, np.inf
    with contextlib.ExitStack() as stack:
        pool = sample = check = None
        for data in waiting:
            began = time.perf_counter()
            found = answer(caller, data)
            seconds = time.perf_counter() - began
            spent, quickest = spent + seconds, quickest if found.error else min(quickest, seconds)
            yield found
            if processes == 1 or spent < _SECONDS_HERE or quickest < _LEAST_SECONDS or found.error:
                continue
            if check is None or sample is None:
                sample, pool = (data, found), stack.enter_context(_pool(caller, processes))
                check = pool.submit(_answer_all, [data]) if pool else Future()
            elif check.done():
                if _agrees(check, caller, *sample):
                    size = max(int(_TASK_SECONDS / quickest), 1)
                    yield from _spread(pool, waiting, size, _TASKS_PER_PROCESS * processes)
                stack.close()
                processes = 1


def _agrees(check: Future, caller: Caller, data: Data, here: Answer) -> bool:
    """Whether the function has arrived as it is. A module's constant may differ over there."""

    def same(other: Answer) -> bool:
        return np.allclose(other.values, here.values, 1e-6, 0, equal_nan=True)

    if check.exception() is not None:
        return False
    (there,) = check.result()
    # One that draws random numbers does not even agree with itself.
    return same(there) or not (there.error or same(answer(caller, data)))


def _spread(pool: Any, trials: Iterator[Data], size: int, ahead: int) -> Iterator[Answer]:
    running: deque[Future] = deque()
    try:
        while task := list(itertools.islice(trials, size)):
            running.append(pool.submit(_answer_all, task))
            if len(running) >= ahead:
                yield from running.popleft().result()
        for future in running:
            yield from future.result()
    except BrokenExecutor as error:
        raise RuntimeError(
            "A process that ran an External method has died: it crashed, or ran out of memory. "
            "Pass External(g, processes=1) to run it in this process."
        ) from error


@contextlib.contextmanager
def _pool(caller: Caller, processes: int) -> Iterator[Any]:
    """Processes that hold `caller`, or None if it cannot be sent or they cannot be started."""
    import cloudpickle
    from joblib.externals.loky import ProcessPoolExecutor

    # Each has one core, and none may claim a GPU's memory.
    settings = {f"{name}_NUM_THREADS": "1" for name in _THREAD_LIMITS}
    settings |= {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": str(int(double_precision()))}
    with contextlib.ExitStack() as stack:
        try:
            given = cloudpickle.dumps(caller), os.getpid()
            # Unlike multiprocessing, loky does not run the user's script again in each process.
            pool = ProcessPoolExecutor(processes, initializer=_begin, initargs=given, env=settings)
            stack.callback(pool.shutdown, kill_workers=True)
            pool.submit(int)
        except Exception:
            pool = None
        yield pool


# In a worker: its caller, as bytes until the first task, whose error then says if it is unreadable.
_held: list[Any] = []


def _begin(parcel: bytes, parent: int) -> None:
    def follow_parent() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    # Ctrl-C is for the parent, which then ends its workers. If it is killed, they end themselves.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        threading.Thread(target=follow_parent, daemon=True).start()
    _held[:] = [parcel]


def _answer_all(trials: list[Data]) -> list[Answer]:
    if isinstance(_held[0], bytes):
        _held[0] = pickle.loads(_held[0])
    return [answer(_held[0], data) for data in trials]
