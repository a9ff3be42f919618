"""Long and regular text tables, through astropy's C reader.

The careful reader of this package takes the first and the last lines, and so decides what the
header is and what the columns mean. The C reader takes all rows, and is believed only if it agrees
about those lines and finds nothing irregular between them.
"""

import io
from collections.abc import Iterator
from typing import Any

import numpy as np
from astropy.io import ascii
from astropy.table import Column, MaskedColumn, Table

from ...inputs.columns.values import MISSING
from . import limits
from .text import decode, text_table

_SAMPLE = 30  # lines from each end, beside any comments at the top
_SHORTEST = 10 * _SAMPLE  # lines, below which nothing is gained
_CHUNK = 1 << 22  # bytes at a time, which bounds the memory
_FILL_VALUES = [(form, "0") for word in MISSING for form in {word, word.upper(), word.title()}]
_READING = {
    "format": "fast_no_header",
    "guess": False,
    "comment": None,
    "fill_values": _FILL_VALUES,
}
_UNIT_SEPARATOR = "\x1f"
# Comments, and the headers of IPAC and CDS tables, which define null values of their own.
_NOT_IN_ROWS = (b"#", b"\0", b"\n%", b"\n!", b"\n/", b"\n\\")
_NOT_IN_HEAD = (b"\n|", b"Byte-by-byte")


def quick_table(content: bytes) -> Table | None:
    """None if the careful reader must take the whole file."""
    if (n_lines := content.count(b"\n")) < _SHORTEST:
        return None
    stream = io.BytesIO(content)
    head = [stream.readline()]
    while head[-1].startswith(b"#"):
        head.append(stream.readline())
    head += [stream.readline() for _ in range(_SAMPLE)]
    end = len(content)
    while content[end - 1 : end] in (b"\n", b"\r"):
        end -= 1
    start = end
    for _ in range(_SAMPLE):
        start = max(content.rfind(b"\n", 0, start), 0)
    if start < stream.tell() or any(mark in b"\n" + b"".join(head) for mark in _NOT_IN_HEAD):
        return None
    limits.check_rows(n_lines - len(head), "it")
    try:
        sample = text_table(decode(b"".join(head) + content[start + 1 : end]))
        n_first = len(sample) - _SAMPLE  # rows among the lines of the head
        first = stream.tell() - sum(map(len, head[len(head) - n_first :]))
        if not 0 < n_first <= len(head) or any(
            content.find(m, first, end) >= 0 for m in _NOT_IN_ROWS
        ):
            return None
        return _like(sample, n_first, content, first, end)
    except (ValueError, ascii.ParameterError, ascii.cparser.CParserError):
        return None


def _like(sample: Table, n_first: int, content: bytes, first: int, end: int) -> Table | None:
    """The rows from byte ``first`` to ``end``, with the sample's names, units and ``meta``."""
    line = content[first : content.find(b"\n", first)]
    gaps = len(sample.columns) - 1
    separator = next((mark for mark in ";\t|," if line.count(mark.encode()) >= gaps), " ")
    parts = []
    for text in _chunks(content, first, end):
        mark = separator
        if separator == "\t":  # the reader would strip that of an empty first or last cell
            text, mark = text.replace("\t", _UNIT_SEPARATOR), _UNIT_SEPARATOR
        part = ascii.read(text, delimiter=mark, **_READING)
        if len(part.columns) != len(sample.columns) or len(part) != text.count("\n"):
            return None
        parts.append(list(part.columns.values()))
    columns = []
    for known in sample.columns.values():
        column = _joined(known, [part.pop(0) for part in parts])
        if column is None or not _agree(
            known, np.ma.concatenate([column[:n_first], column[-_SAMPLE:]])
        ):
            return None
        columns.append(column)
    if all(hasattr(c, "mask") for c in columns) and np.all([c.mask for c in columns], axis=0).any():
        return None  # a line of separators alone is no row
    return Table(columns, meta=sample.meta, copy=False)


def _chunks(content: bytes, start: int, end: int) -> Iterator[str]:
    while start < end:
        stop = content.find(b"\n", start + _CHUNK, end)
        stop = end if stop < 0 else stop
        yield content[start:stop].decode("ascii") + "\n"
        start = stop + 1


def _joined(known: Any, parts: list[Column]) -> Column | None:
    """None unless the parts have numbers where the sample has, and text where it has."""
    if not isinstance(known, Column) or known.ndim != 1 or known.dtype.kind not in "fiuU":
        return None
    is_text = known.dtype.kind == "U"
    if any((part.dtype.kind == "U") != is_text for part in parts):
        return None
    values = np.concatenate([np.asarray(part) for part in parts])
    if known.dtype.kind == "f":
        values = values.astype(known.dtype, copy=False)
    details = {key: getattr(known, key) for key in ("name", "unit", "description", "meta")}
    if not any(hasattr(part, "mask") for part in parts):
        return Column(values, copy=False, **details)
    mask = np.concatenate([np.ma.getmaskarray(part) for part in parts])
    return MaskedColumn(values, mask=mask, copy=False, **details)


def _agree(known: Column, found: Any) -> bool:
    if known.dtype.kind == "U":
        return np.array_equal(np.ma.filled(known, ""), np.ma.filled(found, ""))
    first, second = (np.ma.filled(values.astype(float), np.nan) for values in (known, found))
    return np.array_equal(first, second, equal_nan=True)
