"""Reading the chips of a gzip, bzip2 or xz file, without unpacking it anew for each.

Such a file can only be read from its start. So it is unpacked once, into a temporary file that has
no name and so cannot be left behind. Where that is out of reach, as on a cluster or with a full
disk, a few readers are kept where they stopped, and the nearest one goes on from there.
"""

import bz2
import gzip
import io
import lzma
import os
import shutil
import tempfile
import threading
import weakref
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .digests import identity

Compressor = Callable[[Any, str], Any]  # from a stream and a mode to the stream of its content
# By the file's first bytes. No name or time goes into a gzip file, so equal inputs stay equal.
_COMPRESSORS: dict[bytes, Compressor] = {
    b"\x1f\x8b": lambda stream, mode: gzip.GzipFile("", mode, 6, stream, mtime=0),
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}

_MOST_READERS = 8  # for files that group their science, error and quality images apart
_DISK_SHARE = 0.25  # of the free space for temporary files
_CHUNK = 1 << 22


def compressor_of(start: bytes) -> Compressor | None:
    """For a file that starts with these five or more bytes. None if it is not packed."""
    return next((one for magic, one in _COMPRESSORS.items() if start.startswith(magic)), None)


def _content_of(packed: Any) -> Any:
    compressor = compressor_of(packed.peek(5))
    if compressor is None:
        raise ValueError("it is not packed")
    return compressor(packed, "rb")


class _Spool:
    """One temporary file for all, since a process may have only so many open."""

    def __init__(self) -> None:
        self.file, self.size = tempfile.TemporaryFile(buffering=0), 0  # noqa: SIM115
        self.room = _DISK_SHARE * shutil.disk_usage(tempfile.gettempdir()).free
        self.owner = os.getpid()  # a forked process may read it, but must not add to it
        weakref.finalize(self, self.file.close)


@dataclass(frozen=True, eq=False)
class Unpacked:
    """The content of a packed file. Readers find it by the path, for as long as it is kept."""

    spool: _Spool
    start: int
    size: int

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # it cannot be sent to another process


class _Window(io.RawIOBase):
    mode = "rb"

    def __init__(self, content: Unpacked) -> None:
        self._content, self._place = content, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._place = offset + (0, self._place, self._content.size)[whence]
        return self._place

    def readinto(self, buffer: Any) -> int:
        content = self._content
        view = memoryview(buffer)[: max(content.size - self._place, 0)]
        count = os.preadv(content.spool.file.fileno(), [view], content.start + self._place)
        self._place += count
        return count


def unpack(path: Path) -> Unpacked | None:
    """None if it is not packed, is damaged, or finds no room. Its readers then tell of damage."""
    with suppress(Exception), _lock, path.open("rb") as packed:
        if (found := _unpacked.get(key := identity(path))) or not hasattr(os, "preadv"):
            return found
        spools = (one.spool for one in _unpacked.values() if one.spool.owner == os.getpid())
        with _content_of(packed) as stream:
            spool = next(spools, None) or _Spool()
            end = spool.size
            while chunk := stream.read(_CHUNK):
                if end + len(chunk) > spool.room:
                    return None
                if os.pwrite(spool.file.fileno(), chunk, end) < len(chunk):
                    return None
                end += len(chunk)
        found = _unpacked[key] = Unpacked(spool, spool.size, end - spool.size)
        spool.size = end
        return found
    return None


def open_unpacked(path: Path) -> Any:
    """A stream of the file's content, if that is at hand; or None."""
    found = _unpacked.get(identity(path)) if _unpacked else None
    return found and io.BufferedReader(_Window(found))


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
    if stream := open_unpacked(path):
        stream.seek(start)
        return bytes(stream.read(stop - start))
    key = identity(path)
    with _lock:
        behind = [entry for entry in _readers if entry[0] == key and entry[1] <= start]
        if nearest := max(behind, key=lambda entry: entry[1], default=None):
            _readers.remove(nearest)
    if nearest:
        _, place, stream = nearest
    else:
        packed = io.BufferedReader(_Reopened(path), 1 << 18)
        place, stream = 0, _content_of(packed)
    while place < start and (skipped := len(stream.read(min(start - place, _CHUNK)))):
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
_unpacked = weakref.WeakValueDictionary[tuple[int, ...], Unpacked]()
_readers: deque[tuple[Any, int, Any]] = deque(maxlen=_MOST_READERS)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)
