"""The stars that teach a frame its PSF, cut out and laid in a column as a small scene."""

from dataclasses import replace

import numpy as np

from ..core.sphere import Array
from .equations import HEIGHT, SHAPE, Equations, linearise, unshared
from .fitting import fit
from .psf import PSF, Image
from .scene import Scene, Sources
from .shapes import MEDIAN_CHI2, ShapePrior
from .spline import Stamps

FEWEST_FOR_SPLINE = 3  # stars, for one's flaws to be outvoted

_MARGIN = 3  # pixels that a star may move within its stamp
_WITNESSES = 7  # the highest stars, whose median residual shows where the PSF is still wrong
_CHANCE_EXCESS = 1.5  # that the median of a stamp's chi-squares seldom reaches
_NOISE_SHARE = 1.5  # of the witnesses' variance, which the median of their squares seldom reaches
_OUTLIER_CHI2 = 12


def cut_out(scene: Scene, stars: Sources, doubt: float = 0.0) -> tuple[Scene, Sources]:
    """The small scene, and its stars in the PSF's own shape. They are not yet drawn.

    The light of their neighbours is taken off, and ``doubt`` times it is added to the noise.
    """
    half = scene.psf.grid.radius + _MARGIN
    side, middle = 2 * half + 2, np.rint(stars.position).astype(np.intp)
    corner = (middle - half) // 2 * 2  # even, so that the colour filters stay in step
    shift = np.column_stack([0 * middle[:, 0], side * np.arange(len(stars))]) - corner
    x, y = np.moveaxis(corner[:, :, None] + np.arange(side), 1, 0)
    height, width = scene.signal.shape
    inside = ((y >= 0) & (y < height))[:, :, None] & ((x >= 0) & (x < width))[:, None]
    pixel = (y.clip(0, height - 1)[:, :, None] * width + x.clip(0, width - 1)[:, None]).reshape(
        -1, side
    )

    images = scene.signal, scene.sigma, scene.valid, scene.light
    signal, sigma, valid, light = (image.take(pixel) for image in images)
    valid &= inside.reshape(-1, side)
    small = Scene(signal, sigma, valid, scene.psf, scene.noise, scene.is_bayer)
    moved = replace(stars, position=stars.position + shift)
    radius = np.full(len(stars), scene.psf.grid.radius)
    small.draw(replace(moved, radius=np.minimum(stars.radius, radius)))
    others = np.maximum(light - small.light, 0)
    small.signal = signal - others
    variance = scene.pixel_variance(sigma**2, others, 0 * others, np.zeros(1))
    small.sigma = np.sqrt(variance + (doubt * others) ** 2)
    return small, replace(Sources.at(moved.position, moved.height), radius=radius, tint=moved.tint)


def redraw(scene: Scene, psf: PSF, stars: Sources) -> None:
    scene.start_afresh(psf, scene.noise)
    scene.draw(stars)


def refit(scene: Scene, psf: PSF, stars: Sources, hold: bool = False) -> Sources:
    """The stars under a new PSF. If ``hold``, only their heights and skies change."""
    redraw(scene, psf, stars)
    new = fit(scene, stars, ShapePrior.fixed(), 2 - hold)[0]
    side = scene.signal.shape[1]
    middle = side / 2 - 1 + np.outer(np.arange(len(stars)), [0, side])
    position = stars.position if hold else new.position.clip(middle - _MARGIN + 1, middle + _MARGIN)
    new = replace(new, position=position, shape=stars.shape)
    redraw(scene, psf, new)
    return new


def sky_clutter(scene: Scene, stars: Sources) -> Array:
    """A factor on the sky's variance round each star, by the odd part of its residual.

    No error of the PSF's width or wings shows there. What does is smooth, so it counts many times.
    """
    equations = linearise(scene, replace(stars, clutter=np.ones(len(stars))))
    variance = scene.pixel_variance(
        equations.sky_variance, equations.light, equations.own, stars.height[:, None]
    )
    variance = variance + variance[:, ::-1]
    chi2 = np.where(
        variance < np.inf,
        (equations.residual - equations.residual[:, ::-1]) ** 2 / variance,
        np.inf,
    )
    middle = np.sum(variance < np.inf, axis=1, keepdims=True) // 2
    excess = np.take_along_axis(np.sort(chi2), middle, 1)[:, 0] / MEDIAN_CHI2 - _CHANCE_EXCESS
    return 1 + scene.psf.grid.detail**2 * np.clip(excess, 0, 1e6)


