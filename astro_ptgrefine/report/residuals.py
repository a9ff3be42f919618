"""The one statistic that summaries and reports give for residuals: their median length."""

import numpy as np
from astropy.table import QTable

from ..core.arrays import Index
from ..core.segments import members
from ..core.sphere import Array


def source_residuals(matches: QTable, when: str) -> tuple[Index, Array]:
    """The frame of each matched source, and its arcsec from the rest of its star."""
    frame = np.asarray(matches["frame"])
    distance = np.hypot(matches[f"east_{when}"].value, matches[f"north_{when}"].value)
    return frame[frame >= 0], distance[frame >= 0]


def frame_residuals(matches: QTable, n_frames: int) -> Array:
    """(frames,): the median of each after refinement, in arcsec; or NaN."""
    frame, distance = source_residuals(matches, "after")
    return np.array(
        [np.median(distance[r]) if r.size else np.nan for r in members(frame, n_frames)]
    )
