"""The areas of a DS9 region file, as polygons, and the pixels that they cover."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...core.arrays import Mask
from ...core.sphere import Array, east_north, normalized, to_angles, to_vectors
from ...inputs.columns.sky import icrs_vectors
from .regions import PIXEL_SYSTEMS, SKY_SYSTEMS, commands, position
from .text import decode

_AREA = re.compile(r"([+-]?) *(circle|ellipse|box|annulus|polygon)\b(?! +point)(.*)")
_NO_AREA = re.compile(
    r"[+-]?(global|(\w+ )?point|line|vector|text|ruler|compass|projection|composite)\b"
)
_N_NUMBERS = {"circle": 3, "annulus": 4, "ellipse": 4, "box": 4, "polygon": 6}  # at least
_DEGREES = {'"': 1 / 3600, "'": 1 / 60, "d": 1.0, "r": 180 / np.pi}
_TURNS = np.linspace(0, 2 * np.pi, 180, endpoint=False)  # within 0.02% of a circle
_PIECES = 16  # of each straight side, which a projection may bend


@dataclass(frozen=True)
class Outline:
    points: Array  # (n, 2) 0-based pixels, or (n, 3) ICRS unit vectors
    is_hole: bool  # it takes its area out of the mask, as a minus sign does in DS9

    @property
    def is_on_sky(self) -> bool:
        return self.points.shape[1] == 3


def read_outlines(path: Path) -> list[Outline]:
    outlines = []
    for number, system, command in commands(decode(path.read_bytes()).splitlines()):
        if area := _AREA.match(command):
            words = re.findall(r"[^ ,()]+", area[3])
            if len(words) < _N_NUMBERS[area[2]] or command.count("(") != command.count(")"):
                raise ValueError(f"Line {number} is cut short: {command[:60]!r}")
            try:
                points = _points(area[2], words, system, number, command)
            except ValueError:
                raise ValueError(f"Line {number} cannot be read: {command[:60]!r}") from None
            outlines.append(Outline(points, area[1] == "-"))
        elif not _NO_AREA.match(command):
            raise ValueError(
                f"Line {number} is no circle, ellipse, box, annulus or polygon: {command[:60]!r}"
            )
    if not outlines:
        raise ValueError("It has no circle, ellipse, box, annulus or polygon")
    return outlines


def _points(kind: str, words: list[str], system: str | None, number: int, command: str) -> Array:
    system, x, y = position(words[0], words[1], system, number, command)
    in_pixels = system in PIXEL_SYSTEMS
    if kind == "polygon":
        pairs = zip(words[::2], words[1::2], strict=True)
        corners = np.array([position(*pair, system, number, command)[1:] for pair in pairs])
        points = corners - 1 if in_pixels else normalized(_divided(to_vectors(*corners.T)))
    else:
        step = _about_centre(kind, words[2:], in_pixels)
        if in_pixels:
            return np.column_stack([x - 1 + step.real, y - 1 + step.imag])
        east, north = east_north(centre := to_vectors(x, y))
        # Angles on the sky run from west through north, as they do on an image with north up.
        step = np.radians(1) * step[:, None]
        points = normalized(centre - step.real * east + step.imag * north)
    if in_pixels or (frame := SKY_SYSTEMS[system]) is None:
        return points
    return icrs_vectors(*to_angles(points), frame())


def _about_centre(kind: str, words: list[str], in_pixels: bool) -> Any:
    """The outline as x + iy, in pixels or degrees."""
    circle = np.exp(1j * _TURNS)
    if kind in ("circle", "annulus"):
        radii = [_length(word, in_pixels) for word in words]
        rings = [radii[-1]] if kind == "circle" else [radii[-1], radii[0]]
        return np.concatenate([radius * np.append(circle, circle[0]) for radius in rings])
    has_angle = len(words) % 2
    width, height = (_length(word, in_pixels) for word in words[: len(words) - has_angle][-2:])
    unit = (
        circle if kind == "ellipse" else _divided(np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j]) / 2)
    )
    turn = np.exp(1j * np.radians(_length(words[-1], False))) if has_angle else 1
    return (width * unit.real + 1j * height * unit.imag) * turn


def _length(word: str, in_pixels: bool) -> float:
    """In pixels or degrees. A length in the other kind of unit is a `ValueError`."""
    if in_pixels:
        return float(word.rstrip("ip"))
    return float(word[:-1]) * _DEGREES[word[-1]] if word[-1] in _DEGREES else float(word)


def _divided(corners: Any) -> Any:
    """With more points along each side."""
    sides = np.linspace(corners, np.roll(corners, -1, axis=0), _PIECES, endpoint=False, axis=1)
    return sides.reshape(-1, *corners.shape[1:])


def covered(regions: tuple[Any, ...], shape: tuple[int, int]) -> Mask:
    """The pixels whose centres are in these outlines, or pixel regions of the ``regions`` package.

    Holes are taken out of the rest. If there are only holes, all else is covered.
    """
    areas, holes, has_areas = np.zeros(shape, bool), np.zeros(shape, bool), False
    for region in regions:
        is_own = isinstance(region, Outline)
        is_hole = region.is_hole if is_own else not region.meta.get("include", True)
        has_areas |= not is_hole
        if is_own:
            _fill(holes if is_hole else areas, region.points)
        elif (image := region.to_mask().to_image(shape)) is not None:
            (holes if is_hole else areas)[image != 0] = True
    return (areas | (holes.any() and not has_areas)) & ~holes


def _fill(image: Mask, corners: Array) -> None:
    """Set the pixels that have an odd number of the polygon's sides to their left."""
    corners = corners[np.isfinite(corners).all(axis=1)]
    if not corners.size:
        return
    left, low = np.clip(np.ceil(corners.min(axis=0)), 0, image.shape[::-1]).astype(int)
    right, high = np.clip(np.ceil(corners.max(axis=0)), 0, image.shape[::-1]).astype(int)
    (x0, y0), (x1, y1), y = corners.T, np.roll(corners, -1, axis=0).T, np.arange(low, high)[:, None]
    row, side = np.nonzero((y0 <= y) != (y1 <= y))
    x = x0[side] + (y[row, 0] - y0[side]) * (x1 - x0)[side] / (y1 - y0)[side]
    crossings = np.zeros((high - low, right - left + 1), bool)
    np.logical_xor.at(crossings, (row, np.clip(np.ceil(x), left, right).astype(int) - left), True)
    image[low:high, left:right] |= np.logical_xor.accumulate(crossings, axis=1)[:, :-1]
