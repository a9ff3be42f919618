"""Checks of where to write, made before the work. Each caller names its own remedy."""

import os
import tempfile
from collections.abc import Container, Iterable
from pathlib import Path


def real_paths(paths: Iterable[str | Path | None]) -> set[str]:
    """What these names lead to, through any links. Empty names are left out."""
    return {os.path.realpath(path) for path in paths if path}


def check_folder(
    folder: Path, complaint: str = "is a file, not a folder. Write somewhere else."
) -> None:
    """Refuse a folder that could not be made because a file is in the way."""
    if not (nearest := _nearest_existing(folder)).is_dir():
        raise NotADirectoryError(f"{nearest} {complaint}")


def check_writable(folder: Path, option: str) -> None:
    """Refuse a folder, given as ``option``, in which no file can be made. It need not exist yet."""
    remedy = f"Give another {option}."
    check_folder(folder, f"is not a folder. {remedy}")
    nearest = _nearest_existing(folder)
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise OSError(f"Cannot write in {nearest} ({error.strerror}). {remedy}") from None


def check_not_folder(path: Path, remedy: str) -> None:
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. {remedy}")


def check_absent(path: Path, remedy: str) -> None:
    if path.exists():
        raise FileExistsError(f"{path} exists. {remedy}")


def check_free(path: Path, source: Path | None, inputs: Container[str], overwrite: bool) -> None:
    """Refuse to replace a file unasked, or any of the `real_paths` ``inputs`` but ``source``."""
    if not os.path.lexists(path):
        return
    real = os.path.realpath(path)
    if real in inputs and (source is None or real != os.path.realpath(source)):
        raise FileExistsError(f"{path} is another of the inputs. Write somewhere else.")
    if not overwrite:
        what = "is an input" if real in inputs else "exists"
        raise FileExistsError(f"{path} {what}. Write somewhere else, or ask to overwrite it.")


def is_one_of(path: Path, others: Iterable[Path]) -> bool:
    """Whether the file exists and is one of the others, under whatever name."""
    return path.exists() and any(other.exists() and other.samefile(path) for other in others)


def first_clash(outputs: Iterable[str], others: Iterable[str]) -> str | None:
    """The first output that is one of the others, or an earlier output. None need exist."""
    taken = real_paths(others)
    for name in outputs:
        if (real := os.path.realpath(name)) in taken:
            return name
        taken.add(real)
    return None


def why_unwritable(name: str | Path, *, replaced: bool) -> str | None:
    """What stops this file from being written with no folder made; None if nothing does.

    A file that is ``replaced`` is first written beside itself, so its folder must allow that.
    """
    path = Path(name).resolve()
    if path.is_dir():
        return "it is a folder"
    if not path.parent.is_dir():
        return f"the folder {path.parent} does not exist"
    if path.exists() and not os.access(path, os.W_OK):
        return "it is read-only"
    if (replaced or not path.exists()) and not os.access(path.parent, os.W_OK):
        return f"the folder {path.parent} is read-only"
    return None


def _nearest_existing(folder: Path) -> Path:
    return next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
