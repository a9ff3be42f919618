"""The new WCS objects."""

from typing import Any

import numpy as np

from ..engine.outcome import FrameOutcome, Outcome, Verdict, is_refined
from ..engine.solve.distortion import frame_grid
from ..wcs.adapters import FrameWCS, rotate_all

_GRID = 11  # points along each side of a frame: enough to fit a polynomial of degree 5


def corrected_wcs(
    adapters: list[FrameWCS], found: FrameOutcome, outcomes: list[Outcome], degree: int | None
) -> list[Any]:
    """A frame whose WCS cannot take its correction gets that verdict in ``found``."""
    moves = is_refined(found.verdict) & ((found.verdict != Verdict.ANCHOR) | (degree is not None))
    new: dict[int, Any] = {}
    for outcome in outcomes:
        if outcome.model is None:
            continue
        grid = frame_grid(outcome.model.frames, _GRID)
        for frame in np.flatnonzero(moves[outcome.frames.index]):
            index, pixel = outcome.frames.index[frame], grid[frame]
            vector = adapters[index].to_icrs(*pixel.T)
            vector = outcome.model.place(np.full(len(pixel), frame), pixel, vector)
            try:
                new[index] = adapters[index].reshaped(pixel[:, 0], pixel[:, 1], vector, degree)
            except ValueError:
                moves[index], found.verdict[index] = False, Verdict.INEXPRESSIBLE
    rest = [i for i in np.flatnonzero(moves).tolist() if i not in new]
    new |= zip(rest, rotate_all([adapters[i] for i in rest], found.rotation[rest]), strict=True)
    return [new[i] if i in new else adapter.copy() for i, adapter in enumerate(adapters)]
