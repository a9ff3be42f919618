"""Local maxima of an image."""

import numpy as np

from ..core.arrays import Index, Mask
from ..core.sphere import Array
from .psf import Image


def local_maxima(image: Image, candidates: Mask) -> tuple[Index, Index]:
    """The row and column of the candidates that top their eight neighbours; never on the edge."""
    flat, width = image.ravel(), image.shape[1]
    inner = np.zeros_like(candidates)
    inner[1:-1, 1:-1] = candidates[1:-1, 1:-1]
    index = np.flatnonzero(inner)
    for step in (1, width, width - 1, width + 1):
        # Strict on one side only, so that two equal pixels give one peak.
        index = index[(flat[index] > flat[index - step]) & (flat[index] >= flat[index + step])]
    return np.divmod(index, width)


def vertices(image: Image, row: Index, column: Index) -> Array:
    """(n, 2): the x and y of the parabolas through each maximum and the pixels beside it."""
    top = image[row, column]
    before = top - np.array([image[row, column - 1], image[row - 1, column]])
    after = top - np.array([image[row, column + 1], image[row + 1, column]])
    return (np.array([column, row]) + 0.5 * (before - after) / (before + after)).T
