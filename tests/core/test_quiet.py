"""The threads here are stepped by events, so that each test has one order of events."""

import inspect
import multiprocessing
import operator
import re
import threading
import warnings
from concurrent import futures
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from astropy.stats import sigma_clip

import astro_ptgrefine
from astro_ptgrefine import InputWarning
from astro_ptgrefine.cli.messages import plain_warnings
from astro_ptgrefine.core.quiet import isolate_warnings, quiet, recorded_warnings
from astro_ptgrefine.core.tasks import run_tasks
from tests.core.threads import PATIENCE, leaking_pair, state_of_warnings
from tests.public import public_objects

FUNCTIONS = {name for name, member in public_objects().items() if inspect.isfunction(member)}
# One is plain arithmetic, and the other uses astropy's filters only inside `quiet`.
NEED_NO_ISOLATION = {"fit_transform", "restore_header"}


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


@pytest.mark.parametrize("block", [quiet, plain_warnings])
def test_threads_may_leave_in_the_order_they_came(block):
    before = state_of_warnings()
    for thread in [Inside(block), Inside(block)]:
        thread.leave()
    assert state_of_warnings() == before


def test_calls_on_the_users_threads_leave_a_recording_as_it_was():
    with warnings.catch_warnings(record=True, action="always") as caught:
        before = state_of_warnings()
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(isolate_warnings(operator.call), leaking_pair()))
        assert state_of_warnings() == before
        warnings.warn("heard", stacklevel=1)
    assert [str(one.message) for one in caught] == ["heard"]


def test_the_decorator_adds_one_frame():
    with pytest.warns(UserWarning, match="from here") as caught:
        isolate_warnings(lambda: warnings.warn("from here", stacklevel=3))()
    assert caught[0].filename == __file__


def test_blocks_nest_and_keep_to_their_categories():
    with recorded_warnings() as outer:
        warnings.simplefilter("always")
        with quiet(InputWarning):
            warnings.warn("ignored", InputWarning, stacklevel=1)
            warnings.warn("first", stacklevel=1)
        with recorded_warnings() as inner:
            warnings.warn("inner", stacklevel=1)
        warnings.warn("second", InputWarning, stacklevel=1)
    assert [str(one.message) for one in outer + inner] == ["first", "second", "inner"]


def test_a_warning_shown_once_in_a_block_meets_the_filters_outside_it():
    def warn():
        warnings.warn("again", stacklevel=1)

    with recorded_warnings():
        warnings.simplefilter("default")
        warn()
    with pytest.raises(UserWarning):
        warn()


def test_an_error_ends_the_block():
    before = state_of_warnings()
    with pytest.raises(KeyError), quiet():
        raise KeyError
    assert state_of_warnings() == before


def test_filters_that_tasks_leak_end_with_the_tasks():
    @isolate_warnings
    def run():
        with ThreadPoolExecutor(2) as pool:
            run_tasks(operator.call, leaking_pair(), executor=pool)
        warnings.warn("heard", InputWarning, stacklevel=1)

    with pytest.warns(InputWarning, match="heard"):
        run()


def test_astropy_stays_quiet_in_a_task_when_another_leaves():
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def first():
        with quiet():
            first_in.set()
            assert second_in.wait(PATIENCE)
        first_out.set()

    def second():
        assert first_in.wait(PATIENCE)
        with quiet():
            second_in.set()
            assert first_out.wait(PATIENCE)
            sigma_clip([1, 2, np.nan])

    with ThreadPoolExecutor(2) as pool:
        run_tasks(operator.call, [first, second], executor=pool)


def test_a_failed_run_waits_for_its_threads(monkeypatch):
    """The slow task ends only once it is waited for, by the run or else by the pool."""
    started, awaited, wait = threading.Event(), threading.Event(), futures.wait

    def slow():
        with quiet():
            started.set()
            assert awaited.wait(PATIENCE)

    def failing():
        assert started.wait(PATIENCE)
        raise KeyError

    monkeypatch.setattr(futures, "wait", lambda running: (awaited.set(), wait(running)))
    before = state_of_warnings()
    with ThreadPoolExecutor(2) as pool:
        with warnings.catch_warnings(action="ignore"), pytest.raises(KeyError):
            run_tasks(operator.call, [slow, failing], executor=pool)
        awaited.set()
    assert state_of_warnings() == before


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
def test_a_forked_worker_is_not_left_quiet():
    with quiet(), ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        error = pool.submit(warnings.warn, "heard").exception()
    assert isinstance(error, UserWarning)


@pytest.mark.parametrize("name", sorted(FUNCTIONS - NEED_NO_ISOLATION))
def test_public_functions_isolate_their_warnings(name):
    is_isolated = public_objects()[name].__code__ is isolate_warnings(print).__code__
    assert is_isolated, f"{name} needs @isolate_warnings"


def test_only_one_module_catches_warnings():
    package = Path(astro_ptgrefine.__file__).parent
    users = {
        path.relative_to(package).as_posix()
        for path in package.rglob("*.py")
        if re.search(r"catch_warnings\(", path.read_text(encoding="utf-8"))
    }
    assert users == {"core/quiet.py"}
