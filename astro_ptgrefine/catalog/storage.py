"""The catalog's FITS file: an empty primary HDU with the format version, then binary tables.

Rows are written a block at a time, so that a catalog need never be in memory whole.
"""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, BinaryIO

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import QTable

from ..io.atomic import atomic_write
from ..io.destinations import check_absent, check_folder, check_not_folder
from ..io.paths import user_path
from ..wcs.reading import quietly
from .stacking import Plain, is_plain

FORMAT_VERSION = 1
TABLES = ("objects", "detections", "frames", "non_detections")

_OTHER_FORMATS = (
    *(".gz", ".bz2", ".xz", ".zip", ".fz"),
    *(".csv", ".ecsv", ".tsv", ".txt", ".dat", ".tbl", ".ipac", ".reg", ".tex", ".html", ".json"),
    *(".vot", ".votable", ".xml", ".parquet", ".h5", ".hdf5", ".asdf", ".xlsx", ".npy", ".npz"),
)
_BLOCK = 2880
_NULL = np.iinfo(np.int64).min
_CODES = {"u1": "B", "i2": "I", "i4": "J", "i8": "K", "f4": "E", "f8": "D", "c8": "C", "c16": "M"}
_WIDENED = {"i1": "i2", "u2": "i4", "u4": "i8", "u8": "i8", "f2": "f4", "f16": "f8", "c32": "c16"}


def check_target(path: Path, overwrite: bool, option: str = "overwrite=True") -> None:
    check_not_folder(path, "Name a file, such as catalog.fits.")
    if not overwrite:
        check_absent(path, f"Use {option} to replace it.")
    check_folder(path.parent)
    if path.suffix.lower() in _OTHER_FORMATS:
        raise ValueError(f"Cannot write {path}: a catalog is plain FITS. End the name in .fits.")


