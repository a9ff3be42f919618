"""A correction as a map of the sky, which can be carried to any WCS of the same exposure."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..core.sphere import Array, east_north, norm, normalized
from .adapters import FrameWCS, rotate_all, wrap_wcs
from .base import best_rotation, monomials, pixel_grid, powers_up_to, tangent_plane
from .fits_adapter import EXACT

GRID = 15  # points along each side of a frame: twice what the highest degree needs
_HIGHEST_DEGREE = 7  # two more than any fit, since a frame's own distortion bends the polynomial
_CLOSE = 1e-3  # pixels: no need for more terms
_WIDEST = 0.2  # the cosine of the largest angle at which a tangent plane is used


@dataclass(frozen=True)
class SkyCorrection:
    """``v -> rotation @ bend(v)``, for ICRS unit vectors.

    With ``p`` the gnomonic coordinates of ``v`` about ``centre``, ``bend`` adds
    ``monomials(p / radius) @ terms`` to them. A rigid correction has no terms.
    """

    centre: Array  # (3,): of the frame, before the correction
    radius: float  # radians, from there to its furthest corner
    rotation: Array  # (3, 3)
    terms: Array  # (monomials, 2), in radians

    @classmethod
    def between(cls, before: FrameWCS, after: FrameWCS, bounds: Array | None = None) -> Self:
        """The simplest one that puts each pixel where ``after`` has it."""
        bounds = before.extent() if bounds is None else bounds
        start, end = (wcs.to_icrs(*pixel_grid(bounds, GRID)) for wcs in (before, after))
        on_sky = np.isfinite(start[:, 0] + end[:, 0])
        start, end = start[on_sky], end[on_sky]
        centre, rotation = normalized(start.mean(axis=0)), best_rotation(start, end)
        radius = float(norm(start - centre).max())
        terms: Any = np.empty((0, 2))
        if norm(start @ rotation.T - end).max() > EXACT:
            near = start @ centre > _WIDEST
            old, new = (tangent_plane(v[near], centre).T for v in (start, end @ rotation))
            pixel = 2 * radius / np.hypot(*np.ptp(bounds, axis=0))
            for degree in range(1, _HIGHEST_DEGREE + 1):
                design = monomials(old / radius, powers_up_to(degree))
                terms = np.linalg.lstsq(design, new - old)[0]
                if np.abs(old + design @ terms - new).max() < _CLOSE * pixel:
                    break
        return cls(centre, radius, rotation, terms)

    @property
    def degree(self) -> int:
        """0 if it is rigid, and 1 if it is affine."""
        return int(np.sqrt(2 * len(self.terms))) - 1 if len(self.terms) else 0

    def __call__(self, vectors: Array) -> Array:
        if self.degree:
            plane = tangent_plane(vectors, self.centre).T
            plane = plane + monomials(plane / self.radius, powers_up_to(self.degree)) @ self.terms
            vectors = normalized(self.centre + plane @ np.array(east_north(self.centre)))
        return vectors @ self.rotation.T

    def applied_to(self, wcs: FrameWCS) -> tuple[Any, float]:
        """A corrected copy of the user's object, and how many pixels it misses by at worst."""
        if not self.degree:
            return rotate_all([wcs], self.rotation)[0], 0.0
        x, y = pixel_grid(wcs.extent(), GRID)
        return fitted_to(wcs, x, y, self(wcs.to_icrs(x, y)), may_bend=self.degree > 1)


def fitted_to(
    wcs: FrameWCS, x: Array, y: Array, vectors: Array, *, may_bend: bool, close: float = _CLOSE
) -> tuple[Any, float]:
    """A copy that puts a grid of pixels on the ICRS ``vectors``, and its worst miss in pixels.

    If it ``may_bend``, and is of a kind that can, it gets the lowest polynomial that comes
    ``close``.
    """
    known = np.isfinite(vectors[:, 0])
    x, y, vectors = x[known], y[known], vectors[known]
    pixel = norm(vectors - vectors[0]).max() / np.hypot(x - x[0], y - y[0]).max()
    best: tuple[Any, float] = (None, np.inf)
    for degree in (None, *range(2, _HIGHEST_DEGREE)):
        try:
            new = wcs.reshaped(x, y, vectors, degree)
        except ValueError:
            if degree is None:
                raise
            break
        miss = float(np.nanmax(norm(wrap_wcs(new, wcs.name).to_icrs(x, y) - vectors)) / pixel)
        best = min(best, (new, miss), key=lambda pair: pair[1])
        if miss < close or not may_bend:
            break
    return best
