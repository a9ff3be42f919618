"""Learning a frame's PSF from its best stars.

The PSF and the stars are fitted in turn: first a Moffat profile, and then a spline on top of it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.sphere import Array
from .moffat import Smooth, smooth_step
from .psf import PSF, WELL_SAMPLED
from .scene import LightNoise, Scene, Sources
from .spline import fit_spline
from .starlight import fit_light_noise
from .teachers import FEWEST_FOR_SPLINE, cut_out, redraw, refit, sky_clutter, stamps_of

MOST_TEACHERS = 50

_SMOOTH_MISFIT = 0.04  # how far a Moffat profile is trusted before the spline is fitted
_ROUGH_DOUBT = 2.0  # a neighbour may have this many times the light of its first model
_POOR_FIT = 0.25  # the misfit past which it would only lead the stars astray
_SMOOTH_ROUNDS, _SPLINE_ROUNDS = 4, 6
_SETTLED = 0.004  # a change of the PSF, over its peak
_PHASE_PER_MISFIT = 0.12  # pixels, at a FWHM of 1: from simulated diffraction-limited stars


class Learned(NamedTuple):
    base: PSF  # what the spline is added to: the smooth model, or nothing if that does not suit
    psf: PSF
    noise: LightNoise
    misfit: float  # the rms residual of a bright star, beyond that of photons, over its rms light
    heights: Array  # of the stars, under that PSF
    fixed_gain: bool  # the user gave the gain


def learn_psf(scene: Scene, stars: Sources, smooth: Smooth, *, fixed_gain: bool) -> Learned:
    """From roughly placed ``stars``, the best first. The ``scene`` has them as ``smooth``."""
    grid, (small, rough) = scene.psf.grid, cut_out(scene, stars, _ROUGH_DOUBT)
    small.noise = scene.noise._replace(misfit=_SMOOTH_MISFIT)
    stars, trial = refit(small, scene.psf, rough, hold=True), smooth
    for number in range(_SMOOTH_ROUNDS):
        trial, change, misfit = smooth_step(small, stars, trial)
        stars = refit(small, trial.psf(grid), stars, hold=misfit > _POOR_FIT)
        stars = replace(stars, clutter=sky_clutter(small, stars))
        if change < 5 * _SETTLED or (number and misfit > 2 * _POOR_FIT):
            break
    small.noise = scene.noise
    if misfit <= _POOR_FIT:
        return _learn_spline(small, stars, small.psf, fixed_gain, 1.0)
    redraw(small, PSF(grid, np.zeros_like(grid.distance)), rough)
    return _learn_spline(small, rough, small.psf, fixed_gain, 1.0)


def relearn_psf(scene: Scene, stars: Sources, old: Learned, correlation: float) -> Learned:
    """From stars that were fitted with their neighbours. ``correlation`` is that of `Clutter`."""
    small, stars = cut_out(scene, stars)
    stars = refit(small, scene.psf, stars)
    stars = replace(stars, clutter=sky_clutter(small, stars))
    return _learn_spline(small, stars, old.base, old.fixed_gain, correlation)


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
    scene: Scene, stars: Sources, base: PSF, fixed_gain: bool, correlation: float
) -> Learned:
    has_spline = len(stars) >= FEWEST_FOR_SPLINE or not base.values.any()
    is_rough = scene.psf is base  # its even residual would leak into the odd part
    for number in range(_SPLINE_ROUNDS):
        before = scene.psf.values
        if has_spline:
            stamps = stamps_of(scene, stars, base)
            correction = fit_spline(
                base.grid,
                base.values,
                stamps,
                may_be_odd=number > 0 or not (is_rough and before.any()),
            )
            stars = refit(scene, PSF(base.grid, base.values + correction), stars, not before.any())
        scene.noise, misfit = fit_light_noise(scene, stars, fixed_gain, correlation)
        if np.abs(scene.psf.values - before).max() < _SETTLED and (number or not is_rough):
            break
    misfit = misfit if scene.psf.values.max() > 0 else np.inf
    return Learned(base, scene.psf, scene.noise, misfit, stars.height, fixed_gain)
