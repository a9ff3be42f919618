"""DS9 region lists, read as the centres of their shapes."""

import re
from collections.abc import Iterator

import numpy as np
from astropy.coordinates import FK4, FK5, BarycentricMeanEcliptic, Galactic
from astropy.table import Table

from ...core.sphere import to_angles
from ...inputs.columns.angles import parse_sexagesimal
from ...inputs.columns.sky import icrs_vectors

SKY_SYSTEMS = {
    "icrs": None,
    "fk5": FK5,
    "j2000": FK5,
    "fk4": FK4,
    "b1950": FK4,
    "galactic": Galactic,
    "ecliptic": BarycentricMeanEcliptic,
}
PIXEL_SYSTEMS = ("image", "physical")
_OTHER_SYSTEMS = re.compile(r"linear|amplifier|detector|wcs[a-z0]?")
_CENTRED = r"(?:(?:circle|box|diamond|cross|x|arrow|boxcircle) +)?point|circle|annulus|ellipse|box"
_SHAPE = re.compile(rf"([+-]?) *({_CENTRED})\b[ (]*([^ ,()]+)[ ,]+([^ ,()]+)")
_UNCENTRED = re.compile(
    r"[+-]?(global|polygon|line|vector|text|ruler|compass|projection|.?panda)\b"
)


def is_region_list(lines: list[str]) -> bool:
    if "region file format" in lines[0].lower():
        return True
    return any(re.match(rf"(\w+ *; *)?[+-]?({_CENTRED}) *\(", s.strip().lower()) for s in lines)


def commands(lines: list[str]) -> Iterator[tuple[int, str | None, str]]:
    """Each command in lower case, after its line's number and the coordinate system in force."""
    system = None
    for number, line in enumerate(lines, 1):
        for command in re.sub(r"\{.*?\}", "", line).partition("#")[0].lower().split(";"):
            command = " ".join(command.split())
            if command in SKY_SYSTEMS or command in PIXEL_SYSTEMS:
                system = command
            elif _OTHER_SYSTEMS.fullmatch(command):
                raise ValueError(f"Line {number} sets {command!r} coordinates. Save it in ICRS.")
            elif command:
                yield number, system, command


def region_table(lines: list[str]) -> Table:
    """ICRS ``ra`` and ``dec``; or ``X_IMAGE`` and ``Y_IMAGE``, which count from 1 as DS9 does."""
    centres = []
    for number, system, command in commands(lines):
        if shape := _SHAPE.match(command):
            if shape[1] != "-":  # a minus sign marks an area to leave out
                centres.append(position(shape[3], shape[4], system, number, command))
        elif not _UNCENTRED.match(command) and (centres or "(" in command):
            raise ValueError(f"Line {number} is not a DS9 region: {command[:60]!r}.")
    systems = np.array([centre[0] for centre in centres], str)
    first, second = np.array([centre[1:] for centre in centres], float).reshape(-1, 2).T
    in_pixels = np.isin(systems, PIXEL_SYSTEMS)
    if in_pixels.any():
        if not in_pixels.all():
            raise ValueError("It mixes regions in pixels with regions on the sky. Save it in ICRS.")
        return Table({"X_IMAGE": first, "Y_IMAGE": second})
    for name, frame in SKY_SYSTEMS.items():
        if frame is not None and (rows := systems == name).any():
            first[rows], second[rows] = to_angles(icrs_vectors(first[rows], second[rows], frame()))
    return Table({"ra": first, "dec": second}, units=["deg", "deg"], meta={"RADESYS": "ICRS"})


def position(
    first: str, second: str, system: str | None, number: int, command: str
) -> tuple[str, float, float]:
    if command.count("(") != command.count(")"):
        raise ValueError(f"Line {number} is cut short: {command[:60]!r}.")
    if re.search("[dhr:]", first):  # only sky positions are written so
        system = system if system in SKY_SYSTEMS else "icrs"
    elif first[-1] in "ip" or system is None:
        system = "image"
    try:
        hours = system not in ("galactic", "ecliptic")
        return system, _coordinate(first, hours), _coordinate(second, False)
    except ValueError:
        raise ValueError(f"Line {number} has no readable position: {command[:60]!r}.") from None


def _coordinate(text: str, hours: bool) -> float:
    if parsed := parse_sexagesimal(text):
        value, mark = parsed
        return value * 15 if mark == "h" or (hours and not mark) else value
    return float(np.degrees(float(text[:-1]))) if text.endswith("r") else float(text.rstrip("dip"))
