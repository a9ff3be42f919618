"""CSV and plain text: find the separator, the header and the rows among titles and comments."""

import csv
import math
import re
from collections import Counter
from collections.abc import Iterator

import astropy.units as u
from astropy.table import Table

from ...inputs.columns.names import Names
from ...inputs.columns.producers import names_a_position
from ...inputs.columns.sky import find_sky
from ...inputs.columns.values import MISSING, is_angle, parse_unit
from .cells import Row, is_marked_name, is_value, make_table
from .limits import check_columns
from .positions import names_a_shared_position, split_position

# The mark of a comment, with any label such as "Columns:" after it.
_COMMENT = re.compile(r"\s*(#(?!N/A)|%|!|//|\\(?!N\b))+(\s*[A-Za-z]+:\s)?")
_RULE = re.compile(r"(?=.*(---|===))[-=\s|+,;:]+")
_WORD = re.compile(r"\"([^\"]*)\"(?=\s|$)|(\S+)")
_OPEN_QUOTE = re.compile(r'(^|[,;\t| ])"([^"]|"")*$')
_CLOSE_QUOTE = re.compile(r'([^"]|"")*"([,;\t| ]|$)')
_MOST_LINES_IN_CELL = 50
_SPACE = " "
_SEPARATORS = ";\t|, "  # in order of preference
_SAMPLE = 300
_SUMMARIES = ("total", "totals", "sum", "mean", "average")


def delimited_table(lines: list[str]) -> Table:
    """The table in these lines. Without a header row its columns are col1, col2 and so on."""
    numbered = [(n, line) for n, line in _whole_rows(lines) if line.strip(' \t,;"')]
    numbered = numbered[_count_titles([line for _, line in numbered[:_SAMPLE]]) :]
    body = [line for _, line in numbered if not _COMMENT.match(line) or _may_be_row(line)]
    sample = body[:_SAMPLE] + body[_SAMPLE:][-_SAMPLE:]
    separator = _separator(sample)
    if separator is None:
        return _table_without_rows(numbered)
    try:
        return _table(numbered, sample, separator)
    except ValueError as error:
        if separator != "\t":
            raise
        try:  # tabs that only align the columns
            return _table(numbered, sample, _SPACE)
        except ValueError:
            raise error from None


def _whole_rows(lines: list[str]) -> Iterator[tuple[int, str]]:
    """The lines by number, joined where a quoted cell holds line breaks."""
    number = 0
    while number < len(lines):
        line, count = lines[number], 1
        if line.count('"') % 2 and _OPEN_QUOTE.search(line) and not line.startswith("#"):
            more = lines[number + 1 : number + _MOST_LINES_IN_CELL]
            closing = next((i for i, later in enumerate(more) if later.count('"') % 2), None)
            if closing is not None and _CLOSE_QUOTE.match(more[closing]):
                line, count = " ".join([line, *more[: closing + 1]]), closing + 2
        yield number + 1, line
        number += count


def _may_be_row(line: str, separators: str = _SEPARATORS, width: int | None = None) -> bool:
    """Whether a line that starts like a comment has a name there, and values after it."""
    rows = (_split(line.lstrip(), separator) for separator in separators)
    return any(
        cells and is_marked_name(cells[0]) and _is_data(cells[1:]) and width in (None, len(cells))
        for cells in rows
    )


def _first_named_row(numbered: list[tuple[int, str]], separator: str) -> float:
    """The first line that may be a row in spite of a comment mark.

    None may above the header, nor where the first column holds measurements and not names.
    """
    first = 0
    for number, line in numbered[:_SAMPLE]:
        mark = _COMMENT.match(line)
        cells = _split(line[mark.end() if mark else 0 :], separator)
        if names_a_position(cells) and not names_a_position(cells[1:]):
            return math.inf
        if not mark and _is_data(cells):
            return math.inf if is_value(cells[0]) and not cells[0].isdigit() else first
        first = first if mark else number
    return first


def _count_titles(lines: list[str]) -> int:
    """The lines above the first that names a position. They may hold anything, even numbers."""
    for index, line in enumerate(lines[:-1]):
        mark = _COMMENT.match(line)
        for separator in _SEPARATORS:
            cells = _split(line[mark.end() if mark else 0 :], separator)
            if _is_data(cells):
                if mark is None and all(map(is_value, cells)):
                    return 0
            elif _is_header(cells, separator):
                return index
    return 0


