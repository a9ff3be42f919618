"""Columns of numbers from cells of text, in whichever way the numbers are written."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Column, MaskedColumn, Table

from ...inputs.columns.angles import parse_sexagesimal
from ...inputs.columns.producers import names_a_position
from ...inputs.columns.values import MISSING, parse_unit
from .limits import check_columns
from .positions import joined_positions

Row = tuple[int, list[str]]  # the number of a line, and its cells

_NUMBER = re.compile(r"[+-]?(\d+([.,' \u202f]\d+)*[.,]?|[.,]\d+)([eEdD][+-]?\d+)?")
_COMMA_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
_POINT_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?")
_SPACED_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([' \u202f]\d{3})+([.,]\d*)?")


class _Marks(NamedTuple):
    """What the numbers of a file show about its points and commas."""

    decimal_points: bool
    commas_group: bool  # as in 1,234.5
    points_group: bool  # as in 1.234,5


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number or an angle."""
    return len(cell) < 60 and bool(_NUMBER.fullmatch(cell) or parse_sexagesimal(cell))


def is_marked_name(cell: str) -> bool:
    """Whether a first cell that starts like a comment is a name, such as ``#12`` or ``!faint``.

    A mark before a space, or before a decimal number or an angle, has switched its row off.
    """
    name = cell.lstrip("#%!/\\")
    return bool(name[:1].strip()) and (name.isdigit() or not is_value(name))


def make_table(names: Sequence[str], rows: Sequence[Row], units: Sequence[str] = ()) -> Table:
    """A table of integers, floats and text. What is not clearly a number stays text."""
    check_columns(len(names))
    for number, cells in rows:
        if len(cells) != len(names):
            raise ValueError(
                f"Line {number} has {len(cells)} values, but the table has {len(names)} columns. "
                "Look for a missing value, a file cut short, or a separator inside a value."
            )
    for name in (name for name in dict.fromkeys(names) if names.count(name) > 1):
        if names_a_position(names) and not names_a_position(n for n in names if n != name):
            raise ValueError(f"More than one column is called {name!r}. Rename or remove one.")
    marks = _find_marks([cell for _, cells in rows[:200] for cell in cells if is_value(cell)])
    columns = list(zip(*(cells for _, cells in rows), strict=True)) if rows else [()] * len(names)
    joined = joined_positions(dict(zip(names, columns, strict=True)))
    names, columns = [*names, *joined], [*columns, *map(tuple, joined.values())]
    table: dict[str, Any] = {}
    for index, (name, written) in enumerate(zip(names, columns, strict=True)):
        column = _column(written, marks)
        if index < len(units) and units[index].strip("- "):
            column.unit = parse_unit(units[index])
        table[name if name and name not in table else f"{name or 'col'}_{index + 1}"] = column
    return Table(table, copy=False)


def _find_marks(values: list[str]) -> _Marks:
    points = [value for value in values if "." in value and "," not in value]
    both = [value for value in values if "." in value and "," in value]
    commas = [value for value in values if "," in value and "." not in value]
    is_european = any(map(_POINT_THOUSANDS.fullmatch, both)) or not all(
        map(_COMMA_THOUSANDS.fullmatch, commas)
    )
    points_group = is_european and all(map(_POINT_THOUSANDS.fullmatch, points))
    # A list such as "3,4" in one cell must not turn every 123.456 into a whole number.
    points_group = points_group and len(both) + len(commas) > len(points)
    return _Marks(
        bool(points) and not points_group, any(map(_COMMA_THOUSANDS.fullmatch, both)), points_group
    )


def _column(cells: Sequence[str], marks: _Marks) -> Column:
    if marks.points_group:
        cells = [c.replace(".", "") if _POINT_THOUSANDS.fullmatch(c) else c for c in cells]
    if (numbers := _numbers(cells)) is not None:
        return Column(numbers)
    missing = [cell.lower() in MISSING or not cell.strip("*") for cell in cells]
    filled = ["0" if absent else cell for cell, absent in zip(cells, missing, strict=True)]
    numbers = _numbers(filled)
    if numbers is None and all(map(_NUMBER.fullmatch, filled)):
        numbers = _numbers(_respelled(filled, marks))
    if numbers is None:
        # One very long cell would set the width of every row.
        numbers = np.array(cells, object if max(map(len, cells)) > 200 else str)
    return MaskedColumn(numbers, mask=missing) if any(missing) else Column(numbers)


def _numbers(cells: Sequence[str]) -> Any:
    for kind in (int, float):
        try:
            return np.array(list(map(kind, cells)), np.int64 if kind is int else float)
        except (ValueError, OverflowError):
            continue
    return None


def _respelled(cells: list[str], marks: _Marks) -> list[str]:
    """Numbers with a decimal point and no grouping. An ambiguous column comes back unchanged."""
    cells = [re.sub("[' \u202f]", "", c) if _SPACED_THOUSANDS.fullmatch(c) else c for c in cells]
    cells = [cell.lower().replace("d", "e") for cell in cells]
    with_commas = [cell for cell in cells if "," in cell]
    only_points = [cell for cell in cells if "." in cell and "," not in cell]
    if all(map(_COMMA_THOUSANDS.fullmatch, with_commas)):
        if marks.commas_group or any("." in cell or cell.count(",") > 1 for cell in with_commas):
            return [cell.replace(",", "") for cell in cells]
        if marks.decimal_points:  # 1,234 among numbers with decimal points
            return cells
    if any(map(_POINT_THOUSANDS.fullmatch, only_points)):  # 1.234 among decimal commas
        return cells
    return [
        (cell.replace(".", "") if _POINT_THOUSANDS.fullmatch(cell) else cell).replace(",", ".")
        for cell in cells
    ]
