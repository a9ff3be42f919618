"""The saved mosaics into one FITS file, a block of rows at a time."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..catalog.stacking import Layout, Plain
from ..catalog.storage import TABLES, write_extension, write_primary
from ..core.arrays import Index
from ..io.atomic import atomic_write
from .parts import read_part

_ROWS_AT_ONCE = 50_000
_PARTS_AT_ONCE = 500


class Finished(NamedTuple):
    part: Path
    frames: Index  # the archive's number for each frame of the part
    first_object: int
    first_mosaic: int


def merge_parts(
    path: Path, parts: Sequence[Finished], names: list[str], problems: dict[int, str]
) -> None:
    """``names`` are those of all frames, and ``problems`` say why some are in no part."""
    with atomic_write(path) as temporary, temporary.open("wb") as file:
        write_primary(file)
        for name in TABLES:
            if name == "frames":
                frames = _frames(parts, names, problems)
                write_extension(file, name, frames, len(names), [frames])
                continue
            layout, filled = Layout(), []
            for part in parts:
                table, rows = read_part(part.part, name, empty=True)
                if rows:
                    layout.add(table, rows)
                    filled.append(part)
            if not filled:
                layout.add(table, 0)
            blocks = _blocks(layout, filled, name)
            write_extension(file, name, _stack(layout, [], name), layout.rows, blocks)


def _blocks(layout: Layout, parts: Sequence[Finished], name: str) -> Iterator[dict[str, Plain]]:
    waiting, rows = [], 0
    for part in parts:
        waiting.append(_renumbered(part, name))
        rows += waiting[-1][1]
        if rows >= _ROWS_AT_ONCE or len(waiting) >= _PARTS_AT_ONCE or part is parts[-1]:
            yield _stack(layout, waiting, name)
            waiting, rows = [], 0


def _renumbered(part: Finished, name: str) -> tuple[dict[str, Plain], int]:
    table, rows = read_part(part.part, name)
    if name != "frames":
        ids = table["object_id"].values
        ids[ids >= 0] += part.first_object
    if name != "objects":
        table["frame"].values[:] = part.frames[table["frame"].values]
    if name in ("objects", "frames"):
        table["mosaic"].values[:] += part.first_mosaic
    return table, rows


def _stack(layout: Layout, tables: Sequence[tuple[Any, int]], name: str) -> dict[str, Plain]:
    stacked = layout.stack([table for table, _ in tables], [rows for _, rows in tables])
    if name == "detections":
        return stacked
    # As in build_catalog, our own columns have NaN, zero or nothing where they lack a value.
    for column in stacked.values():
        if column.mask is not None and column.values.dtype.kind == "f":
            column.values[column.mask] = np.nan
    return {key: column._replace(mask=None) for key, column in stacked.items()}


def _frames(
    parts: Sequence[Finished], names: list[str], problems: dict[int, str]
) -> dict[str, Plain]:
    """One row for every frame, in input order."""
    left_out = {
        "frame": Plain(np.array(list(problems), np.intp)),
        "mosaic": Plain(np.full(len(problems), -1)),
        "status": Plain(np.array([f"left out: {p}" for p in problems.values()], str)).encoded(),
    }
    layout = Layout()
    for part in parts:
        layout.add(*read_part(part.part, "frames", empty=True))
    layout.add(left_out, len(problems))
    blocks = [*_blocks(layout, parts, "frames"), _stack(layout, [(left_out, len(problems))], "")]
    order = np.argsort(np.concatenate([block["frame"].values for block in blocks]))
    table = {
        key: column._replace(values=np.concatenate([b[key].values for b in blocks])[order])
        for key, column in blocks[0].items()
    }
    return {"frame": table.pop("frame"), "name": Plain(np.array(names, str)).encoded(), **table}
