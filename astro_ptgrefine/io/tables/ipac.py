"""IPAC tables, including those of APEX, whose rows need not line up with the header's bars."""

import re
from itertools import pairwise

from astropy.table import Table

from .cells import is_marked_name, is_value, make_table

# char, double, int and so on, often shortened.
_TYPE = re.compile(r"[bcdfilrs][a-z]*", re.IGNORECASE)


def is_ipac(lines: list[str]) -> bool:
    """Whether bars frame a header of names, and perhaps of types, units and null values."""
    barred = [line for line in lines if line.lstrip().startswith("|")]
    if not 1 <= len(barred) <= 4:
        return False
    if len(barred) > 1:
        return all(_TYPE.fullmatch(cell.strip("- ")) for cell in _cells(barred[1]))
    return not any(map(is_value, _cells(barred[0])))


def ipac_table(lines: list[str]) -> Table:
    start = next(i for i, line in enumerate(lines) if line.lstrip().startswith("|"))
    header = [line.expandtabs() for line in lines[start:] if line.lstrip().startswith("|")]
    names, _, units, nulls = [*map(_cells, header), [], [], []][:4]
    bars = [match.start() for match in re.finditer(r"\|", header[0])]
    rows = []
    for number, line in enumerate(lines[start:], start + 1):
        if line.strip() and not line.lstrip().startswith("|"):
            cells = _row(line.expandtabs(), bars, len(names))
            if line.lstrip().startswith(("\\", "#")) and not (
                len(cells) == len(names)
                and is_marked_name(cells[0])
                and any(map(is_value, cells[1:]))
            ):
                continue
            blank = (i < len(nulls) and cell == nulls[i] for i, cell in enumerate(cells))
            rows.append((number, ["" if b else c for c, b in zip(cells, blank, strict=True)]))
    table = make_table([name.strip("- ") for name in names], rows, [u.strip("- ") for u in units])
    remarks = [line.strip()[1:].strip() for line in lines[:start] if line.strip()[:1] == "\\"]
    pairs = (re.fullmatch(r"(?:\w+ +)?(\w+) *= *['\"]?(.*?)['\"]?", line) for line in remarks)
    table.meta.update(comments=remarks, keywords={m[1]: {"value": m[2]} for m in pairs if m})
    return table


def _cells(line: str) -> list[str]:
    return [cell.strip() for cell in line.strip().removesuffix("|").split("|")[1:]]


def _row(line: str, bars: list[int], width: int) -> list[str]:
    """Cut at the bars where the row lines up with them, and at white space where it does not."""
    words = line.split()
    under_bars = any(line[bar : bar + 1].strip() for bar in bars) or line[bars[-1] :].strip()
    if under_bars or line[: bars[0]].strip() or len(line) <= bars[-2:][0]:
        return words
    cells = [line[left:right].strip() for left, right in pairwise(bars)]
    crowded = any(len(parts := c.split()) > 1 and all(map(is_value, parts)) for c in cells)
    return words if crowded and len(words) == width else cells
