"""Reading the chips of a gzip, bzip2 or xz file one by one, without unpacking it anew for each.

Such a file can only be read from its start. So a few readers are kept where they stopped, and the
nearest one goes on from there. They hold no open file and no pixels.
"""

import io
import os
import threading
from collections import deque
from pathlib import Path
from typing import Any

from .raw_fits import COMPRESSORS

_MOST_READERS = 8  # for files that group their science, error and quality images apart


class _Reopened(io.RawIOBase):
    """A file that is open only during each read."""

    def __init__(self, path: Path) -> None:
        self._path, self._place = path, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        with self._path.open("rb") as stream:
            stream.seek(self._place)
            count = stream.readinto(buffer)
        self._place += count
        return count


def read_span(path: Path, start: int, stop: int) -> bytes:
    """These bytes of the unpacked file."""
    status = path.stat()
    key = (path, status.st_ino, status.st_size, status.st_mtime_ns)
    with _lock:
        behind = [entry for entry in _readers if entry[0] == key and entry[1] <= start]
        if nearest := max(behind, key=lambda entry: entry[1], default=None):
            _readers.remove(nearest)
    if nearest:
        _, place, stream = nearest
    else:
        packed = io.BufferedReader(_Reopened(path), 1 << 18)
        place, stream = 0, COMPRESSORS[packed.peek(2)[:2]](packed, "rb")
    while place < start and (skipped := len(stream.read(min(start - place, 1 << 22)))):
        place += skipped
    content = bytes(stream.read(stop - start))
    if start:  # the primary header is asked for each time, and its reader would crowd out the rest
        with _lock:
            _readers.append((key, stop, stream))
    return content


def _start_afresh() -> None:
    global _lock, _readers
    _lock, _readers = threading.Lock(), deque(maxlen=_MOST_READERS)


_lock = threading.Lock()
_readers: deque[tuple[Any, int, Any]] = deque(maxlen=_MOST_READERS)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)
