"""The high pixels of an image, and its local maxima."""

import numpy as np

from ..core.arrays import Index
from ..core.segments import linked_sets
from ..core.sphere import Array
from . import kernels
from .boxes import strips
from .psf import Image


def pixels_above(image: Image, noise: Image, sigmas: float, *, only_maxima: bool = False) -> Index:
    """The flat indices at which ``image > sigmas * noise``."""
    if kernels.are_built:
        rule, room = (sigmas, only_maxima, np.zeros(image.shape[1] + 8, bool)), image.size // 32
        while True:
            found = np.empty(room, np.int64)
            count = kernels.call("pixels_above", image, noise, *image.shape, *rule, room, found)
            if count <= room:
                return found[:count]
            room = count
    index = np.concatenate(
        [
            np.flatnonzero(image[rows] > np.float32(sigmas) * noise[rows])
            + rows.start * image.shape[1]
            for rows in strips(image.shape)
        ]
    )
    return maxima_among(image, index) if only_maxima else index


def maxima_among(image: Image, index: Index) -> Index:
    """Those of these flat indices that top their eight neighbours. None is on the edge."""
    flat, (height, width) = image.ravel(), image.shape
    row, column = np.divmod(index, width)
    index = index[(row > 0) & (row < height - 1) & (column > 0) & (column < width - 1)]
    for step in (1, width, width - 1, width + 1):
        # Strict on one side only, so that two equal pixels give one peak.
        index = index[(flat[index] > flat[index - step]) & (flat[index] >= flat[index + step])]
    return index


def local_maxima(image: Image, noise: Image, sigmas: float) -> tuple[Index, Index]:
    """The row and column of the maxima that are over ``sigmas * noise``."""
    return np.divmod(pixels_above(image, noise, sigmas, only_maxima=True), image.shape[1])


def patches_of(pixel: Index, width: int, steps: tuple[int, ...]) -> Index:
    """For sorted flat indices, a label that those share which these steps connect."""
    other = np.searchsorted(pixel, beside := pixel[:, None] + steps).clip(
        max=max(pixel.size - 1, 0)
    )
    is_linked = (pixel[other] == beside) & (np.abs(beside % width - pixel[:, None] % width) <= 1)
    return linked_sets(np.nonzero(is_linked)[0], other[is_linked], pixel.size)


def vertices(image: Image, row: Index, column: Index) -> Array:
    """(n, 2): the x and y of the parabolas through each maximum and the pixels beside it."""
    top = image[row, column]
    before = top - np.array([image[row, column - 1], image[row - 1, column]])
    after = top - np.array([image[row, column + 1], image[row + 1, column]])
    return (np.array([column, row]) + 0.5 * (before - after) / (before + after)).T
