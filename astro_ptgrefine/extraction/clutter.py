"""The noise of the sky on the scale of a star.

Resampling, faint stars and nebulae all make it larger than the noise of single pixels suggests. It
is measured in the filtered residual: in its values for detection, and in its slopes for positions.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import ndimage

from ..core.arrays import Mask
from ..core.sphere import Array
from .boxes import filtered_medians
from .detection import Filter
from .psf import Image
from .scene import Scene
from .shapes import MEDIAN_CHI2

_SAMPLES_ACROSS = 10  # of a box of the mesh, each about a star's width from the next
# A nebula raises the noise of heights this much more than that of positions, which resampling and
# crowding do not; and it is fitted if it raises the first by this much.
_NEBULA_RATIO, _FAINTEST_NEBULA = 1.75, 2.0
_NOISELESS = 0.1  # a ratio under this is of an image that has no noise to measure
_STEPS_IN_RADIUS = 2.4  # so that a box is much larger than what one star makes of the filter
_SQUARES, _OUTLIER_SIGMAS = 50_000, 3.5
_MAD_SIGMA = 1.4826
_MAD_ERROR = 1.17  # of a median absolute value, as a share, times the root of the samples


@dataclass(frozen=True)
class Clutter:
    """Ratios of the noise to what independent pixels would give, on a mesh."""

    box: int
    of_height: Array
    of_position: Array
    correlation: float  # the share of their squares that resampling gives, and so starlight too
    nebula_response: Array | None  # (2,): what a nebula of strength 1 adds to their squares

    @classmethod
    def none(cls) -> Self:
        return cls(1, np.ones((1, 1)), np.ones((1, 1)), 1.0, None)

    def without_nebula(self) -> Self:
        return replace(self, nebula_response=None)

    def of_heights(self, position: Array) -> Array:
        """``of_height`` at (n, 2) positions."""
        return self._at(self.of_height, position)

    def under(self, position: Array) -> tuple[Array, Array]:
        """The ``clutter`` and the ``nebula`` of sources at (n, 2) positions.

        The two squared ratios are each ``white + strength * nebula_response``.
        """
        height2, slope2 = (
            self._at(m, position) ** 2 / self.correlation
            for m in (self.of_height, self.of_position)
        )
        if self.nebula_response is None:
            return slope2, np.zeros_like(slope2)
        is_nebula = (height2 > _NEBULA_RATIO**2 * slope2) & (height2 > _FAINTEST_NEBULA**2)
        strength = is_nebula * (height2 - 1) / self.nebula_response[0]
        white = np.where(
            is_nebula, np.maximum(slope2 - strength * self.nebula_response[1], 1), slope2
        )
        return white, strength / white

    def _at(self, mesh: Array, position: Array) -> Array:
        place = (position[:, ::-1].T + 0.5) / self.box - 0.5
        return ndimage.map_coordinates(mesh, place, order=1, mode="nearest")

    def within(self, scene: Scene) -> Self:
        """With no more correlation than the scene's residual shows between its pixels."""
        if self.correlation == 1:
            return self
        return replace(self, correlation=min(self.correlation, _correlation_area(scene)))


def measure_clutter(matched: Filter, filtered: Image, noise: Image, valid: Mask) -> Clutter:
    step = max(round(matched.psf.grid.detail), round(matched.psf.fit_radius / _STEPS_IN_RADIUS), 2)
    box = _SAMPLES_ACROSS * step
    heights, slopes, count = filtered_medians(
        filtered, noise, valid, step, box, matched.slope_gains
    )
    of_height, height = _mesh(heights / matched.gain, count)
    of_position, slope = _mesh(slopes, 2 * count)
    response = matched.nebula_response
    white = slope**2 - max(height**2 - slope**2, 0) / (response[0] / response[1] - 1)
    return Clutter(box, of_height, of_position, max(white, 1), response)


def _mesh(median: Array, count: Array) -> tuple[Array, float]:
    """The robust sigma in each box and in the frame, from the median of so many absolute values.

    The frame's is 1 unless it clearly is not, and a box has the frame's unless it clearly has not.
    """
    if count.sum() < _SAMPLES_ACROSS**2:
        return np.ones(count.shape), 1.0
    local = _MAD_SIGMA * median
    known = count > 0.3 * count.max()
    usual = float(np.median(local[known]))
    if usual < _NOISELESS or abs(usual - 1) < 4 * _MAD_ERROR / np.sqrt(count.sum()):
        usual = 1.0
    ratio = np.log(np.where(known & (local > 0), local, usual) / usual)
    # One box may be filled by a bright star.
    ratio = np.minimum(ratio, ndimage.median_filter(ratio, 3, mode="mirror") + np.log(1.5))
    chance = _MAD_ERROR / np.sqrt(np.maximum(count, 1))
    # Real changes across the frame show as a scatter of the boxes beyond chance.
    real = max(np.median(ratio[known] ** 2) / MEDIAN_CHI2 - 2 * np.median(chance[known] ** 2), 0)
    believed = np.maximum(real / (real + chance**2), np.clip(ratio / chance - 3, 0, 1))
    return np.maximum(usual * np.exp(ratio * believed), min(usual, 1)), usual


def _correlation_area(scene: Scene) -> float:
    """The sum of the noise's correlations over all lags.

    The difference round a square of side l has the variance ``4 (1 - rho(l))**2``. Faint stars and
    nebulae add little to that, and ``rho(3)`` is taken to be zero.
    """
    step, sigmas = max(scene.signal.size // _SQUARES, 1), []
    rows = [np.s_[lag : len(scene.signal) - 3 + lag : step] for lag in range(4)]
    residual = [np.where(scene.valid[i], scene.signal[i] - scene.light[i], np.nan) for i in rows]
    for lag in (1, 2, 3):
        apart = residual[0] - residual[lag]
        difference = np.abs(apart[:, :-lag] - apart[:, lag:]) / scene.sigma[rows[0], :-lag]
        if (kept := difference[difference < 2 * _OUTLIER_SIGMAS]).size < _SQUARES / 50:
            return 1.0
        sigmas.append(np.sqrt(np.mean(kept**2)) + 1e-30)
    return float(max(1 + 2 * (2 - (sigmas[0] + sigmas[1]) / sigmas[2]), 1) ** 2)
