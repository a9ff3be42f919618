"""A frame's effective PSF: what a pixel records at any offset from a star (Anderson & King 2000).

A *shape* is three numbers (s, e1, e2), the matrix logarithm ``[[s + e1, e2], [e2, s - e1]]`` of a
stretch. So ``exp(s)`` is a factor in size, and ``exp(2 |e|)`` the ratio of the axes.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..core.sphere import Array
from . import kernels
from .kernels import layouts

Image = NDArray[np.floating]  # in single precision wherever it is large

FWHM_SIGMA = np.sqrt(8 * np.log(2))

# Nodes of the table across the finest detail. A first-order step from the nearest is then right to
# 0.2% of the peak.
_NODES_PER_DETAIL, _MOST_OVERSAMPLING, _MOST_NODES = 24, 15, 350
COARSEST_DETAIL = 4.0  # pixels: a wide PSF may still have edges as sharp as this
WELL_SAMPLED = 2.0  # the FWHM in pixels from which a star's phase in its pixel does not matter
FAR_OFF_CENTRE = 0.5  # pixels: the guide of a PSF that it would move by more is of no use
_CORE_LEVEL = 0.1  # of the peak
# A fit reaches this many details beyond the core. A free slope of the sky then costs 3% in error.
_SKY_MARGIN = 1.3
# The least sigma of a window, for a width and for a centre. A narrower one would feel the pixels.
_WIDTH_WINDOW, _CENTRE_WINDOW = 1.0, 0.7
_MOMENT_STEPS = 5


@dataclass(frozen=True)
class Grid:
    """The offsets at which a PSF is tabulated."""

    radius: int  # pixels, beyond which it is zero
    detail: float  # pixels: the FWHM of a star, or the thickness of a ring or a trail

    @cached_property
    def oversampling(self) -> int:
        """Nodes to a pixel. It is odd, so that a pixel's area is centred on a node."""
        most = min(_MOST_OVERSAMPLING, _MOST_NODES / self.radius)
        return int(min(_NODES_PER_DETAIL / min(self.detail, COARSEST_DETAIL), most)) | 1

    @cached_property
    def offsets(self) -> Array:
        """(nodes,): along either axis."""
        half = self.radius * self.oversampling
        return np.arange(-half, half + 1) / self.oversampling

    @cached_property
    def distance(self) -> Array:
        """(nodes, nodes)"""
        return np.hypot(self.offsets, self.offsets[:, None])


