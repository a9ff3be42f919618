"""The use of the machine's cores and memory, when no executor is given."""

import os
import sys
import threading

import numpy as np
import pytest

from astro_ptgrefine import refine_images
from astro_ptgrefine.core import machine, pools
from astro_ptgrefine.simulate import simulate_mosaic

GB = 10**9
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="forks only on Linux")


def system(root, files):
    for name, text in ({"proc/meminfo": "MemFree: 5 kB\nMemAvailable: 8000000 kB"} | files).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    return root


VERSION_2 = {
    "proc/self/cgroup": "0::/slurm/job",
    "sys/fs/cgroup/slurm/job/cpu.max": "max 100000",
    "sys/fs/cgroup/slurm/job/memory.max": "max",
    "sys/fs/cgroup/slurm/cpu.max": "250000 100000",
    "sys/fs/cgroup/slurm/memory.max": str(3 * GB),
    "sys/fs/cgroup/slurm/memory.stat": f"anon {GB}\nfile {2 * GB}",
}
VERSION_1 = {
    "proc/self/cgroup": "5:memory:/docker/a\n3:cpu,cpuacct:/docker/a",
    "sys/fs/cgroup/cpu/cpu.cfs_quota_us": "300000",
    "sys/fs/cgroup/cpu/cpu.cfs_period_us": "100000",
    "sys/fs/cgroup/memory/memory.limit_in_bytes": str(3 * GB),
    "sys/fs/cgroup/memory/memory.stat": f"cache {2 * GB}\ntotal_rss {GB}",
}
UNLIMITED = VERSION_1 | {
    "sys/fs/cgroup/cpu/cpu.cfs_quota_us": "-1",
    "sys/fs/cgroup/memory/memory.limit_in_bytes": str(2**63),
}


@pytest.mark.parametrize(
    ("files", "cores", "free"),
    [(VERSION_2, 3, 2 * GB), (VERSION_1, 3, 2 * GB), (UNLIMITED, 64, 8.192e9), ({}, 64, 8.192e9)],
)
def test_the_limits_of_a_container(tmp_path, monkeypatch, files, cores, free):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    root = system(tmp_path, files)
    assert (machine.usable_cores(root), machine.free_memory(root)) == (cores, free)


@pytest.fixture
def have(monkeypatch):
    def pretend(cores, memory=100 * GB, *, forks=True):
        monkeypatch.setattr(pools, "usable_cores", lambda: cores)
        monkeypatch.setattr(pools, "free_memory", lambda: memory)
        monkeypatch.setattr(pools, "can_fork", lambda: forks and sys.platform == "linux")
        monkeypatch.setattr(threading, "main_thread", threading.current_thread)

    return pretend


def run(function, **options):
    options = {"task_bytes": GB, "may_fork": True} | options
    return pools.run_on_this_machine(function, range(6), **options)


@on_linux
def test_workers_are_bounded_by_cores_and_memory_and_do_not_nest(have):
    have(8, 3 * GB)
    assert [pools.n_workers(size) for size in (0, GB, 9 * GB)] == [8, 2, 1]
    found = run(lambda i: (i, os.getpid(), pools.n_workers(0)))
    assert [one[0] for one in found] == list(range(6))
    assert all(pid != os.getpid() and nested == 1 for _, pid, nested in found)
    assert set(run(lambda _: os.getpid(), task_bytes=9 * GB)) == {os.getpid()}
    assert set(run(lambda _: os.getpid(), may_fork=False)) == {os.getpid()}


@on_linux
def test_the_work_outlives_a_killed_worker(have):
    have(2)
    parent = os.getpid()
    assert run(lambda i: i if os.getpid() == parent else os._exit(9)) == list(range(6))


def test_no_fork_while_another_thread_runs():
    (thread := threading.Thread(target=(stop := threading.Event()).wait)).start()
    may_fork = pools.can_fork()
    stop.set()
    thread.join()
    assert not may_fork


def test_any_number_of_cores_gives_the_same_result(have):
    mosaic, found = simulate_mosaic(2, 2), []
    for cores, forks in [(1, True), (3, True), (3, False)]:
        have(cores, forks=forks)
        result = refine_images(mosaic.render(), mosaic.reference)
        found.append([result.chi2, *np.ravel([wcs.wcs.crval for wcs in result.wcs])])
    assert found[0] == found[1] == found[2]