def _split(line: str, separator: str) -> list[str]:
    if " #" in line and '"' not in line:
        line = re.sub(r"\s#(\s.*)?$", "", line)
    if separator == _SPACE:
        return [a or b for a, b in _WORD.findall(line)] if '"' in line else line.split()
    if separator == "|":
        line = line.strip()[1:].removesuffix("|") if line.strip()[:1] == "|" else line
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    return [c.strip() for c in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]


def _is_data(cells: list[str]) -> bool:
    return sum(map(is_value, cells)) >= 2 or (len(cells) > 1 and any(map(split_position, cells)))


def _separator(sample: list[str]) -> str | None:
    """The separator under which most lines hold values; a space only if no other does as well."""
    counts = {s: sum(_is_data(_split(line, s)) for line in sample) for s in _SEPARATORS}
    # In "1,5 2,5 3,5" the commas are decimal marks.
    words = [line.split() for line in sample if "," in line and _is_data(line.split())]
    are_decimal = all(is_value(w) and w[-1] != "," for row in words for w in row if "," in w)
    if words and are_decimal and not any(names_a_position(_split(s, ",")) for s in sample[:20]):
        counts[","] = 0
    most = max(counts.values())
    return next((s for s, count in counts.items() if 2 * count > most), None)


def _table(numbered: list[tuple[int, str]], sample: list[str], separator: str) -> Table:
    split = [cells for line in sample if _is_data(cells := _split(line, separator))]
    if not split:
        raise ValueError("It has no rows of numbers.")
    width = Counter(map(len, split)).most_common(1)[0][0]
    check_columns(width)
    lines, first_named = [], _first_named_row(numbered, separator)
    for number, line in numbered:
        mark = _COMMENT.match(line)
        if mark and number >= first_named and _may_be_row(line, separator, width):
            mark = None
        if mark or not _RULE.fullmatch(line[:400]):
            lines.append((number, _split(line[mark.end() if mark else 0 :], separator), bool(mark)))
    start = next(
        index
        for index, (_, cells, comment) in enumerate(lines)
        if not comment and len(cells) == width and _is_data(cells)
    )
    header, names, units = _header(lines[:start], width, separator)
    rows = [(number, cells) for number, cells, comment in lines[header + 1 :] if not comment]
    if header < 0 or lines[header][2]:
        rows = _without_titles(rows, lines[start][0])
    # A header comes again where files have been joined.
    repeats = [
        cells for _, cells, _ in lines[max(header, 0) : start] if not any(map(is_value, cells))
    ]
    rows = [row for row in rows if row[1] not in repeats or _is_blank_row(row[1], width)]
    if rows and set(rows[0][1]) <= {"", "-"}:  # a row of units that has none
        del rows[0]
    while rows and _is_footer(rows[-1][1], width):
        rows.pop()
    if (
        header >= 0
        and len(names) + 1 == width
        and _are_written_by_r(numbered, lines[header][0], rows)
    ):
        names = ["row", *names]
    if header < 0:
        names = [f"col{index + 1}" for index in range(width)]
    sky = find_sky(Names(names)) if separator == _SPACE and width == len(names) + 4 else None
    if sky and names.index(sky.lat.name) == (at := names.index(sky.lon.name)) + 1:
        rows = [(number, _joined_position(cells, at)) for number, cells in rows]
    for _, cells in rows:
        while len(cells) > len(names) and not cells[-1]:
            cells.pop()
    if header < 0 and width == 6 and all(_is_spaced_position(cells) for _, cells in rows):
        names, rows = names[:2], [(number, _joined_position(cells, 0)) for number, cells in rows]
    table = make_table(names, rows, units)
    if header < 0:
        table.meta["unnamed_columns"] = True
    return table


def _are_written_by_r(numbered: list[tuple[int, str]], header: int, rows: list[Row]) -> bool:
    """R gives each row a name, or its number, and that column no name."""
    labels = [cells[0] for _, cells in rows]
    is_counted = labels == [str(number + 1) for number in range(len(labels))]
    return is_counted or all(line.startswith('"') for n, line in numbered[:_SAMPLE] if n >= header)


def _is_header(cells: list[str], separator: str) -> bool:
    names = _with_units_attached(cells, separator)
    return names_a_position(names) or (
        separator != _SPACE and len(names) > 1 and names_a_shared_position(names)
    )


