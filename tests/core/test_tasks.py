import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from astro_ptgrefine.core.pools import open_executor
from astro_ptgrefine.core.tasks import run_tasks


@pytest.fixture(params=["serial", "threads"])
def executor(request):
    with ThreadPoolExecutor(3) as pool:
        yield pool if request.param == "threads" else None


def test_results_come_in_order(executor):
    assert run_tasks(abs, range(0, -50, -1), executor=executor) == list(range(50))


def test_an_error_is_raised_or_handed_over(executor):
    with pytest.raises(ValueError, match="'x'"):
        run_tasks(int, "1x3", executor=executor)
    assert run_tasks(int, "1x3", executor=executor, on_error=type) == [1, ValueError, 3]


def test_no_bar_is_drawn_off_a_terminal(capsys):
    run_tasks(abs, [1, 2], progress=True)
    assert capsys.readouterr() == ("", "")


def test_workers_get_one_blas_thread_and_the_caller_keeps_its_own(monkeypatch):
    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)
    with open_executor(2) as executor:
        assert run_tasks(os.getenv, ["OPENBLAS_NUM_THREADS"], executor=executor) == ["1"]
    assert "OPENBLAS_NUM_THREADS" not in os.environ
