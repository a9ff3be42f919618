"""Keep the process's warning filters as they were, whichever threads run our code.

Threads that leave `warnings.catch_warnings` out of order make its filters last for good, and
astropy uses it inside our calls. So the first thread in opens one more, round all
the others, and the last thread out closes it. Until then, threads share each other's filters.
"""

import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])


class _Guard:
    def __init__(self) -> None:
        self.lock, self.entries, self.outermost = threading.RLock(), 0, ExitStack()
        self.recording = threading.RLock()


@contextmanager
def _guarded() -> Iterator[None]:
    # With this flag of Python 3.14, each thread has filters of its own, and must restore them.
    guard = _Guard() if getattr(sys.flags, "context_aware_warnings", False) else _guard
    with guard.lock:
        if not guard.entries:
            guard.outermost.enter_context(warnings.catch_warnings())
        guard.entries += 1
    try:
        yield
    finally:
        with guard.lock:
            guard.entries -= 1
            if not guard.entries:
                guard.outermost.close()


def isolate_warnings(function: Function) -> Function:
    """For tasks and public functions that use astropy. ``stacklevel`` must count its one frame."""
    return _guarded()(function)


@contextmanager
def quiet(*categories: type[Warning]) -> Iterator[None]:
    """Ignore warnings of these categories, or of all if none is given."""
    with temporary_filters():
        for category in categories or (Warning,):
            warnings.simplefilter("ignore", category)
        yield


@contextmanager
def temporary_filters() -> Iterator[None]:
    """Filters set in this block end with it, even within a call that is already isolated."""
    with _guarded(), warnings.catch_warnings():
        yield


@contextmanager
def recorded_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Collect warnings. Threads take turns, so the block must not wait for another that records."""
    with _guard.recording, _guarded(), warnings.catch_warnings(record=True) as caught:
        yield caught


def _start_afresh() -> None:
    """A forked worker never reaches the end of the blocks that were open in its parent."""
    global _guard
    _guard.outermost.close()
    _guard = _Guard()


_guard = _Guard()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)
