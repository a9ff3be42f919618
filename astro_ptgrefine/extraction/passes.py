"""Detecting and fitting in turn, until the residual holds no more stars."""

from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import Index, Mask
from ..core.pairs import quick_tree
from ..core.sphere import Array
from .clutter import Clutter, measure_clutter
from .convolution import correlate
from .detection import Candidates, Filter, find_peaks, on_a_spike
from .fitting import Estimates, fit
from .holes import fill
from .learning import MOST_TEACHERS, Learned, relearn_psf
from .peaks import local_maxima
from .scene import Scene, Sources
from .shapes import STARLIKE, ShapePrior, is_starlike, learn_shapes
from .sky import Field

_MOST_PASSES, _STEPS = 4, 6
# What each pass adds falls about geometrically. None is made for a smaller share of the sources.
_FEW_MORE = 0.005
# Of the threshold: for a peak, and for a source to stay in the model. The final fit decides.
_PEAK_SHARE, _STAYING_SHARE = 0.85, 0.75
_CLOSEST = 0.6  # in details, for two sources to be told apart
_UNKNOWN_MISFIT = 0.1  # of a PSF that was not learned
_TEACHER_SIGNIFICANCE, _MOST_SATURATED_TEACHERS = 15, 12
# The PSF is learned again if its stars overlap others by this share, if the noise's correlation is
# this large, or if there are saturated stars.
_CROWDED, _RESAMPLED = 0.003, 1.3


@dataclass(frozen=True)
class Progress:
    """A frame part of the way through. The sources are drawn in the scene."""

    field: Field
    scene: Scene
    learned: Learned | None  # None if the frame has no stars to teach it
    sources: Sources
    estimates: Estimates
    prior: ShapePrior
    clutter: Clutter

    @property
    def sure_height(self) -> float:
        """That of a usual teacher. Stars that fill a frame count as its clutter until fitted."""
        return float(np.median(self.learned.heights)) if self.learned else np.inf


def find_sources(
    field: Field, scene: Scene, learned: Learned | None, saturated: Sources, threshold: float
) -> Progress:
    """The ``saturated`` stars go first, since the filter cannot see them."""
    scene.draw(saturated := scene.with_radii(saturated, field.sigma))
    sources, estimates = fit(scene, saturated, ShapePrior.fixed(), _STEPS, field.sigma)
    prior = ShapePrior() if learned else ShapePrior(log_odds=0.0)
    progress = Progress(field, scene, learned, sources, estimates, prior, Clutter.none())
    matched, n_added = Filter(scene.psf), 0
    for number in range(_MOST_PASSES):
        n_before = len(progress.sources)
        matched = matched if matched.psf is scene.psf else Filter(scene.psf)
        progress = _with_new_sources(progress, matched, threshold)
        if number == 0:  # the stars were still in the residual, where they may pass for a nebula
            progress = replace(progress, clutter=progress.clutter.without_nebula())
            progress = _with_better_psf(_settled(progress, threshold))
        else:
            progress = _settled(progress, threshold)
        n_earlier, n_added = n_added, max(len(progress.sources) - n_before, 0)
        n_next = n_added**2 / max(n_earlier, n_added, 1)
        if n_next <= _FEW_MORE * len(progress.sources) and matched.psf is scene.psf:
            break
    return progress


def significance(progress: Progress, sources: Sources, estimates: Estimates) -> Array:
    """Each source's flux, over the sky's noise on that scale."""
    field, clutter = progress.field, progress.clutter
    # Each free number of the position and the shape finds noise that adds 1 to the square.
    square = (estimates.significance**2 - 2 - 3 * estimates.unlike).clip(0)
    # A sky of a few counts has a long tail, as if a third of the source's photons were its own.
    square /= 1 + field.count * sources.height.clip(0) / (4.5 * field.sigma**2)
    in_clutter = np.sqrt(square * sources.clutter) / clutter.of_heights(sources.position)
    in_nebula = sources.height / np.sqrt(clutter.correlation * estimates.variance[:, 0])
    return np.where(sources.nebula > 0, np.minimum(in_clutter, in_nebula), in_clutter)


