"""The corrections as offsets in the reference frame (equation 3 of the specification)."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..core.sphere import ARCSEC, Array
from .solution import Solution

_LEVER = 20 * ARCSEC


@dataclass(frozen=True)
class Shifts:
    """An image's offsets are a turn, anticlockwise in degrees, and shifts in X and Y in pixels."""

    pivot: Array  # (images, 2): CRVAL before refinement
    offsets: Array  # (images, 3)
    slope: Array  # (images, 3, 3): the offsets per radian of each of the library's terms
    covariance: Array

    @classmethod
    def of(cls, solution: Solution) -> Self:
        def pose(marks: Array) -> tuple[Array, Array]:
            pixel = solution.plane.pixels(marks)
            return pixel[:, 0], (pixel[:, 1] - pixel[:, 0]) @ [1, 1j]

        def offsets(before: Array, after: Array) -> Array:
            (start, old), (end, new) = pose(before), pose(after)
            return np.column_stack([np.angle(new * old.conj(), deg=True), end - start])

        # CRVAL, and a point above it along the image's y axis.
        axes = np.array([i.wcs.sky.to_icrs(i.pointing.attitude) for i in solution.images])
        before = np.array([[0, 0, 1], [0, _LEVER, 1]]) @ axes
        after = before @ solution.rotations[0].transpose(0, 2, 1)
        steps = (np.cross(ARCSEC * solution.term_axes[:, [term]], after) for term in range(3))
        slope = np.stack([offsets(after - d, after + d) for d in steps], axis=-1) / (2 * ARCSEC)
        moved = offsets(before, after)
        moved[~solution.free] = slope[~solution.free] = 0
        if solution.parameters.translations_only:
            moved[:, 0] = slope[:, 0] = 0
        covariance = slope @ solution.covariance @ slope.transpose(0, 2, 1)
        return cls(pose(before)[0], moved, slope, covariance)
