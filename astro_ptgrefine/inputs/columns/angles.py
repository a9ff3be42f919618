"""Longitudes and latitudes in degrees, from decimal or sexagesimal columns."""

import re

import astropy.units as u
import numpy as np
from astropy.table import Table

from ...core.sphere import Array
from .names import Field
from .values import floats, is_angle, is_placeholder, is_text, texts, unit_of

_PART = r"(\d+(?:[.,]\d*)?)"
_SEXAGESIMAL = re.compile(
    rf"([+-]?)\s*{_PART}(?:\s*([:hʰd°º])\s*|\s+)"
    rf"(?:{_PART}(?:(?:\s*[:mᵐ'\u2032\u2019]\s*|\s+){_PART}?\s*(?:[sˢ]|\"|''|\u2033|\u201d)?)?)?",
    re.IGNORECASE,
)


def parse_sexagesimal(text: str) -> tuple[float, str] | None:
    """The value in units of its first field, and that field's mark: "h", "d" or none."""
    match = _SEXAGESIMAL.fullmatch(text)
    if match is None:
        return None
    sign, whole, mark, minutes, seconds = match.groups()
    if not (whole.isdigit() or minutes is None) or (seconds and not minutes.isdigit()):
        return None
    parts = [float((part or "0").replace(",", ".")) for part in (whole, minutes, seconds)]
    # Rounding leaves 60.00 seconds in many lists.
    if parts[1] >= 60 or parts[2] > 60:
        return None
    value = parts[0] + parts[1] / 60 + parts[2] / 3600
    mark = {":": "", "h": "h", "ʰ": "h", "": ""}.get((mark or "").lower(), "d")
    return -value if sign == "-" else value, mark


def degrees(table: Table, field: Field, *, limit: float, hours: bool = False) -> Array:
    """Angles within ``±limit``. With ``hours``, unmarked sexagesimal values are hours."""
    unit = unit_of(table, field)
    unit = u.hourangle if unit is u.hour else unit
    if unit is not None and not is_angle(unit):
        raise ValueError(
            f"column {field.name!r} is a sky position, but its unit {str(unit)!r} is not an angle."
        )
    scale = 1.0 if unit is None else unit.to(u.deg)
    column = table.columns[field.name]
    if is_text(column) and column.ndim == 1:
        values = _parse(texts(column), field.name, scale, hours and unit is None)
    else:
        values = floats(table, field) * scale
    beyond = np.abs(values) > limit * (1 + 1e-12)
    if beyond.any():
        wrong = beyond & np.isfinite(values) & ~is_placeholder(values / scale)
        if wrong.any():
            row = int(wrong.argmax())
            raise ValueError(
                f"column {field.name!r} has {values[row]:g} degrees in data row {row + 1}, beyond "
                f"±{limit:g}. Check its unit, and that the two coordinates are not swapped."
            )
        values[beyond] = np.nan
    return values


def _parse(cells: list[str], name: str, scale: float, hours: bool) -> Array:
    values = np.empty(len(cells))
    unmarked = np.zeros(len(cells), bool)
    for row, cell in enumerate(cells):
        try:
            values[row] = float(cell or "nan") * scale
        except ValueError:
            parsed = parse_sexagesimal(cell)
            if parsed is None:
                raise ValueError(
                    f"column {name!r} has {cell[:40]!r} in data row {row + 1}, which is not an "
                    "angle. Write it as 187.70593 or as 12:30:49.42, or leave it empty."
                ) from None
            value, mark = parsed
            values[row] = value * {"h": 15, "d": 1, "": scale}[mark]
            unmarked[row] = not mark
    # Where most values cannot be hours, the column is in degrees, minutes and seconds.
    if hours and unmarked.any() and np.median(values[unmarked]) <= 24:
        values[unmarked] *= 15
    return values
