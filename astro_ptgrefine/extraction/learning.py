"""Learning a frame's PSF, and the noise of starlight, from its best stars.

The stars are cut out, less their neighbours, and laid in a column as a small scene of their own.
Then the PSF and the stars are fitted in turn: first a Moffat profile, and then a spline on top.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from ..core.sphere import Array
from .fitting import (
    HEIGHT,
    SHAPE,
    Equations,
    fit,
    linearise,
    normal_equations,
)
from .psf import PSF, WELL_SAMPLED, Grid, moffat
from .scene import LightNoise, Scene, Sources
from .shapes import MEDIAN_CHI2, ShapePrior
from .spline import Stamps, fit_spline

_MARGIN = 3  # pixels that a star may move within its stamp
USUAL_WINGS, _WINGS_SIGMA = 0.25, 0.15  # a prior, for stars whose wings are lost in the sky
_WINGS_RANGE = 0.002, 0.7  # from a Gaussian to beta = 1.4
_SMOOTH_MISFIT = 0.04  # how far a Moffat profile is trusted before the spline is fitted
_POOR_FIT = 0.25  # the misfit past which a Moffat profile would only lead the stars astray
_SMOOTH_ROUNDS, _SPLINE_ROUNDS = 4, 6
_FEWEST_FOR_SPLINE = 3  # stars, unless the Moffat profile is a poor fit
_SETTLED = 0.004  # a change of the PSF, over its peak
_WITNESSES = 7  # the highest stars, whose median residual shows where the PSF is still wrong
_PHASE_PER_MISFIT = 0.12  # pixels, at a FWHM of 1: from simulated diffraction-limited stars
_LEAST_SKY = 0.1  # of its variance as first measured, which crowding raises
_LEAST_ROUGHNESS = 0.001
_CHANCE_EXCESS = 1.5  # that the median of a stamp's chi-squares seldom reaches
_OUTLIER_CHI2 = 12


@dataclass(frozen=True)
class Smooth:
    """The parameters of `moffat`."""

    shape: Array
    wings: float

    def psf(self, grid: Grid) -> PSF:
        return PSF(grid, moffat(grid, self.shape, self.wings))


class Learned(NamedTuple):
    smooth: Smooth
    base: PSF  # what the spline is added to: the smooth model, or nothing if that does not suit
    psf: PSF
    noise: LightNoise
    misfit: float  # the rms residual of a bright star, beyond that of photons, over its rms light
    heights: Array  # of the stars, under that PSF


def learn_psf(scene: Scene, stars: Sources, smooth: Smooth, *, fixed_gain: bool) -> Learned:
    """From roughly placed ``stars``, the best first. They are drawn in the ``scene``, as ``smooth``."""
    grid, (small, rough) = scene.psf.grid, _cut_out(scene, stars)
    small.noise = scene.noise._replace(misfit=_SMOOTH_MISFIT)
    stars, trial = _refit(small, scene.psf, rough, hold=True), smooth
    for number in range(_SMOOTH_ROUNDS):
        trial, change, misfit = _smooth_step(small, stars, trial)
        stars = _refit(small, trial.psf(grid), stars, hold=misfit > _POOR_FIT)
        stars = replace(stars, clutter=_clutter(small, stars))
        if change < 5 * _SETTLED or (number and misfit > 2 * _POOR_FIT):
            break
    small.noise = scene.noise
    if misfit <= _POOR_FIT:
        return _learn_spline(small, stars, trial, small.psf, fixed_gain, 1.0)
    _redraw(small, PSF(grid, np.zeros_like(grid.distance)), rough)
    return _learn_spline(small, rough, smooth, small.psf, fixed_gain, 1.0)


def relearn_psf(
    scene: Scene, stars: Sources, old: Learned, *, fixed_gain: bool, correlation: float
) -> Learned:
    """From stars that have been fitted along with their neighbours. ``correlation`` is the noise's."""
    small, stars = _cut_out(scene, stars)
    stars = _refit(small, scene.psf, stars)
    stars = replace(stars, clutter=_clutter(small, stars))
    return _learn_spline(small, stars, old.smooth, old.base, fixed_gain, correlation)


