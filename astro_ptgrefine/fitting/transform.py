"""The map from one image's pixels to another's."""

from dataclasses import dataclass
from typing import overload

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

from ..core.sphere import Array
from .similarity import as_pixels, checked_weights, choose_parity, fit_similarity


@dataclass(frozen=True, eq=False, repr=False)
class PixelTransform:
    """What `fit_transform` returns: ``target = matrix @ (x, y) + offset``.

    Call it with an array whose last axis is (x, y) to get the same, or with ``x`` and ``y`` to get
    a pair.

    Attributes
    ----------
    matrix, offset : `~numpy.ndarray`
        Of shapes (2, 2) and (2,).
    residuals : `~numpy.ndarray`
        For each star, its target less its mapped position, in the target's pixels: shape (n, 2).
    """

    matrix: Array
    offset: Array
    residuals: Array

    @overload
    def __call__(self, x: ArrayLike, y: None = None, /) -> Array: ...

    @overload
    def __call__(self, x: ArrayLike, y: ArrayLike, /) -> tuple[Array, Array]: ...

    def __call__(self, x: ArrayLike, y: ArrayLike | None = None, /) -> Array | tuple[Array, Array]:
        if y is not None:
            xy = np.stack(np.broadcast_arrays(as_pixels(x, "x"), as_pixels(y, "y")), axis=-1)
            new_x, new_y = np.moveaxis(self(xy), -1, 0)
            return new_x, new_y
        xy = as_pixels(x, "xy")
        if xy.shape[-1:] != (2,):
            raise ValueError(f"Give x and y, or an array of shape (n, 2); got shape {xy.shape}.")
        return xy @ self.matrix.T + self.offset

    @property
    def inverse(self) -> "PixelTransform":
        """The exact map back."""
        matrix = np.linalg.inv(self.matrix).astype(float)
        return PixelTransform(matrix, -matrix @ self.offset, -self.residuals @ matrix.T)

    @property
    def scale(self) -> float:
        """Target pixels for each pixel."""
        return float(np.hypot(*self.matrix[:, 0]))

    @property
    def angle(self) -> u.Quantity:
        """The turn of the y axis, anticlockwise. Any mirroring is of x, before the turn."""
        return np.degrees(np.arctan2(-self.matrix[0, 1], self.matrix[1, 1])) * u.deg

    @property
    def parity(self) -> int:
        """1, or -1 if one image is a mirror image of the other."""
        return int(np.sign(np.linalg.det(self.matrix)))

    @property
    def rms(self) -> float:
        """The root mean square length of the residuals, without weights."""
        return float(np.sqrt(np.mean(np.sum(self.residuals**2, axis=1))))

    def __repr__(self) -> str:
        return (
            f"<PixelTransform: scale {self.scale:.6g}, angle {self.angle:.4f}, "
            f"parity {self.parity}, rms {self.rms:.3f} pixels>"
        )


def fit_transform(
    xy: ArrayLike,
    xy_target: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    parity: int | None = None,
) -> PixelTransform:
    """Fit the shift, rotation and scale that take one image's pixels to another's.

    Parameters
    ----------
    xy, xy_target : array of shape (n, 2)
        The (x, y) of the same two or more stars in each image.
    weights : array, optional
        One for each star, such as one over its variance.
    parity : {1, -1}, optional
        -1 if one image is a mirror image of the other. By default it is found from three stars
        or more; two fit either way, and are taken to be not mirrored.

    Returns
    -------
    `PixelTransform`
        A function of pixels, with ``inverse``, ``scale``, ``angle``, ``parity`` and ``residuals``.

    Warns
    -----
    InputWarning
        The fit is poor, or the stars are on one line and cannot show the parity.

    Examples
    --------
    >>> from astro_ptgrefine import fit_transform
    >>> transform = fit_transform([(0, 0), (10, 0), (0, 10)], [(5, 5), (5, 25), (-15, 5)])
    >>> transform
    <PixelTransform: scale 2, angle 90.0000 deg, parity 1, rms 0.000 pixels>
    >>> transform([10, 10]).round(6)
    array([-15.,  25.])
    """
    points, targets = _rows(xy, "xy"), _rows(xy_target, "xy_target")
    weight = checked_weights(weights, xy=points, xy_target=targets)
    parity = choose_parity(points, targets, weight, parity, usual=1, stacklevel=3)
    matrix, offset, _ = fit_similarity(points, targets, weight, parity)
    return PixelTransform(matrix, offset, targets - points @ matrix.T - offset)


def _rows(xy: ArrayLike, name: str) -> Array:
    points = as_pixels(xy, name)
    if points.ndim != 2 or points.shape[1] != 2:
        raise ValueError(
            f"{name} must have a row (x, y) for each star, as from np.column_stack([x, y]); got "
            f"shape {points.shape}."
        )
    return points
