"""The new WCS objects."""

from typing import Any

import numpy as np

from ..core.arrays import Mask
from ..engine.outcome import FrameOutcome, Outcome
from ..engine.solve.blocks import Points
from ..engine.solve.distortion import frame_grid
from ..wcs.adapters import FrameWCS, rotate_all

_GRID = 11  # points along each side of a frame: enough to fit a polynomial of degree 5


def corrected_wcs(
    adapters: list[FrameWCS], found: FrameOutcome, outcomes: list[Outcome]
) -> tuple[list[Any], Mask]:
    """A WCS for every frame; and which could not take their corrections, and so are copies."""
    moves, degree = found.moves, found.degree
    new: dict[int, Any] = {}
    failed = np.zeros(len(found), bool)
    for outcome in outcomes:
        if outcome.model is None:
            continue
        grid = frame_grid(outcome.model.frames, _GRID)
        for frame in np.flatnonzero((moves & (degree > 0))[outcome.frames.index]):
            index, pixel = outcome.frames.index[frame], grid[frame]
            vector = adapters[index].to_icrs(*pixel.T)
            vector = outcome.model.place(Points(np.full(len(pixel), frame), pixel, vector))
            curved = int(degree[index]) if degree[index] > 1 else None
            try:
                new[index] = adapters[index].reshaped(pixel[:, 0], pixel[:, 1], vector, curved)
            except ValueError:
                failed[index] = True
    rest = np.flatnonzero(moves & (degree == 0)).tolist()
    new |= zip(rest, rotate_all([adapters[i] for i in rest], found.rotation[rest]), strict=True)
    return [new[i] if i in new else adapter.copy() for i, adapter in enumerate(adapters)], failed