def phase_error(learned: Learned) -> float:
    """The rms error in pixels that may depend on where in its pixel a star lies.

    The stars cannot tell the PSF from one that moves them by a sine of their phase. That is as
    uncertain as the smooth model is wrong, and fades as the pixels come to sample the stars well.
    """
    psf, base = learned.psf.values, learned.base.values
    wrong = np.linalg.norm(
        psf - base * np.sum(psf * base) / (np.sum(base**2) + 1e-30)
    ) / np.linalg.norm(psf)
    coarseness = np.clip(WELL_SAMPLED - learned.psf.widths[1], 0, 1)
    return float(_PHASE_PER_MISFIT * coarseness * min(wrong, _POOR_FIT))


def _learn_spline(
    scene: Scene, stars: Sources, smooth: Smooth, base: PSF, fixed_gain: bool, correlation: float
) -> Learned:
    has_spline = len(stars) >= _FEWEST_FOR_SPLINE or not base.values.any()
    is_rough = scene.psf is base  # its even residual would leak into the odd part
    for number in range(_SPLINE_ROUNDS):
        before = scene.psf.values
        if has_spline:
            stamps = _stamps(scene, stars, base)
            correction = fit_spline(
                base.grid,
                base.values,
                stamps,
                may_be_odd=number > 0 or not (is_rough and before.any()),
            )
            stars = _refit(scene, PSF(base.grid, base.values + correction), stars, not before.any())
        scene.noise, misfit = _light_noise(scene, stars, fixed_gain, correlation)
        if np.abs(scene.psf.values - before).max() < _SETTLED and (number or not is_rough):
            break
    misfit = misfit if scene.psf.values.max() > 0 else np.inf
    return Learned(smooth, base, scene.psf, scene.noise, misfit, stars.height)


def _cut_out(scene: Scene, stars: Sources) -> tuple[Scene, Sources]:
    """The small scene, and its stars in the PSF's own shape. They are not yet drawn."""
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

    signal, sky, light = (a.take(pixel) for a in (scene.signal, scene.variance, scene.light))
    small = Scene(signal, sky, scene.psf, scene.noise, scene.is_bayer)
    moved = replace(stars, position=stars.position + shift)
    radius = np.full(len(stars), scene.psf.grid.radius)
    small.draw(replace(moved, radius=np.minimum(stars.radius, radius)))
    others = np.maximum(light - small.light, 0)
    small.signal = signal - others
    variance = scene.pixel_variance(sky, others, 0 * others, np.zeros(1))
    small.variance = np.where(inside.reshape(-1, side), variance, np.float32(np.inf))
    return small, replace(Sources.at(moved.position, moved.height), radius=radius, tint=moved.tint)


def _redraw(scene: Scene, psf: PSF, stars: Sources) -> None:
    scene.psf, scene.light = psf, np.zeros_like(scene.light)
    scene.draw(stars)


def _refit(scene: Scene, psf: PSF, stars: Sources, hold: bool = False) -> Sources:
    """The stars under a new PSF. If ``hold``, only their heights and skies change."""
    _redraw(scene, psf, stars)
    new = fit(scene, stars, ShapePrior.fixed(), 2 - hold)[0]
    side = scene.signal.shape[1]
    middle = side / 2 - 1 + np.outer(np.arange(len(stars)), [0, side])
    position = stars.position if hold else new.position.clip(middle - _MARGIN + 1, middle + _MARGIN)
    new = replace(new, position=position, shape=stars.shape)
    _redraw(scene, psf, new)
    return new


def _clutter(scene: Scene, stars: Sources) -> Array:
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


def _without_shape(equations: Equations) -> Array:
    return np.delete(equations.columns, SHAPE, axis=1)


