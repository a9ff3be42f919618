"""A table of matches that the user brings."""

from typing import Any

import numpy as np
from astropy.table import Table

from ..core.arrays import Detections, Index, Reference
from ..core.matches import Matches


def read_matches(
    table: Any, detections: Detections, n_frames: int, reference: Reference | None
) -> Matches:
    """``detections`` has every row of every table. Rows without a position are passed over."""
    table = Table(table, copy=False)
    if missing := [name for name in ("star", "frame", "row") if name not in table.colnames]:
        raise ValueError(
            f"matches has no column {missing[0]!r}; it has {table.colnames}. It needs a row for "
            "each measurement, with 'star' (any label), 'frame' (-1 for the reference) and 'row'."
        )
    frame, row = _whole_numbers(table, "frame"), _whole_numbers(table, "row")
    star = np.unique(np.asarray(table["star"]), return_inverse=True)[1]
    if (bad := (frame < -1) | (frame >= n_frames)).any():
        raise ValueError(
            f"matches names frame {frame[bad][0]}, but the frames are 0 to {n_frames - 1}, and -1 "
            "for the reference."
        )
    if reference is None and (frame < 0).any():
        raise ValueError("matches names reference stars (frame -1). Give the reference too.")

    entries = np.zeros(0, np.intp) if reference is None else reference.row
    counts = np.append(
        np.bincount(detections.frame, minlength=n_frames), entries.max(initial=-1) + 1
    )
    if (bad := (row < 0) | (row >= counts[frame])).any():
        where = "the reference" if frame[bad][0] < 0 else f"frame {frame[bad][0]}"
        raise ValueError(
            f"matches names row {row[bad][0]} of {where}, whose rows are 0 to "
            f"{counts[frame[bad][0]] - 1}. Give the tables that the matches were made from."
        )
    number = np.append(np.arange(len(detections)), np.full(counts[-1], -1))
    number[len(detections) + entries] = len(detections) + np.arange(entries.size)
    source = number[(np.cumsum(counts) - counts)[frame] + row]
    star, source = np.unique([star[source >= 0], source[source >= 0]], axis=1)

    where = np.append(detections.frame, np.full(entries.size, -1))[source]
    if (twice := (np.diff(star) == 0) & (np.diff(where) == 0)).any():
        label = np.unique(np.asarray(table["star"]))[star[1:][twice][0]]
        raise ValueError(
            f"matches gives star {label} two rows of frame {where[1:][twice][0]}. "
            "A star has at most one row in each table."
        )
    return Matches.of(star, source)


def _whole_numbers(table: Table, name: str) -> Index:
    column = table[name]
    values = np.asarray(column)
    whole = values.dtype.kind in "iu" or (values.dtype.kind == "f" and (values % 1 == 0).all())
    if np.any(getattr(column, "mask", False)) or not whole:
        raise ValueError(
            f"Column {name!r} of matches must hold whole numbers, none of them masked."
        )
    return values.astype(np.intp)
