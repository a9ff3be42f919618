"""Sky positions that are spread over six or seven columns, or that share one."""

import re
from collections.abc import Mapping, Sequence

from ...inputs.columns.angles import parse_sexagesimal
from ...inputs.columns.names import plain
from ...inputs.columns.producers import names_a_position

_PARTS = [("rah", "ram", "ras"), ("ded", "dem", "des"), ("decd", "decm", "decs")]
_SIGNS = ("de", "dec", "design", "decsign")  # the first is that of the journals' "DE-"
_SHARED = re.compile(r"(coord(inate)?s?|position|radec|icrs|j2000)\d?(icrs|j2000|2000)*")
_PAIR = re.compile(r"(\d[^+-]*?)[\s,]*([+-]\d.*)|(\d\S*?)[\s,]+(\d\S*)")


def joined_positions(columns: Mapping[str, Sequence[str]]) -> dict[str, list[str]]:
    """The cells of ``ra`` and ``dec``, from those of a table that names no position; or nothing.

    The cells are text, since the sign of -00 degrees is lost in a number.
    """
    by_name = {plain(name): cells for name, cells in columns.items()}
    shared = [cells for name, cells in by_name.items() if _SHARED.fullmatch(name)]
    ra, *decs = (
        [by_name[name] for name in parts] if set(parts) <= set(by_name) else [] for parts in _PARTS
    )
    dec = decs[0] or decs[1]
    if not (shared or (ra and dec)) or names_a_position(columns):
        return {}
    if ra and dec:
        joined = [
            [":".join(row) if all(row) else "" for row in zip(*parts, strict=True)]
            for parts in (ra, dec)
        ]
        if signs := next((by_name[name] for name in _SIGNS if name in by_name), None):
            signed = zip(signs, joined[1], strict=True)
            joined[1] = [cell and "-" * (sign == "-") + cell for sign, cell in signed]
        return {"ra": joined[0], "dec": joined[1]}
    pairs = [split_position(cell) or (cell, "") for cell in shared[0]]
    if not any(second for _, second in pairs):
        return {}
    return {"ra": [first for first, _ in pairs], "dec": [second for _, second in pairs]}


def split_position(cell: str) -> tuple[str, str] | None:
    """The two angles of a cell such as ``12 30 49.4 +12 23 28`` or ``187.7 12.39``."""
    if len(cell) > 60 or (found := _PAIR.fullmatch(cell)) is None:
        return None
    first, second = filter(None, found.groups())
    is_pair = all(
        parse_sexagesimal(a) or re.fullmatch(r"[+-]?\d+\.\d*", a) for a in (first, second)
    )
    return (first, second) if is_pair else None


def names_a_shared_position(names: Sequence[str]) -> bool:
    return any(_SHARED.fullmatch(plain(name)) for name in names)
