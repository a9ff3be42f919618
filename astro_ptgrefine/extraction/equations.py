"""The model of each source, made linear in its unknowns, and the weights of its pixels."""

from typing import NamedTuple

import numpy as np

from ..core.sphere import Array
from . import kernels
from .kernels import layouts
from .nebula import waves
from .psf import Image, unstretch
from .scene import Scene, Sources, disc, light_of

HEIGHT, POSITION, SHAPE, SKY, TINT = 0, slice(1, 3), slice(3, 6), slice(6, 9), slice(9, 12)

_OUTLIER_CHI2 = 25  # five sigma, where a pixel's weight is halved
_MODEL_TOLERANCE = 0.1  # a pixel within this share of the model is never an outlier


class Equations(NamedTuple):
    """Of a batch. Arrays are (sources, pixels) unless noted, and the first six are its `Discs`."""

    x: Image
    y: Image
    slope_x: Image
    slope_y: Image
    tint: Image | float
    inside: Image  # 1 or 0
    residual: Image
    weight: Image
    own: Image  # each source's light
    light: Image  # that of all
    sky_variance: Image
    columns: Image  # (sources, unknowns, pixels); all but the height's and sky's are per height
    extra_variance: Array  # (sources, some): the priors of the last columns, which are not stored


def linearise(scene: Scene, sources: Sources) -> Equations:
    """For sources of one radius, which have been drawn."""
    radius = int(sources.radius[0])
    if kernels.are_built and not sources.nebula.any():
        return _compiled(scene, sources, radius)
    discs = scene.discs(sources)
    x, y, (across, up) = discs.x, discs.y, disc(radius)
    slope_x, slope_y = -discs.tint * discs.slope_x, -discs.tint * discs.slope_y
    xx, yy, xy = unstretch(sources.shape).astype(np.float32)[..., None]
    columns = np.empty((len(sources), SKY.stop + len(discs.patterns), across.size), np.float32)
    columns[:, HEIGHT] = discs.value * discs.tint
    columns[:, 1], columns[:, 2] = xx * slope_x + xy * slope_y, xy * slope_x + yy * slope_y
    along_x, along_y = x * slope_x, y * slope_y
    columns[:, 3], columns[:, 4] = along_x + along_y, along_x - along_y
    columns[:, 5] = x * slope_y + y * slope_x
    columns[:, SKY] = plane = np.array([np.ones(across.size), across, up], np.float32)
    for k, pattern in enumerate(discs.patterns):
        columns[:, TINT.start + k] = pattern * discs.value

    own, light = light_of(sources, discs), scene.light.take(discs.pixel)
    sky_variance = np.where(discs.inside, scene.sky_variance(discs.pixel), np.float32(np.inf))
    sky_variance *= sources.clutter.astype(np.float32)[:, None]
    variance = scene.pixel_variance(sky_variance, light, own, sources.height[:, None])
    residual = scene.signal.take(discs.pixel) - light - sources.sky.astype(np.float32) @ plane
    is_good = sky_variance < np.inf
    residual *= is_good
    tolerance, extra = variance + (_MODEL_TOLERANCE * light) ** 2, np.zeros((len(sources), 0))
    if sources.nebula.any():
        basis, prior = waves(across, up, scene.psf.grid.detail)
        columns = np.concatenate([columns, np.broadcast_to(basis, (len(sources), *basis.shape))], 1)
        usual = np.median(np.where(is_good, sky_variance, 0), axis=1) + 1e-20
        extra = np.outer(sources.nebula * usual, prior)
        tolerance += extra.sum(axis=1, keepdims=True) / 2
    weight = _robustness(residual, tolerance) / variance
    place = x, y, discs.slope_x, discs.slope_y, discs.tint, discs.inside.astype(np.float32)
    return Equations(*place, residual, weight, own, light, sky_variance, columns, extra)


def _compiled(scene: Scene, sources: Sources, radius: int) -> Equations:
    n, n_plain = len(sources), Equations._fields.index("columns")
    n_unknowns = (TINT if scene.is_bayer else SKY).stop
    planes = np.empty((n_plain + n_unknowns, n, disc(radius)[0].size), np.float32)
    same = layouts.packed(sources.with_radius(radius))
    kernels.call("equations", layouts.scene_of(scene, radius), same, n, planes)
    return Equations._make([*planes[:n_plain], planes[n_plain:].swapaxes(0, 1), np.zeros((n, 0))])


def _robustness(residual: Image, variance: Image) -> Image:
    """Near 1, but for outliers.

    What the opposite pixel shares is no outlier but a wrong shape, which the fit must be let see.
    """
    excess = unshared(residual, residual[:, ::-1]) ** 2 / (_OUTLIER_CHI2 * variance)
    return 1 / (1 + np.minimum(excess, 1e9) ** 2)


def unshared(residual: Image, opposite: Image) -> Image:
    """What is left of each residual after up to twice that of the pixel across the source."""
    return residual - np.clip(2 * opposite, np.minimum(residual, 0), np.maximum(residual, 0))


def normal_equations(columns: Image, weight: Image, residual: Image) -> tuple[Array, Array]:
    """``J W J.T`` and ``J W r`` for each source: (n, k, k) and (n, k)."""
    weighted = columns * weight[:, None]
    matrix, rhs = weighted @ columns.swapaxes(1, 2), weighted @ residual[..., None]
    return matrix.astype(float), rhs[..., 0].astype(float)


def damped_inverse(matrix: Array) -> Array:
    """Of (n, k, k) normal matrices, which missing pixels may have left singular."""
    diagonal = np.einsum("nii->ni", matrix)
    return np.linalg.inv(matrix + (1e-6 * diagonal + 1e-30)[:, None] * np.eye(matrix.shape[1]))
