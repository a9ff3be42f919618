"""The final positions and their errors.

The fit's covariance has the pixels' noise. To that is added what the fit itself cannot know: the
errors of the neighbours, and whatever makes a source lopsided or look like a pair.
"""

from dataclasses import dataclass, replace

import numpy as np
from astropy.stats import mad_std
from scipy.special import expit

from ..core.arrays import Rows
from ..core.sphere import Array
from .blemishes import WIDEST_COSMIC_RAY
from .fitting import (
    HEIGHT,
    POSITION,
    Equations,
    Estimates,
    linearise,
    solve,
    stepped,
)
from .psf import FWHM_SIGMA, WELL_SAMPLED
from .scene import Scene, Sources, batches
from .shapes import ShapePrior

_N_SKEWS = 4
_FULL_PAIR = (
    0.35  # a smaller gain, over a star's variance, is likelier from a faint and far companion
)
_NEGLIGIBLE = 0.02  # of a star's peak, on a bad pixel
_FEWEST_STARS = 5
_CHANCE_STEP = 10  # the chi-square of a mean step that chance gives once in 150
_LOPSIDED_CHI2 = 14  # which 1 in 140 symmetric sources reaches
# A pair with a share q of its light at a distance d has its centre q d from the brighter star, and
# gains the variance q (1 - q) d**2 along that line. This is their ratio for a usual q.
_PAIR_OFFSET = 0.4
_ELONGATED_CHI2 = 4
_FLATTEST_GALAXY = 3  # ratio of axes


@dataclass(frozen=True)
class Measurements(Rows):
    position: Array  # (n, 2): x and y
    position_error: Array
    height_error: Array
    correlation: Array  # of the errors in x and y
    to_centroid: Array  # (n, 2): the step to where the PSF's guide fits best


def measure(
    scene: Scene, sources: Sources, prior: ShapePrior, correlation: float
) -> tuple[Measurements, Estimates]:
    """``correlation`` is the factor by which resampling raises the variance of a sum of pixels."""
    rows, parts, fits, whole = [], [], [], []
    # Two stars within a FWHM of each other are taken for one.
    chance_pairs = len(sources) * np.pi * np.prod(scene.psf.widths) / scene.signal.size
    pair_share = min(chance_pairs / expit(prior.log_odds), 1) ** 2
    for batch in batches(sources):
        some = sources.take(batch)
        equations = linearise(scene, some)
        step, covariance, estimates = solve(scene, some, prior, equations)
        position = stepped(scene, some, step, estimates.overlap).position
        factor = correlation * _lopsidedness(scene, some, prior, equations, correlation)
        variance = factor[:, None] * estimates.variance[:, 1:]
        shared = variance[:, 0] * covariance[:, 1, 2] / np.abs(covariance[:, 1, 1])
        variance += ((position - some.position) / 2) ** 2 * (estimates.change > 10)[:, None]
        variance += _when_cut(scene, some, estimates, equations)[:, None]
        variance += _from_neighbours(equations, some, estimates)
        variance += _from_shape(scene, estimates, prior, correlation, pair_share)[:, None]
        height_error = np.sqrt(correlation * estimates.variance[:, HEIGHT])
        parts.append(
            Measurements(
                position,
                np.sqrt(variance),
                height_error,
                shared / np.sqrt(variance.prod(axis=1)),
                _to_centroid(scene, equations, some),
            )
        )
        rows.append(batch)
        lost = equations.columns[:, HEIGHT] * (equations.sky_variance == np.inf)
        whole.append(lost.max(axis=1) < _NEGLIGIBLE)
        fits.append(estimates)
    order = np.argsort(np.concatenate(rows))
    found, estimates = Measurements.stacked(parts).take(order), Estimates.stacked(fits).take(order)
    is_star = (
        (estimates.unlike < 0.5)
        & (sources.hole == 0)
        & (sources.nebula == 0)
        & np.concatenate(whole)[order]
    )
    shift = _common_step(
        found.to_centroid[is_star],
        found.position_error[is_star],
        scene.psf.is_lopsided and scene.psf.widths[1] < WELL_SAMPLED,
    )
    return replace(found, position=found.position + shift), estimates


def _to_centroid(scene: Scene, equations: Equations, sources: Sources) -> Array:
    """(n, 2): its light times the guide's slopes, over what a move of one pixel gives."""
    guide, x, y = scene.psf.guide, equations.discs.x, equations.discs.y
    # The table's own slopes are those of the nearest node, which would move the guide.
    h = np.float32(1 / guide.grid.oversampling)
    slopes = [
        guide.at(x + dx, y + dy)[0] - guide.at(x - dx, y - dy)[0] for dx, dy in [(h, 0), (0, h)]
    ]
    moments = np.stack(slopes, axis=1) * (equations.sky_variance < np.inf)[:, None]
    response = (
        moments @ equations.columns[:, POSITION].swapaxes(1, 2) * sources.height[:, None, None]
    )
    light = (equations.own + equations.residual)[..., None]
    return (np.linalg.pinv(response) @ moments @ light)[..., 0]