def _header(
    lines: list[tuple[int, list[str], bool]], width: int, separator: str
) -> tuple[int, list[str], list[str]]:
    """The index of the header among the lines above the rows (-1 if none), its names and units."""
    ranked = []
    for index, (_, cells, comment) in enumerate(lines):
        names = _with_units_attached(cells, separator)
        while len(names) > width and not names[-1]:
            names.pop()
        fits = len(names) == width or (separator == _SPACE and len(names) + 4 == width)
        known = names_a_position(names) and (fits or not comment)
        plausible = len(names) == width and sum(map(bool, names)) >= 2 and not _is_units(cells)
        if known or (plausible and not any(map(is_value, cells))):
            ranked.append((known and fits, not comment, fits, index, names))
    if not ranked:
        return -1, [], []
    *_, header, names = max(ranked)
    below = (cells for _, cells, _ in lines[header + 1 :] if _is_units(cells))
    units = [cell.strip("[]()") for cell in next(below, [])]
    if units and len(units) != len(names) and separator == _SPACE:
        raise ValueError(
            f"Its row of units has {len(units)} entries for {len(names)} columns. Write - for a "
            "column that has no unit."
        )
    return header, names, units


def _with_units_attached(cells: list[str], separator: str) -> list[str]:
    """Rejoin "ra [deg]", which white space has split."""
    names: list[str] = []
    for cell in cells:
        if separator == _SPACE and names and cell[:1] in ("[", "("):
            names[-1] += f" {cell}"
        else:
            names.append(cell)
    return names


def _is_units(cells: list[str]) -> bool:
    words = [word for cell in cells if len(word := cell.strip("[]()")) > 1]
    if any(map(is_value, cells)) or names_a_position(cells):
        return False
    return sum(unit is u.pix or is_angle(unit) for unit in map(parse_unit, words[:50])) >= 2


def _without_titles(rows: list[Row], first: int) -> list[Row]:
    """Above the first line of values, keep only the rows that have values or gaps."""
    return [
        (number, cells)
        for number, cells in rows
        if number >= first or all(is_value(c) or c.lower() in MISSING for c in cells)
    ]


def _is_blank_row(cells: list[str], width: int) -> bool:
    return len(cells) == width and sum(c.lower() in MISSING for c in cells) >= max(2, width - 1)


def _is_footer(cells: list[str], width: int) -> bool:
    """A last line such as "END", "(20 rows)" or a total, as opposed to a row that is cut short."""
    if cells[0].lower().rstrip(":") in _SUMMARIES:
        return True
    is_short = len(cells) != width or not any(cells[1:])
    return is_short and not any(map(is_value, cells[:1])) and not _is_data(cells)


def _joined_position(cells: list[str], at: int) -> list[str]:
    """Rejoin a sexagesimal position that white space has split into six cells."""
    if not _is_spaced_position(cells[at : at + 6]):
        return cells
    position = [" ".join(cells[at : at + 3]), " ".join(cells[at + 3 : at + 6])]
    return [*cells[:at], *position, *cells[at + 6 :]]


def _is_spaced_position(cells: list[str]) -> bool:
    pattern = r"\d\d? [0-5]?\d \d\d?([.,]\d*)? [+-]?\d\d? [0-5]?\d \d\d?([.,]\d*)?"
    return re.fullmatch(pattern, " ".join(cells)) is not None


def _table_without_rows(numbered: list[tuple[int, str]]) -> Table:
    """A header alone, comments alone, or rows that have no two numbers in them."""
    for index, (_, line) in enumerate(numbered[:_SAMPLE]):
        for separator in _SEPARATORS:
            mark = _COMMENT.match(line)
            names = _split(line[mark.end() if mark else 0 :], separator)
            if _is_header(names, separator):
                below = [(n, s) for n, s in numbered[index + 1 :] if not _COMMENT.match(s)]
                rows = [(n, _split(s, separator)) for n, s in below if not _RULE.fullmatch(s[:400])]
                names = _with_units_attached(names, separator)
                return make_table(names, [row for row in rows if not _is_units(row[1])])
    if all(_COMMENT.match(line) for _, line in numbered):
        return Table()
    raise ValueError(
        "It is not a table in a known format: FITS, VOTable, ECSV, IPAC, SExtractor, DAOPHOT, DS9 "
        "regions, or text with two or more columns of numbers."
    )
