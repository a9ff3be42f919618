"""Footprints written as text, as in ``S_REGION`` (IVOA STC-S)."""

import re
from collections.abc import Callable

import numpy as np

from ..core.sphere import Array, to_angles, to_vectors

_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_SHAPE = re.compile(
    rf"\b(POLYGON|CIRCLE|BOX|POSITION)((?:\s+[A-Z]\w*)*)((?:\s+{_NUMBER})+)", re.IGNORECASE
)
_EQUATORIAL = {"ICRS", "J2000", "FK5"}


def moved_region(text: str, move: Callable[[Array], Array]) -> str:
    """With each vertex or centre moved by a map of (n, 3) ICRS unit vectors."""

    def moved(shape: re.Match[str]) -> str:
        numbers, frame = shape[3].split(), shape[2].upper().split()
        count = len(numbers) if shape[1].upper() == "POLYGON" else 2
        if count % 2 or len(numbers) < 2 or (frame and frame[0] not in _EQUATORIAL):
            return shape[0]
        before = np.array(numbers[:count], float).reshape(-1, 2)
        after = np.column_stack(to_angles(move(to_vectors(*before.T))))
        after[before[:, 0] < 0, 0] -= 360 * (after[before[:, 0] < 0, 0] > 180)
        numbers[:count] = [f"{angle:.9f}" for angle in after.ravel()]
        return f"{shape[1]}{shape[2]} {' '.join(numbers)}"

    return _SHAPE.sub(moved, text)
