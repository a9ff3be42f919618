"""The steps from pixels to sources: learn the PSF, detect and fit, and keep what is believable."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from ..core.arrays import Index, Rows
from ..core.sphere import Array
from .blemishes import lack_flanks
from .errors import measure
from .holes import find_holes, stars_in_holes
from .learning import phase_error
from .passes import Progress, best_rows, find_sources, significance
from .pieces import owners
from .psf import PSF
from .sky import Load
from .start import first_look, first_scene, without_stars

_USUAL_SKY = 100  # electrons, for a first guess at the gain
_COMPACT = 2.5  # a FWHM in pixels: a larger source is no cosmic ray
_SURE_SHAPE = 0.02  # no cosmic ray has the stars' shape to within this, with an error under it
_VAGUEST = 0.7  # an error, over the source's FWHM, at which its position is of no use


@dataclass(frozen=True)
class Listed(Rows):
    """Sources as they are reported, the brightest first."""

    position: Array  # (n, 2): x and y
    error: Array  # (n, 2)
    correlation: Array  # of those two
    flux: Array
    flux_error: Array
    owner: Index  # the row that each is only a piece of, or -1

    @classmethod
    def empty(cls) -> Self:
        pairs, none = np.zeros((0, 2)), np.zeros(0)
        return cls(pairs, pairs, none, none, none, np.zeros(0, np.intp))

    def widened(self, variance: Array | float) -> Self:
        """With this much more variance along each axis."""
        error = np.sqrt(self.error**2 + np.reshape(variance, (-1, 1)))
        correlation = self.correlation * np.prod(self.error / error, axis=1)
        return replace(self, error=error, correlation=correlation)


class Found(NamedTuple):
    sources: Listed
    widths: tuple[float, float]  # the stars' FWHM along their major and minor axes
    psf: PSF | None = None  # if it was learned from the frame
    are_mostly_stars: bool = False  # most of the bright sources have its shape
    phase_error: float = 0.0


def measure_sources(
    load: Load, *, gain: float | None, fwhm: float | None, threshold: float
) -> Found:
    """``gain`` is believed, while that of the header is only a first guess."""
    if (look := first_look(load, fwhm)) is None:
        return Found(Listed.empty(), (fwhm or np.nan, fwhm or np.nan))
    field, (middle, radius) = look.field, find_holes(look.field)
    per_light = field.count or field.sigma / np.sqrt(_USUAL_SKY)
    if known := gain or field.gain:
        per_light = 1 / (known * field.unit)
    if field.has_errors:  # it should have the photons' noise already
        per_light, gain = 0.0, None
    start = partial(first_scene, hole=radius, per_light=per_light, fixed_gain=bool(gain), fwhm=fwhm)
    scene, learned = start(look)
    if learned is None and len(look.stars):
        del scene
        scene, learned = start(without_stars(look, fwhm))
    saturated = stars_in_holes(field, scene.psf, middle, radius)
    progress = find_sources(field, scene, learned, saturated, threshold)

    sources = _believable(progress, threshold) if len(progress.sources) else Listed.empty()
    psf = progress.scene.psf
    if progress.learned is None or not len(sources):
        return Found(sources, psf.widths)
    return Found(
        sources, psf.widths, psf, progress.prior.log_odds < 0, phase_error(progress.learned)
    )


def _believable(progress: Progress, threshold: float) -> Listed:
    field, sources, psf = progress.field, progress.sources, progress.scene.psf
    found, estimates = measure(
        progress.scene, sources, progress.prior, progress.clutter.correlation
    )
    (major, minor), size = psf.widths, np.exp(sources.shape[:, 0])
    is_hit = np.sqrt(major * minor) * np.exp(estimates.free_shape[:, 0]) < _COMPACT
    # The flanks of a star that has lost a few pixels of its core look too faint for its wings.
    doubt2 = np.maximum(estimates.shape_variance, estimates.free_shape**2).max(axis=1)
    is_hit &= (sources.hole == 0) & (doubt2 > _SURE_SHAPE**2)
    is_hit[is_hit] = lack_flanks(field, found.position[is_hit], sources.sky[is_hit, 0], minor)
    keep = ~is_hit & (significance(progress, sources, estimates) >= threshold)
    half = np.array(field.valid.shape[::-1]) / 2
    keep &= (np.abs(found.position + 0.5 - half) < half).all(axis=1)
    keep &= found.error.max(axis=1) < _VAGUEST * np.sqrt(major * minor) * np.maximum(size, 1)

    per_height = field.unit * psf.area * size**2
    rows = best_rows(sources.height * per_height, keep)
    found, sources, per_height = found.take(rows), sources.take(rows), per_height[rows]
    fluxes = sources.height * per_height, found.height_error * per_height
    return Listed(
        found.position, found.error, found.correlation, *fluxes, owners(field, sources, psf)
    )
