"""Checks of where a command is to write, made before its long work."""

import os
import tempfile
from importlib import import_module
from pathlib import Path

from ..io.writing import check_free


def check_writable(folder: Path, flag: str) -> None:
    """The folder need not exist yet."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise NotADirectoryError(f"{nearest} is not a folder. Give another {flag}.")
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        message = f"Cannot write in {nearest} ({error.strerror}). Give another {flag}."
        raise OSError(message) from None


def check_report(path: Path, output: Path, inputs: set[str], overwrite: bool) -> None:
    if path.suffix.lower() != ".pdf":
        raise ValueError(f"--report writes PDF, so give it a name that ends in .pdf; got {path}.")
    if path.is_dir() or output.resolve().is_relative_to(path.resolve()):
        raise IsADirectoryError(f"{path} is a folder. Give --report the name of a file.")
    check_writable(path.parent, "--report")
    check_free(path, None, inputs, overwrite)
    import_module("..plot.pdf", __package__)  # without matplotlib, it says how to install that
