"""A short mark of a file's content, to tell whether it has changed."""

import zlib
from pathlib import Path

_CHUNK = 1 << 20


def digest(path: Path) -> str:
    """Its length and CRC-32. The time of a file says too little: a copy or a touch changes it."""
    length = checksum = 0
    with path.open("rb") as stream:
        while chunk := stream.read(_CHUNK):
            length, checksum = length + len(chunk), zlib.crc32(chunk, checksum)
    return f"{length}-{checksum:08x}"
