"""The noise of the sky on the scale of a star.

Resampling, faint stars and nebulae all make it larger than the noise of single pixels suggests. It
is measured in the filtered residual: in its values for detection, and in its slopes for positions.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..core.arrays import Mask
from ..core.sphere import Array
from .detection import Filter
from .psf import Image

_SAMPLES_ACROSS = 10  # of a box of the mesh, each about a star's width from the next
_MAD_SIGMA = 1.4826
_MAD_ERROR = 1.17  # of a median absolute value, as a share, times the root of the samples


@dataclass(frozen=True)
class Clutter:
    """Ratios of the noise to what independent pixels would give, on a mesh."""

    box: int
    of_height: Array
    of_position: Array
    correlation: float  # the share of their squares that resampling gives, and so starlight too

    def at(self, position: Array) -> tuple[Array, Array]:
        """The two ratios at (n, 2) positions."""
        place = (position[:, ::-1].T + 0.5) / self.box - 0.5
        meshes = self.of_height, self.of_position
        a, b = (ndimage.map_coordinates(m, place, order=1, mode="nearest") for m in meshes)
        return a, b

    def image(self, shape: tuple[int, ...]) -> Image | np.float32:
        """``of_height`` at every pixel."""
        if np.ptp(self.of_height) == 0:
            return np.float32(self.of_height[0, 0])
        along_y, along_x = (
            np.maximum(
                1
                - np.abs(
                    np.clip((np.arange(n) + 0.5) / self.box - 0.5, 0, m - 1)[:, None] - np.arange(m)
                ),
                0,
            ).astype("f4")
            for n, m in zip(shape, self.of_height.shape, strict=True)
        )
        return along_y @ self.of_height.astype(np.float32) @ along_x.T


def measure_clutter(
    matched: Filter, filtered: Image, residual: Image, noise: Image, valid: Mask
) -> Clutter:
    step = max(round(matched.psf.grid.detail), 2)
    box, kernel = _SAMPLES_ACROSS * step, matched.kernel
    here, right, above = (
        np.s_[:-1:step, :-1:step],
        np.s_[:-1:step, 1::step],
        np.s_[1::step, :-1:step],
    )
    scale = np.where(valid[here], noise[here], np.nan)
    heights = np.abs(filtered[here]) / (scale * matched.gain)
    slopes = [
        np.abs(filtered[side] - filtered[here])
        / (scale * np.linalg.norm(np.diff(kernel, axis=axis, prepend=0, append=0)))
        for side, axis in [(above, 0), (right, 1)]
    ]
    (of_height, _), (of_position, usual) = _mesh(heights[None]), _mesh(np.array(slopes))
    correlation = min(usual**2, _correlation_area(residual, noise, valid))
    return Clutter(box, of_height, of_position, correlation)


def _mesh(samples: Array) -> tuple[Array, float]:
    """The robust sigma of (some, rows, columns) absolute values, in each box and in the frame.

    The frame's is 1 unless it clearly is not, and a box has the frame's unless it clearly has not.
    """
    _, height, width = samples.shape
    n, rows, columns = _SAMPLES_ACROSS, -(-height // _SAMPLES_ACROSS), -(-width // _SAMPLES_ACROSS)
    padded = np.pad(
        samples, [(0, 0), (0, rows * n - height), (0, columns * n - width)], constant_values=np.nan
    )
    boxes = np.sort(
        padded.reshape(-1, rows, n, columns, n).transpose(1, 3, 0, 2, 4).reshape(rows, columns, -1)
    )
    count = np.isfinite(boxes).sum(axis=-1)
    if count.sum() < n * n:
        return np.ones((rows, columns)), 1.0
    local = _MAD_SIGMA * np.take_along_axis(boxes, count[..., None] // 2, -1)[..., 0]
    known = count > 0.3 * count.max()
    usual = float(np.median(local[known]))
    if usual < 0.3 or abs(usual - 1) < 4 * _MAD_ERROR / np.sqrt(count.sum()):
        usual = 1.0
    ratio = np.log(np.where(known & (local > 0), local, usual) / usual)
    chance = _MAD_ERROR / np.sqrt(np.maximum(count, 1))
    # Real changes across the frame show as a scatter of the boxes beyond chance.
    real = max(np.median(ratio[known] ** 2) / 0.455 - 2 * np.median(chance[known] ** 2), 0)
    believed = np.maximum(real / (real + chance**2), np.clip(ratio / chance - 3, 0, 1))
    return np.maximum(usual * np.exp(ratio * believed), min(usual, 1)), usual


def _correlation_area(residual: Image, noise: Image, valid: Mask) -> float:
    """The sum of the noise's correlations over all lags, from differences at lags 1, 2 and 3."""
    rows = np.s_[:: max(residual.size // 100_000, 1)]
    score, valid = residual[rows] / noise[rows], valid[rows]
    steps = [
        (score[:, lag:] - score[:, :-lag])[valid[:, lag:] & valid[:, :-lag]] for lag in (1, 2, 3)
    ]
    if steps[2].size < 1000:
        return 1.0
    one, two, three = (np.mean(s[np.abs(s) < 5] ** 2) + 1e-30 for s in steps)
    return float(max(1 + 2 * (2 - (one + two) / three), 1) ** 2)
