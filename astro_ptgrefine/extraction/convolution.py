"""Filtering an image in place, with a kernel that is a sum of a few separable ones."""

from typing import NamedTuple, Self

import numpy as np

from ..core.sphere import Array
from . import kernels
from .psf import Image

_STRIP_PIXELS = 2**18  # that are transformed at once
_MOST_TAPS = 500  # along one axis, in all terms: beyond this, Fourier transforms are quicker
_LINE, _BLOCK = 16, 64  # pixels in a line of the cache, and in a block of images.c


class Separable(NamedTuple):
    """The kernel ``along_y.T @ along_x``. Both are (terms, taps), with an odd number of taps."""

    along_y: Array
    along_x: Array

    @classmethod
    def without_sum(cls, kernel: Array, loss: float) -> Self:
        """The fewest terms that miss under this share of a kernel's power, made to sum to zero."""
        left, sizes, right = np.linalg.svd(kernel)
        rank = max(np.searchsorted(np.cumsum(sizes**2), (1 - loss) * (sizes**2).sum()) + 1, 2)
        left, core, right = left[:, :rank].T, np.diag(sizes[:rank]), right[:rank]
        sums = np.outer(left.sum(axis=1), right.sum(axis=1))
        core -= sums * np.sum(core * sums) / (np.sum(sums**2) + 1e-30)
        return cls(left, core @ right)

    @property
    def values(self) -> Array:
        return self.along_y.T @ self.along_x


def correlate(image: Image, kernel: Separable) -> None:
    """In place. The image is taken to be zero beyond its edges."""
    (rank, taps), (height, width) = kernel.along_y.shape, image.shape
    if kernels.are_built and rank * taps <= _MOST_TAPS:
        # An odd number of lines, or all the rows would compete for the same few of the cache.
        pitch = ((width + taps + _BLOCK) // _LINE + 1 | 1) * _LINE
        store = np.zeros((taps + rank + 1) * pitch + _LINE, np.float32)
        factors = (np.ascontiguousarray(factor, np.float32) for factor in kernel)
        kernels.call(
            "correlate", image, height, width, *factors, rank, taps, pitch, kernels.aligned(store)
        )
        return
    from scipy import fft  # slow to import, and seldom needed

    half = taps // 2
    step = min(max(_STRIP_PIXELS // width, 8 * half), height)
    shape = [fft.next_fast_len(n, real=True) for n in (step + 4 * half, width + 2 * half)]
    spectrum = fft.rfft2(kernel.values[::-1, ::-1].astype(np.float32), shape)
    below = image[:0]  # the last rows of the strip before, as they were
    for start in range(0, height, step):
        stop, first = min(start + step, height), len(below) + half
        rows = np.concatenate([below, image[start : stop + half]])
        below = image[max(stop - half, 0) : stop].copy()
        strip = fft.irfft2(fft.rfft2(rows, shape) * spectrum, shape)
        image[start:stop] = strip[first : first + stop - start, half : half + width]
