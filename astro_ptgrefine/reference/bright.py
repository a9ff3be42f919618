"""The brightest stars of a catalog over a wide area, for frames whose place is not known."""

import numpy as np
from astropy.table import QTable

from ..core.quiet import quiet
from ..core.sphere import Array, norm, normalized, to_vectors
from ..exceptions import ReferenceWarning
from .catalogs import Selection
from .fetch import fetch_over

# Stars to a square degree that are brighter than each magnitude, roughly, in the galactic plane.
# Starting from there, the first query is seldom larger than is wanted.
_MAGNITUDES, _LOG_COUNTS = [2, 6, 10, 14, 18, 22], [-2.7, -0.7, 1.2, 3.0, 4.4, 5.4]
_SLOPE = 0.33  # the usual gain in the log of the counts for each magnitude
_ENOUGH, _MOST_QUERIES, _LONGEST_STEP = 0.5, 3, 4.0


def fetch_brightest(corners: Array, catalog: str, margin: Array, density: float) -> QTable:
    """About ``density`` stars to a steradian, within margins of frames with (n, 4, 3) corners."""
    limit = float(np.interp(np.log10(density * np.radians(1) ** 2), _LOG_COUNTS, _MAGNITUDES))
    reach = margin + norm(corners[:, 0] - corners[:, 2]) / 2
    # Frames may lie on each other or far apart, so the widest one alone gives a lower bound.
    wanted = density * np.pi * reach.max() ** 2
    for _ in range(_MOST_QUERIES):
        selection = Selection(quality_cuts=False, min_mag=None, max_mag=round(2 * limit) / 2)
        with quiet(ReferenceWarning):
            try:
                stars = fetch_over(corners, catalog, margin, selection)
            except ValueError as error:
                if "mag_column" not in str(error):
                    raise
                return fetch_over(corners, catalog, margin)  # it has no magnitudes
        count = _count_near(stars, corners[reach.argmax()].mean(axis=0), reach.max())
        if count >= _ENOUGH * wanted or limit >= _MAGNITUDES[-1]:
            break
        limit += min(np.log10(wanted / max(count, 1)) / _SLOPE, _LONGEST_STEP)
    return stars


def _count_near(stars: QTable, centre: Array, radius: float) -> int:
    vector = to_vectors(stars["ra"].to_value("deg"), stars["dec"].to_value("deg"))
    return int((norm(vector - normalized(centre)) < radius).sum())