def _smooth_step(scene: Scene, stars: Sources, smooth: Smooth) -> tuple[Smooth, float, float]:
    """A Gauss-Newton step, with each star's own unknowns eliminated. Also its size, and the misfit."""
    equations, grid, nudge = linearise(scene, stars), scene.psf.grid, 0.02
    discs, values = equations.discs, np.append(smooth.shape, smooth.wings)
    slopes = []
    for nudged in values + nudge * np.eye(4):
        other = Smooth(nudged[:3], nudged[3]).psf(grid).at(discs.x, discs.y)[0]
        slopes.append((other - discs.value) / nudge * discs.tint * stars.height[:, None])
    columns = np.concatenate([np.stack(slopes, 1, dtype=np.float32), _without_shape(equations)], 1)
    matrix, rhs = normal_equations(columns, equations.weight, equations.residual)
    through = matrix[:, :4, 4:] @ _inverse(matrix[:, 4:, 4:])
    rhs = rhs[:, :4] - (through @ rhs[:, 4:, None])[..., 0]
    matrix = matrix[:, :4, :4] - through @ matrix[:, 4:, :4]

    # A galaxy or a blend asks for a step of its own, and is weighed down by how far off that is.
    step, vote, damping = np.zeros(4), np.ones(len(stars)), np.diag([10, 10, 10, _WINGS_SIGMA**-2])
    from_prior = damping[3] * (USUAL_WINGS - smooth.wings)
    for _ in range(3):
        summed = np.einsum("n,nij->ij", vote, matrix) + damping
        step = np.linalg.solve(summed, vote @ rhs + from_prior)
        if not _WINGS_RANGE[0] <= smooth.wings + step[3] <= _WINGS_RANGE[1]:
            step[3] = np.clip(smooth.wings + step[3], *_WINGS_RANGE) - smooth.wings
            step[:3] = np.linalg.solve(summed[:3, :3], (vote @ rhs - summed[3] * step[3])[:3])
        wish = rhs - matrix @ step
        chi2 = np.einsum("ni,nij,nj->n", wish, np.linalg.inv(matrix + damping), wish)
        vote = 1 / (1 + np.abs(chi2) / (2 * max(np.median(chi2), 4)))
    step /= max(np.abs(step).max() / 0.3, 1)
    values += step
    values[0] = np.clip(values[0], np.log(0.2), np.log(grid.radius / 2))
    return (
        Smooth(values[:3], float(values[3])),
        float(np.abs(step).max()),
        _misfit(scene, equations),
    )


def _inverse(matrix: Array) -> Array:
    diagonal = np.einsum("nii->ni", matrix)
    return np.linalg.inv(matrix + (1e-6 * diagonal + 1e-30)[:, None] * np.eye(matrix.shape[1]))


def _misfit(scene: Scene, equations: Equations) -> float:
    """The median over the highest stars."""
    is_good = equations.sky_variance < np.inf
    noise = equations.sky_variance + scene.noise.per_light * equations.own
    focus = np.abs(equations.columns[:, HEIGHT]) ** 0.5 * is_good
    excess = (focus * (equations.residual**2 - np.where(is_good, noise, 0))).sum(1)
    light2 = (focus * equations.own**2).sum(axis=1) + 1e-30
    highest = np.argsort(-light2)[:_WITNESSES]
    return float(np.sqrt(np.median(excess[highest] / light2[highest]).clip(0)))


