"""Run independent tasks here, on a ``concurrent.futures`` executor or on a Dask cluster."""

import warnings
from collections.abc import Callable, Generator, Iterable
from concurrent import futures
from contextlib import closing
from typing import Any, Protocol, TypeVar

from tqdm import tqdm

from .quiet import isolate_warnings, temporary_filters

Item = TypeVar("Item")
Result = TypeVar("Result")


class Executor(Protocol):
    """A `concurrent.futures.Executor` or a Dask ``Client``."""

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any: ...


class _InTurn:
    """In place of an executor, where none would leave the choice to the package."""

    def submit(self, function: Callable[[], Any], /) -> futures.Future[Any]:
        future: futures.Future[Any] = futures.Future()
        future.set_result(function())
        return future


class _Bar(tqdm):
    monitor_interval = 0  # its thread would outlive it, and rule out a fork


IN_TURN = _InTurn()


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
        _Bar(total=len(items), desc=label, disable=hidden, leave=False) as bar,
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
    if executor is None or executor is IN_TURN:
        yield from enumerate(_Task(function, item) for item in items)
        return
    if hasattr(executor, "get_executor"):
        # A Dask Client. Tasks read files, so it must not reuse the result of an equal call.
        executor = executor.get_executor(pure=False)
    pending, on_threads = {}, isinstance(executor, futures.ThreadPoolExecutor)
    with temporary_filters():  # those that threads leak must not silence the rest of the run
        if on_threads:  # a task that restores its filters would end another's quiet too soon
            warnings.filterwarnings("ignore", module=r"(astropy|numpy)\.")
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
