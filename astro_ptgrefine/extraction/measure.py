"""The steps from pixels to sources: learn the PSF, then detect and fit in turn."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from astropy.stats import gaussian_fwhm_to_sigma

from ..core.arrays import Index, Mask
from ..core.pairs import quick_tree
from ..core.sphere import Array
from ..io.images import Pixels
from .blemishes import lack_flanks, mask_cosmic_rays, mask_doubtful, sharpest_star
from .clutter import Clutter, measure_clutter
from .detection import Filter, find_peaks, on_a_spike
from .errors import measure
from .fitting import Estimates, fit
from .holes import filled, find_holes, stars_in_holes
from .islands import DEFAULT_FWHM, Islands, find_stars
from .learning import USUAL_WINGS, Learned, Smooth, learn_psf, phase_error, relearn_psf
from .pieces import owners
from .psf import PSF, Grid
from .scene import LightNoise, Scene, Sources
from .shapes import STARLIKE, ShapePrior, is_starlike, learn_shapes
from .sky import Field, subtract_sky

_BOX_IN_WIDTHS = 6  # the least; a smaller box of the sky's mesh would take the stars for sky
_PSF_RADIUS = 3.2, 8, 40  # in details beyond a star's island; the least and the most in pixels
_HOLE_RADII = 3  # that the PSF must reach, to have wings to fit
_MOST_TEACHERS, _MOST_SATURATED_TEACHERS = 50, 12
_TEACHER_SIGNIFICANCE = 15
_GENEROUS = 0.85  # of the threshold, for peaks: the fit decides
_MOST_PASSES, _STEPS = 4, 6
_CROWDED = 0.003  # the overlap of the teachers past which the PSF is learned again
_RESAMPLED = 1.3  # and the correlation of the noise
_COMPACT = 2.5  # a FWHM in pixels: a larger source is no cosmic ray
_UNKNOWN_MISFIT = 0.1
_NO_PSF = 0.5  # the misfit at which the teachers were not alike, and so no stars


class Found(NamedTuple):
    columns: (
        Array  # (7, n): x, y, their errors, the flux and its error, and the errors' correlation
    )
    widths: tuple[float, float]  # the stars' FWHM along their major and minor axes
    owner: Index  # the source that each is only a piece of, or -1
    psf: PSF | None = None  # if it was learned from the frame
    are_mostly_stars: bool = False  # most of the bright sources have its shape
    phase_error: float = 0.0


@dataclass
class _Work:
    """A frame part of the way through. The sources are drawn in the scene."""

    field: Field
    scene: Scene
    sources: Sources
    estimates: Estimates
    prior: ShapePrior
    learned: Learned | None  # None if the frame has no stars to teach it
    clutter: Clutter | None = None


def measure_sources(
    pixels: Pixels, *, gain: float | None, fwhm: float | None, threshold: float
) -> Found:
    """``gain`` is believed, while that of the ``pixels`` is only a first guess."""
    nothing = np.empty((7, 0)), np.empty(0, np.intp)
    if (looked := _first_look(pixels, fwhm)) is None:
        return Found(nothing[0], (fwhm or np.nan,) * 2, nothing[1])
    field, stars = looked
    holes = find_holes(field)
    smooth, grid = _first_model(stars, fwhm, holes[1])
    per_light = 1 / (known * field.unit) if (known := gain or pixels.gain) else field.count
    noise = LightNoise(per_light * (pixels.error is None), 0.02)
    variance = np.where(field.valid, field.noise**2, np.float32(np.inf))
    scene = Scene(field.signal, variance, smooth.psf(grid), noise, field.is_bayer)

    fixed_gain, learned = gain is not None and pixels.error is None, None
    if len(stars):
        teachers = Sources.at(stars.position[:_MOST_TEACHERS], stars.height[:_MOST_TEACHERS])
        scene.draw(teachers := scene.with_radii(teachers, field.sigma))
        learned = learn_psf(scene, teachers, smooth, fixed_gain=fixed_gain)
        if learned.misfit < _NO_PSF:
            scene = replace(scene, psf=learned.psf, noise=learned.noise)
        else:
            learned, (smooth, grid) = (
                None,
                _first_model(stars.take(stars.height < 0), fwhm, holes[1]),
            )
            scene = replace(scene, psf=smooth.psf(grid))

    sources = scene.with_radii(stars_in_holes(field, scene.psf, *holes), field.sigma)
    scene.draw(sources)
    sources, estimates = fit(scene, sources, ShapePrior.fixed(), _STEPS, sky_sigma=field.sigma)
    prior = ShapePrior() if learned else ShapePrior(log_odds=0.0)
    work = _Work(field, scene, sources, estimates, prior, learned)
    for number in range(_MOST_PASSES):
        has_more = _add_sources(work, threshold)
        if number == 0:
            has_more |= _learn_again(work, fixed_gain)
        if not has_more:
            break
    psf = work.scene.psf
    columns, owner = _columns(work, threshold) if len(work.sources) else nothing
    if work.learned is None or not columns.size:
        return Found(columns, psf.widths, owner)
    return Found(
        columns, psf.widths, owner, psf, work.prior.log_odds < 0, phase_error(work.learned)
    )


def _first_look(pixels: Pixels, fwhm: float | None) -> tuple[Field, Islands] | None:
    """The image without its sky and its cosmic rays, and some of its stars; None if it is blank."""
    box, width = 0, fwhm or 0.0
    while (
        wanted := max(
            32 if max(pixels.data.shape) <= 1024 else 64,
            32 * int(np.ceil(_BOX_IN_WIDTHS * width / 32)),
        )
    ) > box:
        is_last, box = box > 0, wanted
        if (field := subtract_sky(pixels, box)) is None:
            return None
        if pixels.doubtful is not None:
            field = mask_doubtful(field, pixels.doubtful)
        stars = find_stars(field, fwhm)
        if is_last or not len(stars):
            break
        width = float(np.median(stars.size)) / gaussian_fwhm_to_sigma
    if len(stars):
        sharpest = sharpest_star(np.median(stars.sigmas[:, 0]), np.percentile(stars.sharpness, 15))
    else:
        sharpest = sharpest_star((fwhm or DEFAULT_FWHM) * gaussian_fwhm_to_sigma, 1)
    return mask_cosmic_rays(field, sharpest), stars


def _first_model(stars: Islands, fwhm: float | None, hole: Array) -> tuple[Smooth, Grid]:
    if len(stars):
        best = stars.take(np.arange((len(stars) + 1) // 2))
        shape, detail, extent = (
            np.median(a, axis=0) for a in (best.shape, best.thickness, best.extent)
        )
    else:
        detail = extent = np.hypot(fwhm or DEFAULT_FWHM, 0.7)
        shape = np.array([np.log((fwhm or DEFAULT_FWHM) / 2), 0, 0])
    beyond, least, most = _PSF_RADIUS
    radius = max(extent + beyond * detail, least, min(_HOLE_RADII * hole.max(initial=0) + 2, most))
    radius = min(radius, max(most, extent + 1.5 * detail))
    return Smooth(shape, USUAL_WINGS), Grid(int(np.ceil(radius)), float(detail))


def _add_sources(work: _Work, threshold: float) -> bool:
    """One pass of the filter over the residual. Returns whether another may find more."""
    field, scene, matched = work.field, work.scene, Filter(work.scene.psf)
    residual = filled(field.signal - scene.light, field.valid, field.noise)
    filtered = matched(residual)
    work.clutter = measure_clutter(matched, filtered, residual, field.noise, field.valid)
    limit = field.noise * (
        work.clutter.image(filtered.shape) * np.float32(_GENEROUS * threshold * matched.gain)
    )
    peaks = find_peaks(
        matched,
        filtered,
        limit,
        work.sources,
        work.estimates.unlike,
        work.learned.misfit if work.learned else _UNKNOWN_MISFIT,
    )
    new = replace(Sources.at(*peaks), shape=work.prior.at(peaks.position))
    new = new.take(~on_a_spike(field.signal, scene.psf.grid.detail, peaks, work.sources))
    scene.draw(new := scene.with_radii(new, field.sigma))
    n_old = len(work.sources)
    work.sources = Sources.stacked([work.sources, new])
    _settle(work, threshold)
    return len(work.sources) > 1.02 * n_old


def _settle(work: _Work, threshold: float) -> None:
    """Fit all, and drop those that fade or run into another."""
    assert work.clutter
    scene, sigma, sources = work.scene, work.field.sigma, work.sources
    clutter, nebula = work.clutter.under(sources.position)
    sources = replace(sources, clutter=clutter, nebula=nebula)
    sources, estimates = fit(scene, sources, work.prior, _STEPS, sky_sigma=sigma)
    stays = _significance(work, sources, estimates) > _GENEROUS * 0.9 * threshold
    stays &= _is_distinct(scene.psf, sources, stays)
    scene.draw(sources.take(~stays), -1)
    work.sources, work.estimates = sources.take(stays), estimates.take(stays)
    shape = work.estimates.free_shape + work.prior.at(work.sources.position)
    whole = work.sources.hole == 0
    size = np.array(scene.signal.shape[::-1], float)
    work.prior = learn_shapes(
        work.sources.position[whole],
        shape[whole],
        work.clutter.correlation * work.estimates.shape_variance[whole],
        size,
    )
    work.estimates = replace(
        work.estimates, free_shape=shape - work.prior.at(work.sources.position)
    )


def _significance(work: _Work, sources: Sources, estimates: Estimates) -> Array:
    """Against the sky's noise on that scale. Where that is a few counts, its tail is not normal."""
    assert work.clutter
    field, of_height = work.field, work.clutter.of_heights(sources.position)
    skew = 1 + field.count * sources.height.clip(0) / (4.5 * field.sigma**2)
    # Each free number of the position and the shape finds noise that adds 1 to the square.
    in_white = (
        np.sqrt((estimates.significance**2 - 2 - 3 * estimates.unlike).clip(0))
        * np.sqrt(sources.clutter / skew)
        / of_height
    )
    in_nebula = sources.height / np.sqrt(work.clutter.correlation * estimates.variance[:, 0])
    return np.where(sources.nebula > 0, np.minimum(in_white, in_nebula), in_white)