def _stamps(scene: Scene, stars: Sources, base: PSF) -> Stamps:
    n, side = len(stars), scene.signal.shape[1]
    place = stars.position - np.outer(np.arange(n), [0, side])
    offsets = np.arange(side) - place[:, :, None]
    x, y = np.broadcast_arrays(
        offsets[:, 0, None].astype("f4"), offsets[:, 1, :, None].astype("f4")
    )
    steps = np.arange(side) - np.rint(place)[:, :, None]
    level, slope_x, slope_y = stars.sky.T[:, :, None, None]
    sky = level + slope_x * steps[:, 0, None] + slope_y * steps[:, 1, :, None]
    height = np.maximum(stars.height, 1e-9)[:, None, None]

    variance = scene.variance.reshape(n, side, side) * stars.clutter[:, None, None]
    light = scene.light.reshape(n, side, side)
    variance = scene.pixel_variance(variance, light, light, height) / height**2
    residual = ((scene.signal - scene.light).reshape(n, side, side) - sky) / height
    is_good = (variance < np.inf) & (np.hypot(x, y) < scene.psf.grid.radius)
    residual *= is_good

    # Where most of the highest stars miss, it is the PSF that is wrong, and not a pixel.
    if n >= _FEWEST_FOR_SPLINE:
        highest = np.argsort(-stars.height)[: 2 * _WITNESSES]
        seen = is_good[highest] & (np.cumsum(is_good[highest], axis=0) <= _WITNESSES)
        misses = np.sort(np.where(seen, residual[highest] ** 2, np.inf), axis=0)
        median = np.take_along_axis(misses, np.maximum(seen.sum(axis=0) - 1, 0)[None] // 2, 0)
        median = np.where(median < np.inf, median, 0)
        variance = variance + np.maximum(median, median[:, ::-1, ::-1])
        variance = variance * (1 + (residual**2 / (_OUTLIER_CHI2 * variance)) ** 2)
    value, *slopes = scene.psf.at(x, y)
    columns = np.stack([value, *slopes, np.ones_like(value)], axis=1)
    odd = (value - scene.psf.at(-x, -y)[0]) / 2
    even = value - odd - base.at(x, y)[0]
    return Stamps(offsets, residual + even, residual + odd, is_good / variance, columns)


def _light_noise(
    scene: Scene, stars: Sources, fixed_gain: bool, correlation: float
) -> tuple[LightNoise, float]:
    """Regress the squared residuals on the terms of `LightNoise` and the sky's variance. Also returns the misfit.

    A residual has only ``1 - leverage`` of its pixel's variance, as the fit takes up the rest.
    """
    equations = linearise(scene, stars)
    columns, weight = _without_shape(equations), equations.weight
    inverse = _inverse(normal_equations(columns, weight, equations.residual)[0])
    leverage = ((inverse.astype(np.float32) @ columns) * columns).sum(axis=1) * weight * correlation
    sky = equations.sky_variance / stars.clutter[:, None]
    star, pixel = np.nonzero((equations.own**2 > 0.25 * sky) & (leverage < 0.9))
    if star.size < 10:
        return scene.noise, 0.0
    light, sky = equations.own[star, pixel].astype(float), sky[star, pixel]
    square = equations.residual[star, pixel].astype(float) ** 2 / (1 - leverage[star, pixel])

    per_light, roughness, misfit = scene.noise
    terms = np.column_stack([sky, light * (not fixed_gain), light**2, light * stars.height[star]])
    known = _LEAST_SKY * sky + fixed_gain * per_light * light
    sizes = np.array([1, per_light, roughness**2, misfit**2])
    for _ in range(5):
        variance = known + terms @ sizes
        chi2 = np.minimum(square / variance, _OUTLIER_CHI2)
        # A star that fits far worse than the others is a blend, and tells nothing of the noise.
        of_star = (np.bincount(star, chi2) + 5) / (np.bincount(star) + 5)
        vote = 1 / (1 + (of_star[star] / (2 * np.median(of_star[np.unique(star)]))) ** 4)
        rows = terms * (np.sqrt(vote) / variance)[:, None]
        scale = np.linalg.norm(rows, axis=0) + 1e-30
        sizes = nnls(rows / scale, (chi2 - known / variance) * np.sqrt(vote))[0] / scale
    roughness = max(float(np.sqrt(sizes[2])), _LEAST_ROUGHNESS)
    return LightNoise(
        per_light if fixed_gain else float(sizes[1]), roughness, float(np.sqrt(sizes[3]))
    ), _misfit(scene, equations)