def without_shape(equations: Equations) -> Image:
    return np.delete(equations.columns, SHAPE, axis=1)


def misfit_of(scene: Scene, equations: Equations) -> float:
    """The rms residual beyond the photons' noise, over the rms light, of a usual high star."""
    is_good = equations.sky_variance < np.inf
    noise = equations.sky_variance + scene.noise.per_light * equations.own
    focus = np.abs(equations.columns[:, HEIGHT]) ** 0.5 * is_good
    excess = (focus * (equations.residual**2 - np.where(is_good, noise, 0))).sum(1)
    light2 = (focus * equations.own**2).sum(axis=1) + 1e-30
    highest = np.argsort(-light2)[:_WITNESSES]
    return float(np.sqrt(np.median(excess[highest] / light2[highest]).clip(0)))


def stamps_of(scene: Scene, stars: Sources, base: PSF) -> Stamps:
    """For the spline that is to be added to ``base``."""
    n, side = len(stars), scene.signal.shape[1]
    place = stars.position - np.outer(np.arange(n), [0, side])
    offsets = np.arange(side) - place[:, :, None]
    x, y = np.broadcast_arrays(
        offsets[:, 0, None].astype("f4"), offsets[:, 1, :, None].astype("f4")
    )
    steps = np.arange(side) - np.rint(place)[:, :, None]
    level, slope_x, slope_y = stars.sky.T[:, :, None, None]
    sky = np.add(level + slope_x * steps[:, 0, None], slope_y * steps[:, 1, :, None], dtype="f4")
    height = np.maximum(stars.height, 1e-9, dtype="f4")[:, None, None]

    variance = np.where(scene.valid, scene.sigma**2, np.inf).reshape(n, side, side)
    variance = variance * stars.clutter.astype("f4")[:, None, None]
    light = scene.light.reshape(n, side, side)
    variance = scene.pixel_variance(variance, light, light, height) / height**2
    residual = ((scene.signal - scene.light).reshape(n, side, side) - sky) / height
    is_good = (variance < np.inf) & (x * x + y * y < scene.psf.grid.radius**2)
    residual *= is_good

    # Where most of the highest stars miss, it is the PSF that is wrong, and not a pixel.
    if n >= FEWEST_FOR_SPLINE:
        highest = np.argsort(-stars.height)[: 2 * _WITNESSES]
        seen = is_good[highest] & (np.cumsum(is_good[highest], axis=0) <= _WITNESSES)
        middle = np.maximum(seen.sum(axis=0) - 1, 0)[None] // 2
        miss2, noise2 = (
            np.nan_to_num(
                np.take_along_axis(np.sort(np.where(seen, a[highest], np.inf), 0), middle, 0),
                posinf=0,
            )
            for a in (residual**2, variance)
        )
        miss2 = (miss2 - _NOISE_SHARE * noise2).clip(0)
        variance = variance + np.maximum(miss2, miss2[:, ::-1, ::-1])
        # What the opposite pixel shares is no outlier, so one bright star can teach the wings.
        i, j = (
            np.rint(2 * place[:, [k]] - np.arange(side)).astype(np.intp).clip(0, side - 1)
            for k in (1, 0)
        )
        opposite = residual[np.arange(n)[:, None, None], i[:, :, None], j[:, None]]
        excess = unshared(residual, opposite) ** 2 / (_OUTLIER_CHI2 * variance)
        variance = variance * (1 + np.minimum(excess, 1e6) ** 2)
    value, *slopes = scene.psf.at(x, y)
    columns = np.stack([value, *slopes, np.ones_like(value)], axis=1)
    odd = (value - scene.psf.at(-x, -y)[0]) / 2
    even = value - odd - base.at(x, y)[0]
    return Stamps(offsets, residual + even, residual + odd, is_good / variance, columns)