def _is_distinct(psf: PSF, sources: Sources, among: Mask) -> Mask:
    """False for the fainter of two sources that are too close to be told apart."""
    a, b = quick_tree(sources.position).query_pairs(0.6 * psf.grid.detail, output_type="ndarray").T
    distinct = np.ones(len(sources), bool)
    distinct[np.where(sources.height[a] < sources.height[b], a, b)[among[a] & among[b]]] = False
    return distinct


def _learn_again(work: _Work, fixed_gain: bool) -> bool:
    """Without the neighbours, and with the wings of saturated stars. Returns whether it did."""
    assert work.clutter
    sources, estimates, scene = work.sources, work.estimates, work.scene
    is_star = is_starlike(estimates.free_shape, estimates.shape_variance, work.prior)
    is_star &= (estimates.significance > _TEACHER_SIGNIFICANCE) & (sources.hole == 0)
    is_star &= np.abs(sources.shape).max(axis=1, initial=0) < STARLIKE
    if work.learned is None or not is_star.any():
        return False
    merit = estimates.significance * (1 - estimates.overlap) ** 4
    whole = _best(merit, is_star, _MOST_TEACHERS)
    rows = np.append(whole, _best(merit, sources.hole > 0, _MOST_SATURATED_TEACHERS))
    correlation = work.clutter.correlation
    is_crowded = estimates.overlap[rows].mean() > _CROWDED
    if not (sources.hole.any() or is_crowded or correlation > _RESAMPLED):
        return False
    new = relearn_psf(
        scene, sources.take(rows), work.learned, fixed_gain=fixed_gain, correlation=correlation
    )
    if new.misfit > max(2 * work.learned.misfit, _UNKNOWN_MISFIT):
        return False

    height = sources.height * np.median(new.heights[: whole.size] / sources.height[whole])
    height[rows] = new.heights
    absorbed = np.median(sources.shape[whole], axis=0)
    sources = replace(sources, height=height, shape=sources.shape - absorbed)
    work.learned, work.prior = new, work.prior.less(absorbed)
    work.scene = replace(scene, psf=new.psf, noise=new.noise)
    work.sources = work.scene.with_radii(sources, work.field.sigma)
    work.scene.draw(work.sources)
    _settle(work, 0.0)
    return True


