"""Text tables: decode them, and tell the formats apart."""

import codecs
import csv
import re

from astropy.io import ascii
from astropy.table import Table

from ...inputs.columns.producers import names_a_position
from ...inputs.columns.values import texts
from . import limits
from .cells import is_marked_name, make_table
from .delimited import delimited_table
from .ipac import ipac_table, is_ipac
from .positions import joined_positions
from .regions import is_region_list, region_table

# UTF-32 comes first, since its mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_HEAD_LINES = 500
_SEXTRACTOR_COLUMN = re.compile(r"\s*#\s*(\d+)\s+([A-Za-z]\w*)(?:\s.*?(?:\[([^\[\]]*)\])?)?\s*$")


def decode(content: bytes) -> str:
    """Text from bytes. The legacy code pages agree on everything that makes up a number."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and len(content) > 3 and content[:4].count(0) == 2:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise ValueError(f"It is not valid {encoding} text; it may be cut short.") from None
        text = content.decode("cp1252", "replace")
    text = text.rstrip("\x00\x1a")
    if "\x00" in text:
        raise ValueError("It is a binary file in none of the known formats.")
    return re.sub("[\ufeff\u200b]", "", text).replace("\xa0", " ").replace("\u2212", "-")


def text_table(text: str) -> Table:
    """The table in a text file. A file with nothing in it gives a table with no columns."""
    text = re.sub(r"\r+\n?", "\n", text)
    limits.check_rows(text.count("\n") - _HEAD_LINES, "it")
    lines = text.split("\n")
    if max(map(len, lines)) > limits.MAX_LINE_LENGTH:
        raise ValueError(f"It has a line longer than the limit of {limits.MAX_LINE_LENGTH:,}.")
    filled = [line for line in lines if line.strip()]
    head = filled[:_HEAD_LINES]
    if not head:
        return Table()
    if head[0].lstrip().startswith("# %ECSV"):
        return _ecsv_table(filled)
    if any(line.startswith("#N ") for line in head) and any(h.startswith("#U ") for h in head):
        return ascii.read(filled, format="daophot", guess=False)
    if head[0].split()[:3] == ["NL", "NX", "NY"]:
        return _classic_daophot_table(lines)
    if any(line.startswith("Byte-by-byte Description") for line in head):
        return _journal_table(filled)
    if _sextractor_names(head):
        return _sextractor_table(lines)
    if is_ipac(head):
        return ipac_table(lines)
    if is_region_list(head):
        return region_table(lines)
    return delimited_table(lines)


def _ecsv_table(lines: list[str]) -> Table:
    lines = [lines[0].lstrip(), *lines[1:]]
    # Astropy writes a first cell such as #3 bare, and would then read its row as a comment.
    start = next((i for i, line in enumerate(lines) if not line.lstrip().startswith("#")), 0)
    mark = "," if any(re.match(r"# delimiter: .?,", line) for line in lines[:start]) else " "
    width = len(next(csv.reader(lines[start : start + 1], delimiter=mark)))
    for i in range(start + 1, len(lines)):
        if lines[i][0] == "#":
            cells = next(csv.reader([lines[i]], delimiter=mark))
            if len(cells) == width and is_marked_name(cells[0]):
                lines[i] = f'"{cells[0]}"{lines[i][len(cells[0]) :]}'
    return ascii.read(lines, format="ecsv", guess=False, fill_values=[("", "0"), ("null", "0")])


def _sextractor_names(lines: list[str]) -> dict[int, tuple[str, str]]:
    """Names and units by column number, if the comments list the columns from 1 upwards."""
    matches = [match for line in lines if (match := _SEXTRACTOR_COLUMN.match(line[:300]))]
    columns = {int(match[1]): (match[2], match[3] or "") for match in matches}
    return (
        columns if names_a_position(name for name, _ in columns.values()) and 1 in columns else {}
    )


def _sextractor_table(lines: list[str]) -> Table:
    listed = _sextractor_names([line for line in lines[: 4 * _HEAD_LINES] if "#" in line])
    rows = _rows(lines)
    width = max(*listed, len(rows[0][1]) if rows else 0)
    limits.check_columns(width)
    names, units = [], []
    for number in range(1, width + 1):
        # A gap in the numbers holds the further elements of the vector before it.
        first = max(start for start in listed if start <= number)
        name, unit = listed[first]
        names.append(name if number == first else f"{name}_{number - first}")
        units.append(unit)
    return make_table(names, rows, units)


def _classic_daophot_table(lines: list[str]) -> Table:
    """The .coo, .ap, .nst and .als files of the stand-alone DAOPHOT, under IRAF's names."""
    rows = _rows(lines)
    kind = rows[1][1][0] if len(rows) > 1 else ""
    stars = rows[2::2] if kind == "2" else rows[2:]  # photometry takes two lines a star
    return make_table(["ID", "XCENTER", "YCENTER", "MAG"], [(n, cells[:4]) for n, cells in stars])


def _rows(lines: list[str]) -> list[tuple[int, list[str]]]:
    numbered = ((number, line.split()) for number, line in enumerate(lines, 1))
    return [(number, cells) for number, cells in numbered if cells and cells[0][0] != "#"]


def _journal_table(lines: list[str]) -> Table:
    table = ascii.read(lines, format="cds", guess=False)
    # A lone minus sign reads as a missing value, so the signs are taken from the raw column.
    cells = {
        name: [str(sign).strip() for sign in column] if name == "DE-" else texts(column)
        for name, column in table.columns.items()
    }
    for name, joined in joined_positions(cells).items():
        table[name] = joined
    return table
