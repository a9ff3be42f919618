"""Square cutouts round many sources at once, and sums over them."""

import numpy as np
from numpy.typing import NDArray

from ..core.arrays import Index, Mask
from ..core.sphere import Array


def stamp_indices(
    shape: tuple[int, ...], row: Index, column: Index, radius: int
) -> tuple[Index, Mask]:
    """Flat indices of shape (sources, side, side), and which of them are within the image."""
    offsets = np.arange(-radius, radius + 1)
    rows, columns = (row[:, None] + offsets)[:, :, None], (column[:, None] + offsets)[:, None]
    inside = ((rows >= 0) & (rows < shape[0])) & ((columns >= 0) & (columns < shape[1]))
    return rows.clip(0, shape[0] - 1) * shape[1] + columns.clip(0, shape[1] - 1), inside


def separable_sums(stamps: Array, along_y: Array, along_x: Array) -> Array:
    """``[n, i, j]`` is the sum of stamp n times ``along_y[n, i]`` times ``along_x[n, j]``."""
    return along_y @ stamps @ along_x.swapaxes(1, 2)


def masked_median(values: Array, valid: Mask) -> Array:
    """Along the last axis. Zero where nothing is valid."""
    ordered = np.sort(np.where(valid, values, np.inf), axis=-1)
    count = valid.sum(axis=-1, keepdims=True)
    low, high = (np.take_along_axis(ordered, i.clip(0) // 2, -1) for i in (count - 1, count))
    return np.where(count > 0, (low + high) / 2, 0)[..., 0]


def local_maxima(image: NDArray[np.floating], candidates: Mask) -> tuple[Index, Index]:
    """The row and column of the candidates that top their eight neighbours; never on the edge."""
    flat, width = image.ravel(), image.shape[1]
    inner = np.zeros_like(candidates)
    inner[1:-1, 1:-1] = candidates[1:-1, 1:-1]
    index = np.flatnonzero(inner)
    for step in (1, width, width - 1, width + 1):
        # Strict on one side only, so that two equal pixels give one peak.
        index = index[(flat[index] > flat[index - step]) & (flat[index] >= flat[index + step])]
    return np.divmod(index, width)
