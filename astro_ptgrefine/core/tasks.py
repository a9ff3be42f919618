"""Run independent tasks here, on a ``concurrent.futures`` executor or on a Dask cluster."""

import multiprocessing
import os
import signal
import threading
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent import futures
from contextlib import closing, contextmanager
from typing import Any, Protocol, TypeVar

from tqdm import tqdm

from .quiet import isolate_warnings, temporary_filters

Item = TypeVar("Item")
Result = TypeVar("Result")

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
_CONNECT_SECONDS = 10


class Executor(Protocol):
    """A `concurrent.futures.Executor` or a Dask ``Client``."""

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any: ...


def run_tasks(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    *,
    executor: Executor | None = None,
    progress: bool = False,
    label: str = "",
    on_error: Callable[[Exception], Result] | None = None,
) -> list[Result]:
    """``function`` of each item, in order.

    The first error is raised and cancels the rest, unless ``on_error`` turns it into a result.
    That also covers the errors that a task cannot catch, such as the death of its worker.

    A task must return its warnings as data: one that it raises is lost in another process, and
    may meet the filters of another task on a thread.
    """
    items = list(items)
    results: list[Any] = [None] * len(items)
    hidden = None if progress and len(items) > 1 else True  # None: shown on a terminal only
    with (
        tqdm(total=len(items), desc=label, disable=hidden, leave=False) as bar,
        closing(_as_finished(function, items, executor)) as finished,
    ):
        for index, fetch in finished:
            try:
                results[index] = fetch()
            except Exception as error:
                if on_error is None:
                    raise
                results[index] = on_error(error)
            bar.update()
    return results


def check_executor(executor: Any) -> None:
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise TypeError(
            "executor must be a concurrent.futures executor or a Dask Client, such as "
            f"ProcessPoolExecutor(4); got {executor!r}."
        )


def _as_finished(
    function: Callable[[Item], Result], items: list[Item], executor: Any
) -> Generator[tuple[int, Callable[[], Result]]]:
    check_executor(executor)
    if executor is None:
        yield from enumerate(_Task(function, item) for item in items)
        return
    if hasattr(executor, "get_executor"):
        # A Dask Client. Tasks read files, so it must not reuse the result of an equal call.
        executor = executor.get_executor(pure=False)
    pending, on_threads = {}, isinstance(executor, futures.ThreadPoolExecutor)
    with temporary_filters():  # those that threads leak must not silence the rest of the run
        if on_threads:  # a task that restores its filters would end another's quiet too soon
            warnings.filterwarnings("ignore", module=r"(astropy|numpy|photutils)\.")
        try:
            for index, item in enumerate(items):
                pending[_submit(executor, _Task(function, item))] = index
            for future in futures.as_completed(pending):
                yield pending.pop(future), future.result
        finally:
            running = [future for future in pending if not future.cancel()]
            if on_threads:
                futures.wait(running)  # or they would change the filters after we return


def _submit(executor: Any, task: Callable[[], Any]) -> Any:
    try:
        return executor.submit(task)
    except futures.BrokenExecutor as error:  # an earlier task has already killed the pool
        failed: futures.Future[Any] = futures.Future()
        failed.set_exception(error)
        return failed


class _Task:
    """A call that Dask cannot look into: it rebuilds any list or dataclass among arguments."""

    def __init__(self, function: Callable[[Any], Any], item: Any) -> None:
        self.function, self.item = function, item

    @isolate_warnings
    def __call__(self) -> Any:
        return self.function(self.item)


@contextmanager
def open_executor(jobs: int | None = None, scheduler: str | None = None) -> Iterator[Any]:
    """The executor that ``--jobs`` and ``--scheduler`` ask for; None for a serial run."""
    jobs = 1 if jobs is None else jobs
    if jobs < 1:
        raise ValueError(f"--jobs must be 1 or more; got {jobs}.")
    if scheduler is not None and jobs > 1:
        raise ValueError("Give --jobs or --scheduler, not both: a cluster has its own workers.")
    if scheduler is not None:
        with _connect(scheduler) as client:
            yield client
    elif jobs == 1:
        yield None
    else:
        # A forked worker would inherit a BLAS that has already started its threads.
        context = multiprocessing.get_context("spawn")
        others = set(multiprocessing.active_children())
        with (
            _one_thread_in_children(),
            futures.ProcessPoolExecutor(jobs, context, _end_with_parent) as pool,
        ):
            try:
                _start_deaf(pool, jobs)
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
