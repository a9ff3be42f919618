"""Pieces of one large sum, on the cores that nothing else of ours is using."""

import multiprocessing
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import TypeVar

from threadpoolctl import threadpool_limits

from .machine import usable_cores

Item = TypeVar("Item")
Result = TypeVar("Result")

_FEWEST_PIECES = 8  # for threads to pay
_FEW_ROWS = 100_000  # these make too few pieces for `side_by_side` to use threads
_MOST_THREADS = 4  # more would only wait for the memory
# The process that has asked for a number of threads, since its forks inherit this; and the number.
_asked: ContextVar[tuple[int, int]] = ContextVar("asked", default=(0, 0))


def is_worker() -> bool:
    """Whether this is a process or a thread of some pool, which has the cores already."""
    is_main = threading.current_thread() is threading.main_thread()
    return multiprocessing.parent_process() is not None or not is_main


@contextmanager
def at_most(threads: int) -> Iterator[None]:
    """Let this thread's sums and linear algebra have so many, whether or not it is a worker."""
    token = _asked.set((os.getpid(), threads))
    try:
        with threadpool_limits(threads, "blas"):
            yield
    finally:
        _asked.reset(token)


def one_thread_if_small(n_rows: int) -> AbstractContextManager[None]:
    """With few rows the matrices are small, and the threads of BLAS only wait for each other."""
    return at_most(1) if n_rows < _FEW_ROWS and not is_worker() else nullcontext()


def _n_threads() -> int:
    process, count = _asked.get()
    if process != os.getpid():
        count = 1 if is_worker() else usable_cores()
    return min(count, _MOST_THREADS)


def side_by_side(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """``function`` of each item, in order. It should spend its time in NumPy."""
    items = list(items)
    if len(items) < _FEWEST_PIECES or (count := _n_threads()) < 2:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(count) as pool:
        for first in range(0, len(items), 4 * count):  # so that few results wait at once
            yield from pool.map(function, items[first : first + 4 * count])