def write_tables(path: Path, tables: dict[str, QTable]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(path) as temporary:
        with temporary.open("wb") as file:
            write_primary(file)
            for name, table in tables.items():
                plain = {k: Plain.of(c).encoded() for k, c in table.columns.items() if is_plain(c)}
                write_extension(file, name, plain, len(table), [plain])
        for name, table in tables.items():
            # Only astropy knows how to store times and coordinates.
            if mixins := [k for k, column in table.columns.items() if not is_plain(column)]:
                extra = table[mixins]
                extra.meta = {"EXTNAME": f"{name.upper()}_EXTRA"}
                extra.write(temporary, format="fits", append=True)


def write_primary(file: BinaryIO) -> None:
    header = fits.PrimaryHDU().header
    header["CREATOR"] = "astro_ptgrefine"
    header["PTGCATV"] = FORMAT_VERSION, "version of the catalog format"
    header["RADESYS"] = "ICRS"
    file.write(header.tostring().encode("ascii"))


def write_extension(
    file: BinaryIO,
    name: str,
    template: dict[str, Plain],
    rows: int,
    blocks: Iterable[dict[str, Plain]],
) -> None:
    """A table of ``rows`` rows in all. Every block has the columns and types of ``template``."""
    row_type = np.dtype([("", _stored_type(c), c.values.shape[1:]) for c in template.values()])
    header = fits.BinTableHDU().header
    header.update(NAXIS1=row_type.itemsize, NAXIS2=rows, TFIELDS=len(template))
    for i, (key, column) in enumerate(template.items(), 1):
        header.extend((f"{card}{i}", value) for card, value in _cards(key, column).items())
    header["EXTNAME"] = name.upper()
    file.write(header.tostring().encode("ascii"))
    for block in blocks:
        stored = [_stored_values(column) for column in block.values()]
        file.write(np.rec.fromarrays(stored, row_type).tobytes())
    file.write(bytes(-rows * row_type.itemsize % _BLOCK))


def _stored_type(column: Plain) -> Any:
    dtype = column.values.dtype
    if dtype.kind in "Sb":
        return np.dtype(f"S{max(dtype.itemsize, 1)}")
    if dtype.kind in "iu" and column.mask is not None:
        return np.dtype(">i8")  # leaves room for a null value
    return np.dtype(">" + _WIDENED.get(dtype.str[1:], dtype.str[1:]))


def _stored_values(column: Plain) -> Any:
    values = column.values
    if values.dtype.kind == "b":
        values = np.where(values, b"T", b"F")
    values = values.astype(_stored_type(column))
    if column.mask is not None:
        values[column.mask] = {"S": b"", "i": _NULL}.get(values.dtype.kind, np.nan)
    return values


def _cards(name: str, column: Plain) -> dict[str, Any]:
    stored, kind = _stored_type(column), column.values.dtype.kind
    shape = column.values.shape[1:] + (stored.itemsize,) * (kind == "S")
    code = {"S": "A", "b": "L"}.get(kind) or _CODES[stored.str[1:]]
    cards: dict[str, Any] = {"TTYPE": _escaped(name), "TFORM": f"{np.prod(shape, dtype=int)}{code}"}
    if column.values.ndim > 1:
        cards["TDIM"] = f"({','.join(map(str, reversed(shape)))})"
    if column.unit is not None:
        cards["TUNIT"] = _escaped(column.unit.to_string())
    if column.description:
        cards["TCOMM"] = _escaped(column.description)
    if column.mask is not None:
        cards.update({"TMASK": True} | ({"TNULL": _NULL} if stored.kind == "i" else {}))
    if kind in "iuf" and stored.str[1:] != column.values.dtype.str[1:]:
        cards["TDTYP"] = column.values.dtype.name
    return cards


def _escaped(text: str) -> str:
    return text.encode("unicode_escape").decode("ascii")


def _unescaped(text: str) -> str:
    return text.encode("ascii").decode("unicode_escape")


def read_tables(path: str | os.PathLike[str]) -> dict[str, QTable]:
    with (
        user_path(path).open("rb") as file,
        quietly(),
        fits.open(file, memmap=False) as hdus,
    ):
        version = hdus[0].header.get("PTGCATV")
        if not isinstance(version, int):
            raise ValueError(
                f"{path} is not a catalog from build_catalog: its primary header has no PTGCATV."
            )
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{path} has catalog format version {version}, and this astro_ptgrefine reads up "
                f"to version {FORMAT_VERSION}. Upgrade it: pip install -U astro_ptgrefine"
            )
        return {name: _read_table(hdus, name.upper(), path) for name in TABLES}


def _read_table(hdus: fits.HDUList, name: str, path: Any) -> QTable:
    try:
        header, rows = hdus[name].header, hdus[name].data.view(np.ndarray)
    except (KeyError, OSError, TypeError, ValueError):
        raise ValueError(f"{path} is cut short or damaged: it has no whole {name} table.") from None
    columns = {
        _unescaped(header[f"TTYPE{i}"]): _read_column(rows[field], header, i).column()
        for i, field in enumerate(rows.dtype.names, 1)
    }
    if f"{name}_EXTRA" in hdus:
        columns.update(QTable.read(hdus[f"{name}_EXTRA"], astropy_native=True).columns)
    return QTable(columns, copy=False)


def _read_column(stored: Any, header: fits.Header, i: int) -> Plain:
    values = stored.astype(header.get(f"TDTYP{i}", stored.dtype.newbyteorder("=")))
    is_logical = header[f"TFORM{i}"].endswith("L")
    mask = None
    if header.get(f"TMASK{i}"):
        null = b"" if stored.dtype.kind == "S" else header.get(f"TNULL{i}", 0)
        mask = np.isnan(stored) if stored.dtype.kind in "fc" else stored == null
    unit, description = (header.get(f"{card}{i}") for card in ("TUNIT", "TCOMM"))
    return Plain(
        values == ord("T") if is_logical else values,
        mask,
        None if unit is None else u.Unit(_unescaped(unit), parse_strict="silent"),
        description and _unescaped(description),
    )