def _common_step(step: Array, error: Array, is_expected: bool) -> Array:
    """The mean of (n, 2) steps, which must be more than chance unless it ``is_expected``.

    The fit weighs a bright star's wings more than the guide does. Whatever the PSF has missed of
    their lopsidedness, or of coarse pixels, this step keeps the centre where the convention has it.
    """
    if len(step) < _FEWEST_STARS:
        return np.zeros(2)
    best = np.argsort(error[:, 0])[: max(len(step) // 4, _FEWEST_STARS)]
    # The guide has an error of its own, from the pixel phase.
    own2 = (mad_std(step[best], axis=0) ** 2 - np.median(error[best], axis=0) ** 2).clip(0)
    error = np.sqrt(error**2 + own2)
    step, weight = np.clip(step, -4 * error, 4 * error), error**-2.0 / (error**-2.0).sum(axis=0)
    mean = (weight * step).sum(axis=0)
    variance = np.sum((weight * (step - mean)) ** 2) / 2
    by_chance = 0 if is_expected else _CHANCE_STEP * variance / (mean @ mean + 1e-30)
    return mean * max(1 - by_chance**2, 0)


def _lopsidedness(
    scene: Scene, sources: Sources, prior: ShapePrior, equations: Equations, correlation: float
) -> Array:
    """The factor on the variance, for sources whose third moments are not those of noise.

    Whatever skews a source has about the same power in the first moments, which give its position.
    """
    discs = equations.discs
    squares = discs.x**2, discs.y**2
    skews = np.stack([s * slope for s in squares for slope in (discs.slope_x, discs.slope_y)], 1)
    columns = np.concatenate([equations.columns, skews], axis=1)
    vague = np.outer(sources.height**2 + 1e-20, np.full(_N_SKEWS, 100.0))
    step, covariance, _ = solve(
        scene,
        sources,
        prior,
        equations._replace(
            columns=columns, extra_variance=np.hstack([equations.extra_variance, vague])
        ),
    )
    skew, spread = step[:, -_N_SKEWS:, None], covariance[:, -_N_SKEWS:, -_N_SKEWS:]
    chi2 = (skew * np.linalg.solve(spread, skew)).sum(axis=(1, 2)) / correlation
    return 1 + _ramp(chi2, _LOPSIDED_CHI2) * chi2 / _N_SKEWS


def _when_cut(scene: Scene, sources: Sources, estimates: Estimates, equations: Equations) -> Array:
    """The variance to add for a source of a shape of its own that runs off the frame.

    It may be a shorter one nearer in or a longer one further out, by as much as its stretch.
    """
    cut = (equations.columns[:, HEIGHT] * ~equations.discs.inside).max(axis=1)
    stretch = np.linalg.norm(estimates.free_shape, axis=1) * np.exp(sources.shape[:, 0])
    return estimates.unlike * (cut * stretch * scene.psf.widths[0] / 2) ** 2


def _from_neighbours(equations: Equations, sources: Sources, estimates: Estimates) -> Array:
    """(n, 2): the square of the move that an error in the neighbours' light would give."""
    slopes = equations.columns[:, POSITION]
    weighted = slopes * equations.weight[:, None]
    others = equations.light - equations.own
    pull = (weighted @ others[..., None])[..., 0] / ((weighted * slopes).sum(axis=2) + 1e-30)
    return (0.05 * pull / np.maximum(sources.height, 1e-20)[:, None]) ** 2 + estimates.variance[
        :, 1:
    ] * estimates.overlap[:, None]


def _from_shape(
    scene: Scene, estimates: Estimates, prior: ShapePrior, correlation: float, pair_share: float
) -> Array:
    """The variance to add for a source that may be a pair, or a star under a cosmic ray.

    A pair is longer than a star, but hardly wider. ``pair_share`` of those sources that are not like
    a star are taken to be pairs, and the rest to be galaxies unless they are too flat for that.
    """
    (s, e1, e2), (major, minor) = estimates.free_shape.T, scene.psf.widths
    e, noise = np.hypot(e1, e2), correlation * estimates.shape_variance + prior.scatter**2
    longer, wider = np.expm1(2 * (s + e)).clip(0), np.expm1(2 * (s - e)).clip(0)
    chi2, sigma2 = e**2 / noise[:, 1:].mean(axis=1), (scene.psf.grid.detail / FWHM_SIGMA) ** 2
    too_flat = (longer - _FLATTEST_GALAXY**2 * wider).clip(0) * _ramp(chi2, _LOPSIDED_CHI2)
    as_pair = np.maximum(
        too_flat,
        pair_share
        * (longer - wider)
        * np.minimum(longer / _FULL_PAIR, 1)
        * _ramp(chi2, _ELONGATED_CHI2),
    )

    is_narrow = _ramp((e - s).clip(0) ** 2 / noise[:, :2].sum(axis=1), _LOPSIDED_CHI2)
    as_hit = is_narrow * (minor * np.exp(s - e) < WIDEST_COSMIC_RAY) * (e - s) ** 2
    return _PAIR_OFFSET * sigma2 * as_pair + major**2 * as_hit


def _ramp(chi2: Array, start: float) -> Array:
    """From 0 at ``start`` to 1 at twice that."""
    return np.clip(chi2 / start - 1, 0, 1)
