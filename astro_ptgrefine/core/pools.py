"""Workers on this machine: as many as are asked for, or as its cores and memory allow."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager, nullcontext
from typing import Any, TypeVar

from .machine import free_memory, usable_cores
from .quiet import quiet
from .tasks import IN_TURN, run_tasks
from .threads import at_most, is_worker

Item = TypeVar("Item")
Result = TypeVar("Result")

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
_CONNECT_SECONDS = 10
_WORKER_BYTES = 100e6  # that one needs besides its task
_MEMORY_SHARE = 0.8  # of what is free
_MOST_THREADS = 3  # more would only wait for each other's Python code

_inherited: list[Callable[[int], Any]] = []  # what forked workers find, with no need to pickle it


def n_workers(task_bytes: float) -> int:
    """That the machine has room for. It is 1 within a worker, whose own pool has the cores."""
    if is_worker():
        return 1
    room = _MEMORY_SHARE * free_memory() / (task_bytes + _WORKER_BYTES)
    return max(int(min(usable_cores(), room)), 1)


def can_fork() -> bool:
    """A fork starts at once and imports nothing, but another thread may hold a lock for ever."""
    return sys.platform == "linux" and threading.active_count() == 1


def run_on_this_machine(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    *,
    task_bytes: float,
    may_fork: bool,
    **options: Any,
) -> list[Result]:
    """As `run_tasks`, in forked processes or else on threads.

    No process is spawned, since that would run the caller's script again. Linear algebra gets one
    thread in any case, so that the results are the same on any number of cores.
    """
    count = min(n_workers(task_bytes), len(items))
    with at_most(1):
        if count > 1 and may_fork and can_fork():
            _inherited.append(lambda index: function(items[index]))
            try:
                with _processes(count) as pool:
                    return run_tasks(_call_inherited, range(len(items)), executor=pool, **options)
            except futures.BrokenExecutor:  # most likely for want of memory
                count = 1
            finally:
                _inherited.pop()
        if count <= 1:
            return run_tasks(function, items, **options)
        with futures.ThreadPoolExecutor(min(count, _MOST_THREADS)) as pool:
            return run_tasks(function, items, executor=pool, **options)


def _call_inherited(index: int) -> Any:
    return _inherited[-1](index)


@contextmanager
def open_executor(jobs: int | None = None, scheduler: str | None = None) -> Iterator[Any]:
    """The executor that ``--jobs`` and ``--scheduler`` ask for; None if neither is given."""
    if jobs is not None and jobs < 1:
        raise ValueError(f"--jobs must be 1 or more; got {jobs}.")
    if scheduler is not None and (jobs or 1) > 1:
        raise ValueError("Give --jobs or --scheduler, not both: a cluster has its own workers.")
    if scheduler is not None:
        with _connect(scheduler) as client:
            yield client
    elif jobs is None:
        yield None
    else:
        with (
            at_most(1),
            nullcontext(IN_TURN) if jobs == 1 else _processes(jobs) as pool,
        ):
            yield pool


@contextmanager
def _processes(count: int) -> Iterator[futures.ProcessPoolExecutor]:
    context = multiprocessing.get_context("fork" if can_fork() else "spawn")
    others = set(multiprocessing.active_children())
    with (
        _one_thread_in_children(),
        futures.ProcessPoolExecutor(count, context, _end_with_parent) as pool,
    ):
        try:
            with quiet(DeprecationWarning):  # of threads that are not Python's, such as BLAS's
                _start_deaf(pool, count)
            yield pool
        except KeyboardInterrupt:
            # Before Python 3.12, the pool's own thread trips over the cancelled tasks.
            threading.excepthook = lambda _: None
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()
            raise


def _start_deaf(pool: Any, jobs: int) -> None:
    """A terminal interrupts every process of a command, unless it began with the signal blocked."""
    if not hasattr(signal, "pthread_sigmask"):
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        for _ in range(jobs):
            pool.submit(int)  # each task that finds no idle worker starts one
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise ImportError("--scheduler needs Dask: pip install 'astro_ptgrefine[dask]'") from None
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except OSError:
        raise ConnectionError(
            f"No Dask scheduler answers at {address}. Check the address, or use --jobs."
        ) from None


@contextmanager
def _one_thread_in_children() -> Iterator[None]:
    unset = [name for name in _THREAD_VARIABLES if name not in os.environ]
    os.environ.update(dict.fromkeys(unset, "1"))
    try:
        yield
    finally:
        for name in unset:
            os.environ.pop(name, None)


def _end_with_parent() -> None:
    """Without this, the workers of a killed command would wait for tasks for ever."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
