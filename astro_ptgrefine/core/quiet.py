"""Filtering and catching warnings for one thread, with no effect on the others.

`warnings.catch_warnings` swaps state that the whole process shares. While it is open it filters
the warnings of every thread, and two threads that leave it out of order make its filters last for
good. Avoiding it is not enough, since astropy and photutils use it whenever they build a column,
parse a unit or clip the sky, and a lock round those calls would make threads useless.

So while any thread is in an `isolated_warnings` block, four attributes of `warnings` have
stand-ins. On a thread in such a block they make each new filter, and each recording, apply to that
thread alone. On any other thread they do what the originals do. The last block to end puts the
originals back.
"""

import os
import re
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import wraps
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Show = Callable[[warnings.WarningMessage], object]

_ANY_TEXT = re.compile("")


@contextmanager
def quiet(*categories: type[Warning]) -> Iterator[None]:
    """Ignore this thread's warnings of these categories, or of all if none is given."""
    with isolated_warnings():
        for category in categories or (Warning,):
            warnings.simplefilter("ignore", category)
        yield


@contextmanager
def isolated_warnings(show: Show | None = None) -> Iterator[None]:
    """Filters set in this block, by any library, apply to this thread and end with the block.

    The filters that were set before still apply. With ``show``, this thread's warnings that pass
    the filters go to it, and are not printed.
    """
    outer = _thread.block
    block = _Block(show or (outer.show if outer else None))
    try:
        block.open()
        _thread.block = block
        yield
    finally:
        _thread.block = outer
        block.close()


def isolate_warnings(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run a function in `isolated_warnings`. Every public function needs this.

    It adds a frame to the stack, which the ``stacklevel`` of a warning must count.
    """

    @wraps(function)
    def isolated(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with isolated_warnings():
            return function(*args, **kwargs)

    return isolated


class _ThreadPattern(threading.local):
    """The message pattern of a filter, which matches nothing except on a thread that sets `match`.

    Both kinds of ``match`` are built in. Python code here would let another thread change the
    list of filters while the interpreter is walking it.
    """

    match: Callable[[str], object] = ().__contains__


class _Block:
    """One `isolated_warnings` block, and the filters that were set in it."""

    def __init__(self, show: Show | None) -> None:
        self.show = show
        self._added: list[tuple[Any, tuple[Any, ...]]] = []  # each filter, after its list

    def open(self) -> None:
        with _lock:
            _open_blocks.add(self)
            if len(_open_blocks) == 1:
                _originals.update({name: getattr(warnings, name) for name in _STAND_INS})
                vars(warnings).update(_STAND_INS)

    def add_filter(self, action: str, message: Any, *rest: Any, append: bool) -> None:
        pattern = _ThreadPattern()
        pattern.match = (message or _ANY_TEXT).match
        _originals["_add_filter"](action, pattern, *rest, append=append)
        self._added.append((warnings.filters, (action, pattern, *rest)))

    def close(self) -> None:
        while self._added:
            filters, added = self._added.pop()
            # A catch_warnings on another thread may have copied the list, and may yet restore it.
            vars(added[1]).clear()
            holders: list[Any] = [filters, warnings.filters]
            for holder in holders:
                with suppress(ValueError):
                    holder.remove(added)
            warnings._filters_mutated()  # type: ignore[attr-defined]
        with _lock:
            if _open_blocks == {self}:
                vars(warnings).update(_originals)
            _open_blocks.discard(self)


class _Thread(threading.local):
    block: _Block | None = None  # the innermost


class _CatchWarnings(warnings.catch_warnings):
    """In a block, this is a block within it. It leaves `warnings.showwarning` alone then."""

    def __init__(self, *, record: bool = False, module: Any = None, **first_filter: Any) -> None:
        super().__init__(record=record, module=module, **first_filter)
        self._records, self._first_filter = record, first_filter
        self._isolation: ExitStack | None = None

    def __enter__(self) -> Any:
        if _thread.block is None:
            return super().__enter__()
        caught: list[warnings.WarningMessage] = []
        with ExitStack() as stack:
            stack.enter_context(isolated_warnings(caught.append if self._records else None))
            if self._first_filter.get("action"):
                warnings.simplefilter(**self._first_filter)
            self._isolation = stack.pop_all()
        return caught if self._records else None

    def __exit__(self, *error: Any) -> None:
        if self._isolation is None:
            super().__exit__(*error)
        else:
            self._isolation.close()


def _add_filter(*parts: Any, append: bool) -> None:
    """Both `warnings.simplefilter` and `warnings.filterwarnings` end here."""
    add = _thread.block.add_filter if _thread.block else _originals["_add_filter"]
    add(*parts, append=append)


def _reset_filters() -> None:
    if _thread.block:
        warnings.simplefilter("default")  # what applies when there is no filter
    else:
        _originals["resetwarnings"]()


def _show(message: warnings.WarningMessage) -> None:
    block = _thread.block
    (block.show if block and block.show else _originals["_showwarnmsg"])(message)


def _start_afresh() -> None:
    """A forked worker never reaches the end of the blocks that were open in its parent."""
    global _lock
    _lock, _thread.block = threading.RLock(), None
    for block in list(_open_blocks):
        block.close()


_STAND_INS = {
    "catch_warnings": _CatchWarnings,
    "resetwarnings": _reset_filters,
    "_add_filter": _add_filter,
    "_showwarnmsg": _show,
}
_originals: dict[str, Any] = {}
_open_blocks: set[_Block] = set()
_lock = threading.RLock()  # held only to open or close a block
_thread = _Thread()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)
