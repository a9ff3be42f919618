"""Statistics of an image on a mesh of square boxes, and passes over it that need little memory."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from ..core.arrays import Mask
from ..core.sphere import Array
from . import kernels
from .psf import Image

LAG = 3  # pixels this far apart have independent noise, even after resampling

_STRIP_PIXELS = 2**16  # so that a strip and its temporaries stay in the cache
_N_CLIPS, _CLIP_SIGMAS = 4, 3.0


def strips(shape: tuple[int, ...]) -> Iterator[slice]:
    step = max(_STRIP_PIXELS // shape[1], 1)
    return (slice(top, top + step) for top in range(0, shape[0], step))


def _mesh(shape: tuple[int, ...], box: int, n_values: int) -> Array:
    return np.zeros((-(-shape[0] // box), -(-shape[1] // box), n_values))


def _cells(mesh: Array, box: int) -> Iterator[tuple[Array, tuple[slice, slice]]]:
    for i, j in np.ndindex(mesh.shape[:2]):
        yield mesh[i, j], np.s_[i * box : (i + 1) * box, j * box : (j + 1) * box]


def _ranked(values: Image, rank: int) -> float:
    return float(np.partition(values, rank)[rank])


def from_nearest(mesh: Array, is_known: Mask) -> Array:
    """With each unknown box given the value of the nearest known one."""
    nearest = ndimage.distance_transform_edt(~is_known, return_distances=False, return_indices=True)
    return mesh[tuple(nearest)]


def clipped_levels(image: Image, valid: Mask, box: int) -> Array:
    """(3, rows, columns): the mean, the sigma and the number of the pixels that clipping leaves."""
    mesh = _mesh(image.shape, box, 3)
    if kernels.are_built:
        work, clipping = np.empty(box**2, np.float32), (_N_CLIPS, _CLIP_SIGMAS)
        kernels.call("clipped_levels", image, valid, *image.shape, box, *clipping, work, mesh)
        return np.moveaxis(mesh, -1, 0)
    for found, pixels in _cells(mesh, box):
        kept = values = image[pixels][valid[pixels]].astype(float)
        for _ in range(_N_CLIPS + 1):
            if kept.size:
                found[:] = kept.mean(), kept.std(), kept.size
                kept = values[np.abs(values - found[0]) <= _CLIP_SIGMAS * found[1]]
    return np.moveaxis(mesh, -1, 0)


def square_noise(image: Image, valid: Mask, box: int, *, shuns_stars: bool) -> Array:
    """(2, rows, columns): the clipped rms of ``a - b - c + d``, and the number of those.

    The four are the corners of a square of side `LAG`, so a nebula hardly changes that. Their sum
    says nothing of their difference, but it does betray a star. So with ``shuns_stars``, only the
    lower half of the sums count.
    """
    mesh, stride = _mesh(image.shape, box, 2), 2 if box <= 32 else 4
    if kernels.are_built:
        work, sampling = np.empty(3 * box**2, np.float32), (box, stride, LAG, shuns_stars)
        kernels.call("square_noise", image, valid, *image.shape, *sampling, work, mesh)
        return np.moveaxis(mesh, -1, 0)
    ends = np.s_[:-LAG], np.s_[LAG:]
    for found, pixels in _cells(mesh, box):
        is_known = np.logical_and.reduce(
            [valid[i, j][pixels][::stride] for i in ends for j in ends]
        )
        a, b, c, d = (image[i, j][pixels][::stride][is_known] for i in ends for j in ends)
        if not a.size:
            continue
        values, sums = np.abs(a - b - c + d).astype(float), a + b + c + d
        if shuns_stars:
            values = values[sums <= _ranked(sums, sums.size // 2)]
        # The 80th percentile is 1.28 sigma, and is not zero for coarse integers as the median is.
        sigma = _ranked(values, int(0.8 * values.size)) / 1.28
        for _ in range(2):
            sigma = np.sqrt(np.mean(values[values <= (3.5 * sigma or np.inf)] ** 2))
        found[:] = sigma, values.size
    return np.moveaxis(mesh, -1, 0)


def filtered_medians(
    image: Image, noise: Image, valid: Mask, step: int, box: int, gains: tuple[float, float]
) -> Array:
    """(3, rows, columns): the median size of the values, that of the slopes, and their number.

    They are sampled every ``step`` pixels, and divided by the ``noise``. The slopes along y and x
    are also divided by their ``gains``.
    """
    mesh = _mesh((len(image) - 1, image.shape[1] - 1), box, 3)
    if kernels.are_built:
        work, sampling = np.empty(5 * (box // step) ** 2, np.float32), (step, box, *gains)
        kernels.call("filtered_medians", image, noise, valid, *image.shape, *sampling, work, mesh)
        return np.moveaxis(mesh, -1, 0)
    here, n = np.s_[:-1:step, :-1:step], box // step
    beside = image[1::step, :-1:step], image[:-1:step, 1::step]
    for i, row in enumerate(mesh):
        rows = np.s_[i * n : (i + 1) * n]
        scale, own = np.where(valid[here][rows], noise[here][rows], np.nan), image[here][rows]
        slopes = [(other[rows] - own) / gain for other, gain in zip(beside, gains, strict=True)]
        for k, samples in enumerate([own[None], np.array(slopes)]):
            padding = [(0, 0), (0, 0), (0, len(row) * n - own.shape[1])]
            sizes = np.pad(np.abs(samples) / scale, padding, constant_values=np.nan)
            sizes = np.sort(sizes.reshape(-1, len(row), n).swapaxes(0, 1).reshape(len(row), -1))
            count = np.isfinite(sizes).sum(axis=1)
            row[:, k], row[:, 2] = sizes[np.arange(len(row)), count // 2], count // len(samples)
    return np.moveaxis(mesh, -1, 0)


def dip_power(image: Image, noise: Image, deepest: float) -> tuple[Image, Image]:
    """The mean square of ``image / noise``, clipped to (-deepest, 0), in each row and column."""
    of_rows, of_columns = (np.zeros(length, np.float32) for length in image.shape)
    if kernels.are_built:
        kernels.call("dip_power", image, noise, *image.shape, deepest, of_rows, of_columns)
    else:
        for rows in strips(image.shape):
            dips = np.clip(image[rows] / noise[rows], -deepest, 0) ** 2
            of_rows[rows], of_columns = dips.sum(axis=1), of_columns + dips.sum(axis=0)
    return of_rows / of_columns.size, of_columns / of_rows.size
