"""Tables from files and from other containers. A file's format is told from its content."""

import io
import lzma
import os
import re
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table

from ...core.quiet import quiet
from ..packed import compressor_of
from ..paths import user_path
from . import limits
from .containers import fits_tables, votable_tables
from .quick import quick_table
from .text import decode, text_table

__all__ = ["as_table", "label_of", "read_table", "read_tables"]

_FITS_START = b"SIMPLE  ="
_FOREIGN = {
    b"PK\x03\x04": "a zip archive or a spreadsheet",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"\x89HDF": "an HDF5 file",
    b"PAR1": "a Parquet file",
}
# What astropy's parsers raise, between them, for a damaged file.
_DAMAGE = (OSError, EOFError, LookupError, TypeError, AttributeError, zlib.error, lzma.LZMAError)


def read_tables(path: str | os.PathLike[str]) -> list[Table]:
    """Every catalog in a file: one for each chip of a multi-extension file, in the file's order.

    ``"name.fits[2]"`` and ``"name.fits[OBJECTS]"`` select one FITS extension.
    """
    file, extension = user_path(path), None
    if not file.exists() and (selected := re.fullmatch(r"(.+)\[([^\[\]]+)\]", str(file))):
        file, extension = user_path(selected[1]), selected[2]
    # Archives bend the standards in ways that do not touch the numbers.
    with file.open("rb") as stream, quiet():
        try:
            return _read(stream, extension)
        except ValueError as error:
            raise ValueError(f"Cannot read a table from {os.fspath(path)}. {error}") from None
        except (*_DAMAGE, fits.VerifyError) as error:
            raise ValueError(
                f"Cannot read a table from {os.fspath(path)}. It is damaged or cut short ({error})."
            ) from error


def read_table(path: str | os.PathLike[str]) -> Table:
    """The one catalog in a file."""
    return _only(read_tables(path), os.fspath(path))


def as_table(source: Any, name: str) -> Table:
    """A table from a path or from anything that holds named columns. A Table is not copied."""
    if isinstance(source, Table):
        table = source
    elif isinstance(source, str | os.PathLike):
        table = read_table(source)
    elif isinstance(source, fits.HDUList | fits.BinTableHDU | fits.TableHDU):
        table = _only(fits_tables(source if isinstance(source, list) else [source]), name)
    elif hasattr(source, "to_table"):  # a photutils catalog, or the result of a query
        table = source.to_table()
    elif hasattr(source, "columns") and hasattr(source, "iloc"):
        table = Table.from_pandas(source)
    elif isinstance(source, Mapping) or (isinstance(source, np.ndarray) and source.dtype.names):
        try:
            table = Table(dict(source) if isinstance(source, Mapping) else source)
        except (ValueError, TypeError) as error:
            raise ValueError(f"The columns given for {name} make no table: {error}") from None
    elif source is None:  # what a photutils finder returns for an empty frame
        table = Table()
    elif isinstance(source, list) and source and all(isinstance(t, Table) for t in source):
        table = _only(list(source), name)  # as VizieR returns it
    else:
        raise TypeError(
            f"For {name}, give a Table, a path, a structured array or a dict of columns, such as "
            f"Table({{'x': x, 'y': y}}); got {type(source).__name__}."
        )
    limits.check_rows(len(table), name)
    return table


def label_of(source: Any, name: str) -> str:
    """``name``, with the file if the table came from one."""
    return f"{name} ({os.fspath(source)})" if isinstance(source, str | os.PathLike) else name


def _only(tables: list[Table], name: str) -> Table:
    if len(tables) > 1:
        raise ValueError(
            f"There are {len(tables)} tables in {name}, where one is needed. Give each by itself; "
            "for a FITS file, add the number of the extension, as in 'catalog.fits[2]'."
        )
    return tables[0]


def _read(stream: io.BufferedReader, extension: str | None) -> list[Table]:
    size, start = os.fstat(stream.fileno()).st_size, stream.peek(16)
    if start.startswith(_FITS_START):
        limits.check_bytes(size, limits.MAX_FITS_BYTES)
        return _read_fits(stream, size, extension)
    limits.check_bytes(size, limits.MAX_TEXT_BYTES)
    unpack = compressor_of(start)
    content = (unpack(stream, "rb") if unpack else stream).read(limits.MAX_TEXT_BYTES + 1)
    limits.check_bytes(len(content), limits.MAX_TEXT_BYTES)
    if content.startswith(_FITS_START):
        return _read_fits(io.BytesIO(content), len(content), extension)
    if extension is not None:
        raise ValueError("Only a FITS file has extensions to select.")
    for magic, kind in _FOREIGN.items():
        if content.startswith(magic):
            raise ValueError(f"It is {kind}. Save the table as CSV, ECSV or FITS.")
    if b"<" not in content[:16] and (table := quick_table(content)) is not None:
        return _by_extension(table)
    text = decode(content)
    if text.lstrip().startswith("<"):
        return votable_tables(text)
    return _by_extension(text_table(text))


def _by_extension(table: Table) -> list[Table]:
    """SExtractor writes all the chips of an image into one text file, and numbers them from 1."""
    chip = table.columns.get("EXT_NUMBER")
    if chip is None or chip.dtype.kind != "i" or len(np.unique(chip)) < 2:
        return [table]
    if chip.min() < 1 or chip.max() > limits.MAX_CHIPS:
        raise ValueError(f"Its EXT_NUMBER is not between 1 and {limits.MAX_CHIPS}.")
    return [table[chip == number] for number in range(1, chip.max() + 1)]


def _is_cut_short(last: Any, stream: Any, size: int) -> bool:
    """astropy drops a partial header in silence, and its chip with it."""
    place = last.fileinfo()
    is_table = isinstance(last, fits.BinTableHDU | fits.TableHDU)
    if last.name == "LDAC_IMHEAD" or (is_table and size < place["datLoc"] + last.size):
        return True
    stream.seek(min(place["datLoc"] + place["datSpan"], size))
    return bool(stream.read(1) == b"X")  # of XTENSION


def _read_fits(stream: Any, size: int, extension: str | None) -> list[Table]:
    with fits.open(stream, memmap=False, lazy_load_hdus=False) as hdus:
        for hdu in hdus:
            if isinstance(hdu, fits.BinTableHDU | fits.TableHDU):
                limits.check_rows(hdu.header["NAXIS2"], "it")
        if _is_cut_short(hdus[-1], stream, size):
            raise ValueError("It is cut short. Copy or make it again.")
        if extension is None:
            return fits_tables(hdus)
        name, _, version = extension.partition(",")
        key = int(name) if name.isdigit() else (name, int(version)) if version else name
        try:
            return fits_tables([hdus[key]])
        except LookupError:
            raise ValueError(f"It has no extension {extension}.") from None