def _with_new_sources(progress: Progress, matched: Filter, threshold: float) -> Progress:
    """One pass of the filter over the residual. The estimates are then out of date."""
    field, scene, old = progress.field, progress.scene, progress.sources
    # To save an image's memory, the scene lends its light, which is quickly drawn again.
    filtered = np.subtract(field.signal, scene.light, out=scene.light)
    fill(filtered, field.valid, field.noise)
    correlate(filtered, matched.separable)
    clutter = measure_clutter(matched, filtered, field.noise, field.valid)

    sigmas = _PEAK_SHARE * threshold * matched.gain
    row, column = local_maxima(filtered, field.noise, sigmas * min(clutter.of_height.min(), 1))
    least = sigmas * field.noise[row, column]
    in_clutter = least * clutter.of_heights(np.column_stack([column, row]))
    least = np.minimum(in_clutter, np.maximum(least, progress.sure_height))
    is_high = filtered[row, column] > least
    candidates = Candidates(row[is_high], column[is_high], least[is_high])
    misfit = progress.learned.misfit if progress.learned else _UNKNOWN_MISFIT
    peaks = find_peaks(matched, filtered, candidates, old, progress.estimates.unlike, misfit)
    scene.start_afresh(scene.psf, scene.noise)
    scene.draw(old)
    clutter = clutter.within(scene)

    new = replace(Sources.at(*peaks), shape=progress.prior.at(peaks.position))
    new = new.take(~on_a_spike(field.signal, scene.psf.grid.detail, peaks, old))
    scene.draw(new := scene.with_radii(new, field.sigma))
    return replace(progress, sources=Sources.stacked([old, new]), clutter=clutter)


def _settled(progress: Progress, threshold: float) -> Progress:
    """Fit all, drop those that fade or run into another, and learn the stars' shapes anew."""
    scene, sources, prior = progress.scene, progress.sources, progress.prior
    clutter, nebula = progress.clutter.under(sources.position)
    sources = replace(sources, clutter=clutter, nebula=nebula)
    sources, estimates = fit(scene, sources, prior, _STEPS, progress.field.sigma)
    stays = significance(progress, sources, estimates) > _STAYING_SHARE * threshold
    stays |= sources.height > progress.sure_height
    stays &= _is_distinct(sources, stays, _CLOSEST * scene.psf.grid.detail)
    scene.draw(sources.take(~stays), -1)
    sources, estimates = sources.take(stays), estimates.take(stays)

    shape, whole = estimates.free_shape + prior.at(sources.position), sources.hole == 0
    variance = progress.clutter.correlation * estimates.shape_variance
    size = np.array(scene.signal.shape[::-1], float)
    prior = learn_shapes(sources.position[whole], shape[whole], variance[whole], size)
    estimates = replace(estimates, free_shape=shape - prior.at(sources.position))
    return replace(progress, sources=sources, estimates=estimates, prior=prior)


def _is_distinct(sources: Sources, among: Mask, closest: float) -> Mask:
    """False for the lower of two sources that are too close."""
    a, b = quick_tree(sources.position).query_pairs(closest, output_type="ndarray").T
    distinct = np.ones(len(sources), bool)
    distinct[np.where(sources.height[a] < sources.height[b], a, b)[among[a] & among[b]]] = False
    return distinct


def _with_better_psf(progress: Progress) -> Progress:
    """Learned without the neighbours and with the wings of saturated stars, if that can help."""
    sources, estimates, old = progress.sources, progress.estimates, progress.learned
    is_star = is_starlike(estimates.free_shape, estimates.shape_variance, progress.prior)
    is_star &= (estimates.significance > _TEACHER_SIGNIFICANCE) & (sources.hole == 0)
    is_star &= np.abs(sources.shape).max(axis=1, initial=0) < STARLIKE
    if old is None or not is_star.any():
        return progress
    merit = estimates.significance * (1 - estimates.overlap) ** 4
    whole = best_rows(merit, is_star)[:MOST_TEACHERS]
    rows = np.append(whole, best_rows(merit, sources.hole > 0)[:_MOST_SATURATED_TEACHERS])
    correlation, is_crowded = (
        progress.clutter.correlation,
        estimates.overlap[rows].mean() > _CROWDED,
    )
    if not (sources.hole.any() or is_crowded or correlation > _RESAMPLED):
        return progress
    new = relearn_psf(progress.scene, sources.take(rows), old, correlation)
    if new.misfit > max(2 * old.misfit, _UNKNOWN_MISFIT):
        return progress

    height = sources.height * np.median(new.heights[: whole.size] / sources.height[whole])
    height[rows] = new.heights
    absorbed = np.median(sources.shape[whole], axis=0)
    scene = progress.scene
    scene.start_afresh(new.psf, new.noise)
    sources = replace(sources, height=height, shape=sources.shape - absorbed)
    scene.draw(sources := scene.with_radii(sources, progress.field.sigma))
    prior = progress.prior.less(absorbed)
    return _settled(replace(progress, learned=new, sources=sources, prior=prior), 0.0)


def best_rows(merit: Array, among: Mask) -> Index:
    rows = np.flatnonzero(among)
    return rows[np.argsort(-merit[rows])]
