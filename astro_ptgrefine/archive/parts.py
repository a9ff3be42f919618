"""A finished mosaic on disk: a line of JSON that describes the columns, then their bytes.

An archive has tens of thousands of these, and FITS headers would cost more than the matching.
"""

import json
from functools import cache
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table
from astropy.table.serialize import represent_mixins_as_columns

from ..catalog.stacking import Plain, is_plain
from ..io.atomic import atomic_write

PART_VERSION = 2  # raise it when the notes or the columns change, so that old parts are redone


def write_part(path: Path, tables: dict[str, Table], notes: dict[str, Any]) -> None:
    about: dict[str, Any] = {"notes": notes, "tables": {}}
    pieces, size = [], 0
    for name, table in tables.items():
        start, columns = size, []
        for key, column in _plain_columns(table).items():
            values, mask, unit, description = column.encoded()
            unit = None if unit is None else unit.to_string()
            columns.append(
                [key, values.dtype.str, values.shape[1:], mask is not None, unit, description]
            )
            pieces += [values] if mask is None else [values, mask]
            size += values.nbytes + (0 if mask is None else mask.nbytes)
        about["tables"][name] = {"rows": len(table), "start": start, "columns": columns}
    about["size"] = size
    with atomic_write(path) as temporary, temporary.open("wb") as file:
        file.write(json.dumps(about).encode() + b"\n")
        file.writelines(piece.tobytes() for piece in pieces)


def _plain_columns(table: Table) -> dict[str, Plain]:
    columns = {key: column for key, column in table.columns.items() if is_plain(column)}
    if mixins := [key for key in table.columns if key not in columns]:
        columns.update(represent_mixins_as_columns(table[mixins]).columns)
    return {key: Plain.of(column) for key, column in columns.items()}


def read_notes(path: Path) -> dict[str, Any] | None:
    """None unless the part is there and whole."""
    try:
        with path.open("rb") as file:
            about = json.loads(file.readline())
            return about["notes"] if file.tell() + about["size"] == path.stat().st_size else None
    except (OSError, ValueError, LookupError, TypeError):
        return None


def read_part(path: Path, name: str, *, empty: bool = False) -> tuple[dict[str, Plain], int]:
    """One table and its number of rows. With ``empty``, just the types of its columns."""
    with path.open("rb") as file:
        about = json.loads(file.readline())["tables"][name]
        file.seek(about["start"], 1)
        rows, table = 0 if empty else about["rows"], {}

        def array(dtype: str, shape: list[int]) -> Any:
            values = np.empty((rows, *shape), dtype)
            if rows and file.readinto(values.reshape(-1).view(np.uint8).data) != values.nbytes:
                raise OSError(f"{path} is cut short. Run the command again.")
            return values

        for key, dtype, shape, masked, unit, description in about["columns"]:
            values, mask = array(dtype, shape), array("?", shape) if masked else None
            table[key] = Plain(values, mask, _unit(unit), description)
    return table, about["rows"]


@cache
def _unit(text: str | None) -> Any:
    return None if text is None else u.Unit(text, parse_strict="silent")
