"""Writing files so that a kill or a full disk leaves none of them half written."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a path to write to, which takes the place of ``path`` if the block ends well.

    The temporary path does not exist yet. It is hidden, lies beside ``path`` and ends in the same
    suffixes, so that writers which choose a format by the name still work.
    """
    path = Path(path)
    temporary = path.with_name(f".part-{secrets.token_hex(6)}-{path.name[-55:]}")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        # There may be no file to replace, or a file system without permissions.
        with suppress(OSError):
            shutil.copymode(path, temporary)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
