"""A short mark of a file's content, to tell whether it has changed."""

import os
import time
import zlib
from functools import lru_cache
from pathlib import Path

_CHUNK = 1 << 21
_CLOCK_TICK = 2e9  # nanoseconds: the coarsest with which a file system stamps a change


def identity(path: Path) -> tuple[int, ...]:
    """What any change to a file alters, unless it comes within a tick of the one before."""
    with path.open("rb") as stream:  # which makes a network's file system look again
        status = os.fstat(stream.fileno())
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def digest(path: Path) -> str:
    """Its length and CRC-32. The time of a file says too little: a copy or a touch changes it."""
    found = identity(path)
    # On Windows the last of those is the time of creation, so an edit can be hidden.
    is_at_rest = os.name == "posix" and time.time_ns() - found[-1] > _CLOCK_TICK
    return _remembered(path, found) if is_at_rest else _read(path)


@lru_cache(maxsize=100_000)
def _remembered(path: Path, _: tuple[int, ...]) -> str:
    return _read(path)


def _read(path: Path) -> str:
    length = checksum = 0
    with path.open("rb") as stream:
        while chunk := stream.read(_CHUNK):
            length, checksum = length + len(chunk), zlib.crc32(chunk, checksum)
    return f"{length}-{checksum:08x}"
