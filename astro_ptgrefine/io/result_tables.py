"""Saving the tables of a result so that every name and status comes back as it was."""

import io
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import QTable

from .atomic import atomic_write


def write_ecsv(table: QTable, path: Path) -> None:
    """Text that plain ECSV would lose or change is written as JSON, which astropy reads back."""
    table = table.copy(copy_data=False)
    for name in _text_columns(table):
        if not all(
            t.isprintable() and t == t.strip() and t[:1] != "#" for t in table[name].tolist()
        ):
            table.replace_column(name, table[name].astype(object))
    table.write(text := io.StringIO(newline=""), format="ascii.ecsv")
    with atomic_write(path) as temporary:
        temporary.write_text(text.getvalue(), "utf-8", newline="")


def table_hdu(table: QTable, name: str) -> fits.BinTableHDU:
    """FITS text is ASCII with no space at its end, so the rest is escaped. ``meta`` is left out."""
    table = table.copy(copy_data=False)
    table.meta = {}
    for column in table.colnames:
        if table[column].dtype.kind == "O":
            table.replace_column(column, table[column].astype(str))
    for column in _text_columns(table):
        cells = [text.encode("unicode_escape") for text in np.asarray(table[column]).tolist()]
        cells = [cell[:-1] + rb"\x20" if cell.endswith(b" ") else cell for cell in cells]
        _replace_cells(table, column, np.array(cells, "S"))
    table.write(buffer := io.BytesIO(), format="fits", serialize_method="data_mask")
    hdu = fits.HDUList.fromstring(buffer.getvalue())[1]
    hdu.name = name
    return hdu


def hdu_table(hdu: fits.BinTableHDU) -> QTable:
    table = QTable.read(hdu, mask_invalid=False)
    table.meta = {}
    for name, column in list(table.columns.items()):
        if (kind := getattr(column, "dtype", np.dtype(object)).kind) in "SU":
            cells = (cell.encode() if kind == "U" else cell for cell in np.asarray(column).tolist())
            _replace_cells(table, name, np.array([c.decode("unicode_escape") for c in cells], str))
        elif kind in "fiu":
            table.replace_column(name, column.astype(column.dtype.newbyteorder("=")))
    return table


def _text_columns(table: QTable) -> list[str]:
    return [name for name in table.colnames if table.dtype[name].kind == "U"]


def _replace_cells(table: QTable, name: str, cells: np.ndarray) -> None:
    """The column keeps its description and any mask."""
    column = table[name].astype(object)
    np.asarray(column)[:] = cells.tolist()
    table.replace_column(name, column.astype(cells.dtype))
