"""What a FITS WCS and a gwcs have in common."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from ..core.arrays import Index
from ..core.sphere import Array, dot, east_north
from .skyframes import SkyFrame

_NEWTON_STEPS = 20
_DERIVATIVE_STEP = 0.01  # pixels
_CONVERGED = 1e-5  # pixels; the step that is this small is still taken


class FrameWCS(ABC):
    """The WCS of one frame. Pixels are 0-based, and the user's object is never changed."""

    original: Any
    name: str
    sky: SkyFrame  # the WCS's own celestial frame
    bounds: Array | None  # [[xmin, ymin], [xmax, ymax]], the outer edges
    epoch: float  # Julian year, or NaN

    @abstractmethod
    def to_own(self, x: Array, y: Array) -> Array:
        """Unit vectors in the WCS's own frame, for finite pixels, even beyond the edges."""

    @abstractmethod
    def from_icrs(self, vectors: Array) -> tuple[Array, Array]:
        """Pixel positions, also beyond the edges. NaN where there is none."""

    @abstractmethod
    def copy(self) -> Any:
        """A deep copy of the user's object."""

    @abstractmethod
    def rotated(self, matrix: Array) -> Any:
        """A copy of the user's object, followed by a rotation of its own celestial frame."""

    @abstractmethod
    def why_not_sip(self) -> str | None:
        """None if this WCS can carry a polynomial distortion."""

    @abstractmethod
    def require_sip(self) -> None:
        """Raise `ValueError` unless this WCS can carry SIP distortion."""

    @abstractmethod
    def reshaped(self, x: Array, y: Array, vectors: Array, degree: int | None = None) -> Any:
        """A copy of the user's object, fitted so that the pixels land on the ICRS ``vectors``.

        The pointing and the linear part are free and, with ``degree``, so are the SIP terms from
        the second degree up to that one.
        """

    def to_icrs(self, x: ArrayLike, y: ArrayLike) -> Array:
        """ICRS unit vectors, (n, 3). NaN where a pixel is unknown or has no place on the sky."""
        x, y = np.asarray(x, float).ravel(), np.asarray(y, float).ravel()
        valid = self._has_value(x, y)
        if valid.size and valid.all():
            return self.sky.to_icrs(self.to_own(x, y))
        vectors = np.full((x.size, 3), np.nan)
        if valid.any():
            vectors[valid] = self.sky.to_icrs(self.to_own(x[valid], y[valid]))
        return vectors

    def _has_value(self, x: Array, y: Array) -> Any:
        return np.isfinite(x) & np.isfinite(y)

    def extent(self) -> Array:
        """The bounds, or a guess at them."""
        return np.array([[-0.5, -0.5], [999.5, 999.5]]) if self.bounds is None else self.bounds

    def own_rotation(self, matrix: Array) -> Array:
        """The rotation of the WCS's own frame that does what ``matrix`` does in the ICRS."""
        if self.sky.matrix is not None:
            return self.sky.matrix.T @ matrix @ self.sky.matrix
        # FK4 is not a rotation of the ICRS, so take the rotation that is best on this frame.
        before = self.to_own(*pixel_grid(self.extent(), 9))
        before = before[np.isfinite(before[:, 0])]
        return best_rotation(before, self.sky.from_icrs(self.sky.to_icrs(before) @ matrix.T))

    def _solve_pixels(self, targets: Array, guess: Array) -> Array:
        """Newton's method on the forward transform; stored inverses are only approximate."""
        solved = np.full_like(guess, np.nan)
        rows = np.flatnonzero(np.isfinite(guess + targets[:, :2]).all(axis=1))
        pixel = guess[rows]
        offsets = _DERIVATIVE_STEP * np.array([[[0, 0]], [[1, 0]], [[0, 1]]])
        for _ in range(_NEWTON_STEPS):
            if not rows.size:
                break
            with np.errstate(all="ignore"):
                probes = (pixel + offsets).reshape(-1, 2)
                found = self.to_own(probes[:, 0], probes[:, 1]).reshape(3, -1, 3)
                (e, ex, ey), (n, nx, ny) = tangent_plane(found, targets[rows])
                ex, ey, nx, ny = ex - e, ey - e, nx - n, ny - n
                step = np.column_stack([ny * e - ey * n, ex * n - nx * e])
                step *= _DERIVATIVE_STEP / (ex * ny - ey * nx)[:, None]
            pixel, size = pixel - step, np.abs(step).max(axis=1)
            done = (size < _CONVERGED) & (dot(found[0], targets[rows]) > 0)
            solved[rows[done]] = pixel[done]
            going = (size >= _CONVERGED) & (size < 1e9)
            rows, pixel = rows[going], pixel[going]
        return solved


def pixel_grid(bounds: Array, count: int) -> tuple[Array, Array]:
    """``count`` by ``count`` points that span the bounds."""
    x, y = np.meshgrid(*np.linspace(bounds[0], bounds[1], count).T)
    return x.ravel(), y.ravel()


def tangent_plane(vectors: Array, centre: Array) -> Array:
    """Gnomonic east and north coordinates about ``centre``, along a new first axis."""
    return np.array([dot(vectors, axis) for axis in east_north(centre)]) / dot(vectors, centre)


def powers_up_to(highest: int, lowest: int = 0) -> Index:
    """(terms, 2): the powers of x and y in a polynomial, degree by degree."""
    return np.array([(n - q, q) for n in range(lowest, highest + 1) for q in range(n + 1)])


def monomials(points: Array, powers: Index) -> Array:
    """(n, terms), for (n, 2) points."""
    return (points[:, None, :] ** powers).prod(axis=2)


def best_rotation(before: Array, after: Array) -> Array:
    """The least-squares rotation between unit vectors, accurate even on a tiny patch of sky."""
    # A decomposition alone loses the twist of a small patch to rounding, so polish its answer.
    rotation = Rotation.align_vectors(after, before)[0]
    for _ in range(3):
        moved = rotation.apply(before)
        design = np.stack([np.cross(axis, moved).ravel() for axis in np.eye(3)], axis=1)
        step = np.linalg.lstsq(design, (after - moved).ravel())[0]
        rotation = Rotation.from_rotvec(step) * rotation
    return np.asarray(rotation.as_matrix())


def usable_points(
    x: ArrayLike, y: ArrayLike, vectors: Array, needed: int, name: str
) -> tuple[Array, Array, Array]:
    """The points of a grid that lie on the sky, if there are enough of them for a fit."""
    x, y = np.asarray(x, float).ravel(), np.asarray(y, float).ravel()
    vectors = np.reshape(vectors, (-1, 3))
    good = np.isfinite(x + y + vectors.sum(axis=1))
    if good.sum() < needed:
        raise ValueError(
            f"The WCS of {name} cannot be fitted to {good.sum()} points; it takes {needed}."
        )
    return x[good], y[good], vectors[good]
