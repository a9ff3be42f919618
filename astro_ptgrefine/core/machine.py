"""The cores and the memory that this process may use, within any container's limits."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path


def usable_cores(root: Path = Path("/")) -> int:
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    for group in _control_groups(root, "cpu"):
        quota = _numbers(group / "cpu.max") or [
            *_numbers(group / "cpu.cfs_quota_us"),
            *_numbers(group / "cpu.cfs_period_us"),
        ]
        if len(quota) == 2:  # "max" or -1 leave only the period
            cores = min(cores, math.ceil(quota[0] / quota[1]))
    return max(cores, 1)


def free_memory(root: Path = Path("/")) -> float:
    """In bytes. Files that are only cached count as free. Infinite if it cannot be told."""
    free = 1024 * _entry(root / "proc/meminfo", "MemAvailable:") or _half_of_all_memory()
    for group in _control_groups(root, "memory"):
        for limit in _numbers(group / "memory.max") or _numbers(group / "memory.limit_in_bytes"):
            used = (_entry(group / "memory.stat", name) for name in ("anon", "total_rss"))
            free = min(free, limit - max(used))
    return free


def _half_of_all_memory() -> float:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2
    except (AttributeError, ValueError, OSError):
        return math.inf


def _control_groups(root: Path, controller: str) -> Iterator[Path]:
    """The folders of this process's group and of those above it, in cgroups version 2 or 1."""
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            for group in (own, *own.parents):
                yield root / "sys/fs/cgroup" / (controllers and controller) / group


def _numbers(path: Path) -> list[int]:
    return [int(word) for word in _text(path).split() if word.isdigit()]


def _entry(path: Path, name: str) -> int:
    """The number after this name in a table, or 0."""
    words = _text(path).split()
    return int(words[words.index(name) + 1]) if name in words else 0


def _text(path: Path) -> str:
    with suppress(OSError):
        return path.read_text()
    return ""
