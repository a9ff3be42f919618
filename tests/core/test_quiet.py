"""The threads here are stepped by events, so that each test has one order of events."""

import inspect
import multiprocessing
import re
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pytest

import astro_ptgrefine
from astro_ptgrefine import InputWarning
from astro_ptgrefine.cli.messages import plain_warnings
from astro_ptgrefine.core.quiet import isolate_warnings, isolated_warnings, quiet
from astro_ptgrefine.core.tasks import run_tasks
from tests.core.threads import PATIENCE, state_of_warnings
from tests.public import public_objects


@contextmanager
def library_ignores():
    with isolated_warnings(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


@contextmanager
def library_records():
    with isolated_warnings(), warnings.catch_warnings(record=True, action="always"):
        yield


@contextmanager
def library_resets():
    with isolated_warnings(), warnings.catch_warnings():
        warnings.resetwarnings()
        yield


BLOCKS = [quiet, library_ignores, library_records, library_resets, plain_warnings]


class Inside:
    """A thread that stays in a block until it is told to leave."""

    def __init__(self, block):
        self._thread, self._block = ThreadPoolExecutor(1), block()
        self.run(self._block.__enter__)

    def run(self, function, *args):
        return self._thread.submit(function, *args).result()

    def leave(self):
        self.run(self._block.__exit__, None, None, None)
        self._thread.shutdown()


@pytest.mark.parametrize("block", BLOCKS)
def test_threads_may_leave_in_the_order_they_came(block):
    before = state_of_warnings()
    for thread in [Inside(block), Inside(block)]:
        thread.leave()
    assert state_of_warnings() == before


@pytest.mark.parametrize("block", BLOCKS)
def test_other_threads_are_still_heard(block):
    ours = Inside(isolated_warnings)
    other = Inside(block)
    try:
        with pytest.raises(InputWarning):
            ours.run(warnings.warn, "ours", InputWarning)
        with pytest.raises(UserWarning):
            warnings.warn("the user's", stacklevel=1)
    finally:
        ours.leave()
        other.leave()


def test_a_thread_stays_quiet_when_another_leaves():
    first, second = Inside(quiet), Inside(quiet)
    first.leave()
    try:
        second.run(warnings.warn, "noise")
    finally:
        second.leave()


def test_each_thread_records_its_own():
    logs = [[], []]
    with pytest.warns(UserWarning, match="the user's") as heard:  # noqa: PT031
        threads = [Inside(lambda log=log: isolated_warnings(log.append)) for log in logs]
        warnings.warn("the user's", stacklevel=1)
        for number, thread in enumerate(threads):
            thread.run(warnings.warn, f"thread {number}")
            thread.leave()
    texts = [[str(one.message) for one in log] for log in (*logs, heard)]
    assert texts == [["thread 0"], ["thread 1"], ["the user's"]]


def test_blocks_nest_and_keep_to_their_categories_and_patterns():
    outer = []
    with isolated_warnings(outer.append):
        warnings.simplefilter("always")
        with quiet(InputWarning):
            warnings.filterwarnings("ignore", "dull")
            warnings.warn("ignored", InputWarning, stacklevel=1)
            warnings.warn("dull too", stacklevel=1)
            warnings.warn("first", stacklevel=1)
        with warnings.catch_warnings(record=True) as inner:
            warnings.warn("inner", stacklevel=1)
        with warnings.catch_warnings(action="error"), pytest.raises(UserWarning):
            warnings.warn("raised", stacklevel=1)
        warnings.warn("second", InputWarning, stacklevel=1)
    assert [str(one.message) for one in outer + inner] == ["first", "second", "inner"]


def test_a_warning_shown_once_in_a_block_meets_the_filters_outside_it():
    def warn():
        warnings.warn("again", stacklevel=1)

    with isolated_warnings(lambda _: None):
        warnings.simplefilter("default")
        warn()
    with pytest.raises(UserWarning):
        warn()


def test_an_error_ends_the_block():
    before = state_of_warnings()
    with pytest.raises(KeyError), quiet():
        raise KeyError
    assert state_of_warnings() == before


def test_a_filter_that_the_user_sets_meanwhile_is_kept():
    before = list(warnings.filters)
    thread = Inside(quiet)
    warnings.simplefilter("ignore", BytesWarning, lineno=7)
    thread.leave()
    assert warnings.filters == [("ignore", None, BytesWarning, None, 7), *before]


def test_the_users_own_block_may_outlast_ours():
    before = state_of_warnings()
    thread = Inside(quiet)
    with warnings.catch_warnings(record=True):
        thread.leave()
    assert state_of_warnings() == before


def test_the_blocks_that_tasks_open_do_not_leak():
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def first():
        with warnings.catch_warnings(record=True, action="ignore"):
            first_in.set()
            assert second_in.wait(PATIENCE)
        first_out.set()

    def second():
        assert first_in.wait(PATIENCE)
        with warnings.catch_warnings():
            second_in.set()
            assert first_out.wait(PATIENCE)

    before = state_of_warnings()
    with ThreadPoolExecutor(2) as pool:
        run_tasks(lambda task: task(), [first, second], executor=pool)
    assert state_of_warnings() == before


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
def test_a_forked_worker_is_not_left_quiet():
    with quiet(), ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        error = pool.submit(warnings.warn, "heard").exception()
    assert isinstance(error, UserWarning)


@pytest.mark.parametrize("name", [k for k, v in public_objects().items() if inspect.isfunction(v)])
def test_public_functions_isolate_their_warnings(name):
    is_isolated = public_objects()[name].__code__ is isolate_warnings(print).__code__
    assert is_isolated, f"{name} needs @isolate_warnings"


def test_only_the_command_takes_over_the_warnings_of_the_process():
    package = Path(astro_ptgrefine.__file__).parent
    users = {
        path.relative_to(package).as_posix()
        for path in package.rglob("*.py")
        if re.search(r"catch_warnings\(", path.read_text(encoding="utf-8"))
    }
    assert users == {"cli/messages.py"}
