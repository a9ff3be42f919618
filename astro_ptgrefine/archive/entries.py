"""The files of an archive, from the command line and from list files."""

import csv
import glob
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ..io.images.roles import files_beside, is_named_as_companion
from ..io.paths import user_path
from ..io.tables.text import decode

_IN_NO_LINE = "\x1e"  # splitlines breaks at it, and csv accepts it, as it does not a newline


class Entry(NamedTuple):
    """One exposure. Paths are absolute, since a worker may have another current folder."""

    name: str  # as the user gave it
    path: Path  # an image, a header, or a source list that has its own header
    table: Path | None = None  # its source list, if that is another file


def name_entries(files: Sequence[str]) -> list[Entry]:
    return _without_companions([Entry(name, _absolute(name)) for name in expanded(files)])


def list_entries(named: list[Entry], lists: Sequence[str]) -> list[Entry]:
    entries = named + _without_companions([e for name in lists for e in read_list(Path(name))])
    if not entries:
        raise ValueError("There are no input files. Name some, or give --list FILE.")
    seen = set()
    for entry in entries:
        if (sources := os.path.realpath(entry.table or entry.path)) in seen:
            raise ValueError(f"{entry.table or entry.name} is given twice. Give it once.")
        seen.add(sources)
    return entries


def read_list(path: Path) -> list[Entry]:
    """One file on each line, or an image or header and then its source list."""
    try:
        lines = decode(user_path(path).read_bytes()).splitlines()
    except ValueError as error:
        raise ValueError(f"{path} is not a list of file names. {error}") from None
    folder, entries = user_path(path).absolute().parent, []
    for number, line in enumerate(map(str.strip, lines), 1):
        if line.lstrip('"').startswith("#") or not (names := _split(line, folder)):
            continue
        if len(names) > 2:
            raise ValueError(
                f"Line {number} of {path} has {len(names)} names: {line!r}. Give one file, or a "
                "header and its source list. Put a name that has spaces in double quotes."
            )
        entries.append(Entry(names[0], *(_locate(name, folder) for name in names)))
    return entries


def _split(line: str, folder: Path) -> list[str]:
    """The names on a line: by the separator that gives existing files, or else the likeliest."""
    line = re.sub(r"\s+#.*", "", line)
    readings = [[line]] if line else [[]]
    for separator in (mark for mark in ' ,;\t"' if mark in line):
        delimiter = _IN_NO_LINE if separator == '"' else separator  # only to take quotes off
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        readings.append([cell.strip() for cell in cells if cell.strip()])
    for names in readings:
        if all(os.path.isfile(_locate(name, folder)) for name in names):  # noqa: PTH113
            return names
    return max(readings, key=lambda names: (len(names) <= 2 or len(readings) == 2, len(names)))


def _locate(name: str, folder: Path) -> Path:
    """Beside the list file if it is there, and otherwise in the current folder."""
    beside = folder / user_path(name)
    return beside if os.path.lexists(beside) or not os.path.lexists(name) else _absolute(name)


def _absolute(name: str) -> Path:
    return user_path(name).absolute()


def expanded(names: Sequence[str]) -> list[str]:
    """With the patterns that no shell has expanded."""
    found = ([] if os.path.lexists(n) else sorted(glob.glob(n)) for n in names)  # noqa: PTH207
    return [path for name, paths in zip(names, found, strict=True) for path in paths or [name]]


def _without_companions(entries: list[Entry]) -> list[Entry]:
    """Uncertainty and mask images are read with their science image, and are not frames."""
    if not any(is_named_as_companion(entry.path) for entry in entries):
        return entries
    in_use = {other for entry in entries for other in files_beside(entry.path).values()}
    return [entry for entry in entries if entry.path not in in_use]