def _best(merit: Array, among: Mask, count: int) -> Index:
    rows = np.flatnonzero(among)
    return rows[np.argsort(-merit[rows])[:count]]


def _columns(work: _Work, threshold: float) -> tuple[Array, Index]:
    """For the sources that can be believed, the brightest first."""
    assert work.clutter
    scene, sources, psf = work.scene, work.sources, work.scene.psf
    found, estimates = measure(scene, sources, work.prior, work.clutter.correlation)
    per_height = work.field.unit * psf.area * np.exp(2 * sources.shape[:, 0])
    flux = sources.height * per_height

    is_hit = lack_flanks(work.field, found.position, sources.sky[:, 0], psf.widths[1])
    is_hit &= (sources.hole == 0) & (
        np.sqrt(np.prod(psf.widths)) * np.exp(estimates.free_shape[:, 0]) < _COMPACT
    )
    edge = np.array(scene.signal.shape[::-1]) - 0.5
    keep = ~is_hit & (_significance(work, sources, estimates) >= threshold)
    keep &= ((found.position > -0.5) & (found.position < edge)).all(axis=1)
    keep &= (
        found.position_error.max(axis=1)
        < 0.6 * psf.widths[0] * np.exp(sources.shape[:, 0].clip(0)) + 0.3
    )
    rows = _best(flux, keep, len(keep))
    owner = owners(work.field, sources.take(rows), psf)
    return np.array(
        [
            *found.position.T,
            *found.position_error.T,
            flux,
            found.height_error * per_height,
            found.correlation,
        ]
    )[:, rows], owner
