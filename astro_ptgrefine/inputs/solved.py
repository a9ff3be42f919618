"""The way from a refinement's WCS back to their errors, which proper motions need."""

from collections.abc import Callable
from typing import Any

import astropy.units as u
import numpy as np

from ..core.arrays import Index
from ..core.sphere import Array


class SolvedWCS(list[Any]):
    """The list `Refinement.wcs`, for frames of several dates."""

    refinement: Any = None  # a copy that has a plain list, so that there is no cycle


def frame_covariance(refinement: Any, wcs: list[Any]) -> Callable[[Index], Array]:
    """The covariance in radians of frames by their places in ``wcs``.

    It is zero for a WCS that is not one of the refinement's own objects.
    """
    places = {id(one): i for i, one in enumerate(refinement.wcs)}
    place = np.array([places.get(id(one), -1) for one in wcs])

    def between(frames: Index) -> Array:
        is_own = np.repeat(place[frames] >= 0, 3)
        matrix = refinement.covariance(np.maximum(place[frames], 0)).to_value(u.rad**2)
        return np.where(np.outer(is_own, is_own), matrix, 0)

    return between
