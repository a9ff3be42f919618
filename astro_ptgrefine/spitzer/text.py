"""Reading and writing the command's text files."""

from collections.abc import Iterable
from pathlib import Path

from ..io.atomic import atomic_write
from ..io.tables.text import decode
from .status import CommandError, Status


def require_file(path: str, role: str) -> None:
    if not Path(path).exists():
        raise CommandError(Status.MISSING_INPUT, f"{path}, {role}, does not exist.")
    if Path(path).is_dir():
        raise CommandError(Status.MISSING_INPUT, f"{path}, {role}, is a folder, not a file.")


def read_lines(path: str, role: str) -> list[str]:
    require_file(path, role)
    try:
        return decode(Path(path).read_bytes()).splitlines()
    except (OSError, ValueError) as error:
        raise CommandError(Status.BAD_INPUT, f"{path}, {role}, cannot be read: {error}") from None


def is_device(path: str) -> bool:
    """Whether this is such as /dev/null or a pipe, which must not be replaced by a file."""
    file = Path(path)
    return path == "/dev/stdout" or (file.exists() and not file.is_file() and not file.is_dir())


def write_lines(path: str, lines: Iterable[str]) -> None:
    if is_device(path):
        append_lines(path, lines)
        return
    with atomic_write(Path(path).resolve()) as temporary:
        append_lines(temporary, lines)


def append_lines(path: str | Path, lines: Iterable[str]) -> None:
    with Path(path).open("a", encoding="utf-8", errors="surrogateescape") as stream:
        stream.writelines(f"{line}\n" for line in lines)
