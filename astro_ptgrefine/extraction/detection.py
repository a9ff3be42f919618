"""Mask what is too sharp to be starlight, and find the peaks that remain."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..core.arrays import Index, Mask
from ..core.sphere import Array
from .sky import Field, Image
from .stamps import local_maxima, masked_median
from .width import StarShape

_LEAK = 0.05


def mask_cosmic_rays(field: Field, shape: StarShape) -> Field:
    """The field without the pixels that stand out of a row or column more than a star's can."""
    signal, valid = field.signal.copy(), field.valid.copy()
    row, column = np.nonzero((signal > 4 * field.noise) & ~field.saturated)
    value, noise = signal[row, column].astype(float), field.noise[row, column]
    least = shape.sharpest * (value - 2 * np.sqrt(noise**2 + field.count * value))
    hit = np.zeros(len(row), bool)
    for i, j in [(0, 1), (1, 0)]:
        sides = [(row + s * i, column + s * j) for s in (-1, 1)]
        sides = [(r.clip(0, len(signal) - 1), c.clip(0, signal.shape[1] - 1)) for r, c in sides]
        # An unknown neighbour might be as bright as the pixel.
        a, b = (np.where(valid[side], signal[side], value).clip(0) for side in sides)
        a, b = (v + 2 * np.sqrt(noise**2 + field.count * (v + field.count)) for v in (a, b))
        # For a Gaussian, the neighbours' geometric mean is one share of the pixel everywhere.
        hit |= np.sqrt(a * b) < least
    row, column = row[hit], column[hit]
    signal[row, column], valid[row, column] = 0, False
    doubted = field.noise.copy()
    for i, j in [(0, 1), (0, -1), (1, 0), (-1, 0)]:
        side = (row + i).clip(0, len(signal) - 1), (column + j).clip(0, signal.shape[1] - 1)
        # Some of the charge may have leaked next door, though no more than is there.
        leak = np.minimum(_LEAK * value[hit], signal[side].clip(0))
        doubted[side] = np.hypot(doubted[side], leak)
    return replace(field, signal=signal, valid=valid, noise=doubted)


def find_peaks(field: Field, shape: StarShape, threshold: float) -> tuple[Array, float]:
    """The y and x of likely sources, and the noise on their scale over white noise."""
    sigma = 0.85 * shape.sampled_sigma  # narrower than a star, to part close pairs
    offsets = np.arange(-np.ceil(3 * sigma), np.ceil(3 * sigma) + 1)
    kernel = np.exp(-0.5 * (offsets / sigma) ** 2)
    kernel /= kernel.sum()
    cover = _smoothed(field.valid.astype(np.float32), kernel)
    smooth = _smoothed(field.signal, kernel) / np.maximum(cover, 0.1)
    noise = field.noise * np.float32(kernel @ kernel)
    excess = _excess_noise(smooth / noise, cover > 0.9, kernel, round(2 * sigma))

    # Generous, since the fit decides.
    limit = noise * np.float32(0.85 * threshold * excess)
    row, column = local_maxima(smooth, (smooth > limit) & (cover > 0.2))
    outer, inner = (_ring(smooth.shape, row, column, k * shape.window) for k in (4, 2.3))
    around = masked_median(smooth[outer], cover[outer] > 0.5)
    height = smooth[row, column] - around
    # A trail, a spike or a step in the sky goes on in two opposite directions.
    spokes = np.minimum(smooth[outer], smooth[inner])
    ridge = np.minimum(spokes[:, :8], spokes[:, 8:]).max(axis=1) - around
    stands_out = (height > 0.9 * limit[row, column]) & (ridge < 0.5 * height)
    row, column = row[stands_out], column[stands_out]
    top = smooth[row, column]
    before = top - np.array([smooth[row - 1, column], smooth[row, column - 1]])
    after = top - np.array([smooth[row + 1, column], smooth[row, column + 1]])
    vertex = 0.5 * (before - after) / (before + after)  # of the parabola through three pixels
    return (np.array([row, column]) + vertex).T, excess


def _ring(shape: tuple[int, ...], row: Index, column: Index, radius: float) -> tuple[Index, Index]:
    """The rows and columns of 16 pixels round each peak, kept within the image."""
    turns = np.linspace(0, 2 * np.pi, 16, endpoint=False)
    down, across = np.rint([radius * np.sin(turns), radius * np.cos(turns)]).astype(np.intp)
    return (row[:, None] + down).clip(0, shape[0] - 1), (column[:, None] + across).clip(
        0, shape[1] - 1
    )


def _smoothed(image: Image, kernel: Array) -> Image:
    along_rows = ndimage.correlate1d(image, kernel, axis=1, mode="constant")
    return ndimage.correlate1d(along_rows, kernel, axis=0, mode="constant")


def _excess_noise(score: Image, covered: Mask, kernel: Array, lag: int) -> float:
    """Resampling and faint unseen stars make a centroid noisier than the pixels suggest."""
    step = max(lag, int(np.sqrt(score.size / 10_000)))
    pairs = []
    for image, usable in [(score, covered), (score.T, covered.T)]:
        first, second = np.s_[::step, :-lag:step], np.s_[::step, lag::step]
        both = usable[first] & usable[second]
        pairs.append([image[first][both], image[second][both]])
    a, b = np.concatenate(pairs, axis=1)
    if len(a) < 100:
        return 1.0
    # The sum of two noise values says nothing of their difference, but it does betray a star.
    differences = (a - b)[a + b <= np.median(a + b)]
    white = np.sqrt(2 * (1 - kernel[lag:] @ kernel[:-lag] / (kernel @ kernel)))
    excess = float(1.4826 * np.median(np.abs(differences)) / white)
    return excess if excess > 0.3 and abs(excess - 1) > 4 / np.sqrt(len(differences)) else 1.0