@dataclass(frozen=True)
class PSF:
    grid: Grid
    values: Array  # (nodes, nodes), with a peak of about 1

    @cached_property
    def table(self) -> Image:
        """(nodes**2, 4): the value, its slopes in x and y, and padding. The border is zero."""
        values, table = self.values.astype(np.float32), np.zeros((*self.values.shape, 4), "f4")
        inner, per_pixel = table[1:-1, 1:-1], self.grid.oversampling / 2
        inner[..., 0] = values[1:-1, 1:-1]
        inner[..., 1] = (values[1:-1, 2:] - values[1:-1, :-2]) * per_pixel
        inner[..., 2] = (values[2:, 1:-1] - values[:-2, 1:-1]) * per_pixel
        return table.reshape(-1, 4)

    def at(self, x: Image, y: Image) -> tuple[Image, Image, Image]:
        """The value and its slopes in x and y, at these offsets from a star."""
        if kernels.are_built and x.dtype == y.dtype == np.float32 and x.shape == y.shape:
            found = np.empty((3, *x.shape), np.float32)
            kernels.call("psf_at", layouts.table_of(self), x.ravel(), y.ravel(), x.size, found)
            return found[0], found[1], found[2]
        step, half = np.float32(self.grid.oversampling), self.grid.offsets.size // 2
        i, j = (np.rint(offset * step).clip(-half, half) for offset in (y, x))
        node = (i * (2 * half + 1) + j).astype(np.intp) + len(self.table) // 2
        value, slope_x, slope_y, _ = np.moveaxis(self.table.take(node, 0), -1, 0)
        return value + slope_x * (x - j / step) + slope_y * (y - i / step), slope_x, slope_y

    @property
    def on_pixels(self) -> Array:
        """A star at the middle of a pixel."""
        return self.values[:: self.grid.oversampling, :: self.grid.oversampling]

    @property
    def is_lopsided(self) -> bool:
        return bool(np.abs(self.values - self.values[::-1, ::-1]).max() > 1e-3)

    @cached_property
    def area(self) -> float:
        """The flux of a star of height 1."""
        return float(self.values.sum()) / self.grid.oversampling**2

    @cached_property
    def envelope(self) -> Array:
        """(radius + 1,): the largest value at or beyond each whole distance."""
        highest = np.zeros(2 * self.grid.radius + 1)
        np.maximum.at(highest, self.grid.distance.astype(np.intp).ravel(), self.values.ravel())
        return np.maximum.accumulate(highest[::-1])[::-1][: self.grid.radius + 1]

    @cached_property
    def fit_radius(self) -> float:
        """The least radius of pixels to fit."""
        core = np.sum(self.envelope > _CORE_LEVEL * self.envelope[0])
        return float(min(core + max(_SKY_MARGIN * self.grid.detail, 2), self.grid.radius))

    @cached_property
    def moments(self) -> Array:
        """(2, 2): the covariance of the Gaussian that is most like it, in x and y.

        Under a Gaussian window of covariance W, one of covariance C has ``inv(inv(C) + inv(W))``.
        The window is iterated towards C itself (Bernstein & Jarvis 2002, AJ 123, 583).
        """
        stride = max(int(self.grid.oversampling * min(self.grid.detail, COARSEST_DETAIL) / 5), 1)
        offsets, values = (
            self.grid.offsets[::stride],
            self.values[::stride, ::stride].clip(0).ravel(),
        )
        place = np.array([a.ravel() for a in np.meshgrid(offsets, offsets)])
        core = values > values.max() / 3
        found = 2 * (place[:, core] @ place[:, core].T) / max(core.sum(), 1)
        for _ in range(_MOMENT_STEPS):
            inverse = np.linalg.inv(window := _at_least(found, _WIDTH_WINDOW**2))
            weight = values * np.exp(-((inverse @ place) * place).sum(axis=0) / 2)
            seen = _at_least((place * weight) @ place.T / (weight.sum() + 1e-30), 1e-2)
            precision = _at_least(np.linalg.inv(seen) - inverse, 0.3 / np.trace(window))
            found = (np.linalg.inv(precision) + found) / 2 if _ else np.linalg.inv(precision)
        return found

    @cached_property
    def guide(self) -> "PSF":
        """Its symmetric part, blurred if narrow. A star's centre is where this fits it best."""
        blur2 = max(_CENTRE_WINDOW**2 - np.linalg.eigvalsh(self.moments)[0], 0)
        even = (self.values + self.values[::-1, ::-1]) / 2
        return PSF(
            self.grid, ndimage.gaussian_filter(even, np.sqrt(blur2) * self.grid.oversampling)
        )

    @cached_property
    def widths(self) -> tuple[float, float]:
        """That Gaussian's FWHM along its major and minor axes, before pixels sample the light."""
        minor, major = FWHM_SIGMA * np.sqrt(
            np.maximum(np.linalg.eigvalsh(self.moments) - 1 / 12, 0.04)
        )
        return float(major), float(minor)


def _at_least(matrix: Array, least: float) -> Array:
    """A symmetric (2, 2) matrix with its eigenvalues raised to this."""
    (xx, xy), (_, yy) = matrix.tolist()
    middle, half = (xx + yy) / 2, math.hypot((xx - yy) / 2, xy)
    low, high = max(middle - half, least), max(middle + half, least)
    shrink = (high - low) / (2 * half) if half else 0.0
    along, across = shrink * (xx - yy) / 2, shrink * xy
    return np.array([[(low + high) / 2 + along, across], [across, (low + high) / 2 - along]])


def unstretch(shape: Array) -> Array:
    """(3, ...): the xx, yy and xy of the inverse stretch, for (..., 3) shapes."""
    s, e1, e2 = np.moveaxis(shape, -1, 0)
    e = np.hypot(e1, e2) + 1e-12
    even, odd = np.cosh(e), np.sinh(e) / e
    return np.exp(-s) * np.array([even - odd * e1, even + odd * e1, -odd * e2])
