"""The start of an extraction: the sky, the cosmic rays, and a PSF from the plainest stars."""

from typing import NamedTuple

import numpy as np
from astropy.stats import gaussian_fwhm_to_sigma

from ..core.sphere import Array
from .blemishes import mask_cosmic_rays, mask_doubtful, sharpest_star
from .islands import DEFAULT_FWHM, Islands, find_stars
from .learning import MOST_TEACHERS, Learned, learn_psf
from .moffat import USUAL_WINGS, Smooth
from .psf import COARSEST_DETAIL, FWHM_SIGMA, Grid
from .scene import LightNoise, Scene, Sources
from .sky import Field, Load, box_for, subtract_sky

# The PSF reaches this many widths beyond a star's island, or where that is too costly, this many.
_WIDE_MARGIN, _NARROW_MARGIN = 3.2, 1.5
_RADIUS_RANGE = 8, 40  # pixels
_HOLE_RADII = 3  # that it must reach, for a saturated star to have wings to fit
_HOLLOW = 0.7  # the most thickness of a ring, over its width
_PIXEL_FWHM = 0.7  # what a pixel's area adds in quadrature
_FIRST_ROUGHNESS = 0.02
_NO_PSF = 0.5  # the misfit at which the teachers were not alike, and so no stars


class FirstLook(NamedTuple):
    field: Field  # without its cosmic rays
    stars: Islands


def first_look(load: Load, fwhm: float | None) -> FirstLook | None:
    """None if the image is blank."""
    if (look := _look(load, fwhm, fwhm or 0)) is None:
        return None
    if len(look.stars):
        width = float(np.median(look.stars.size)) / gaussian_fwhm_to_sigma
        if box_for(shape := look.field.valid.shape, width) > box_for(shape, fwhm or 0):
            del look  # two fields at once would double the memory
            if (look := _look(load, fwhm, width)) is None:
                return None
    field, stars = look
    if not len(stars):
        return without_stars(look, fwhm)
    sharpest = sharpest_star(np.median(stars.sigmas[:, 0]), np.percentile(stars.sharpness, 15))
    mask_cosmic_rays(field, sharpest)
    return look


def _look(load: Load, fwhm: float | None, width: float) -> FirstLook | None:
    """With a sky that is too smooth to hold stars of this width."""
    if (found := subtract_sky(load, width)) is None:
        return None
    field, doubtful = found
    if doubtful is not None:
        mask_doubtful(field, doubtful)
    del found, doubtful
    return FirstLook(field, find_stars(field, fwhm))


def without_stars(look: FirstLook, fwhm: float | None) -> FirstLook:
    """For a frame that shows no stars, or none that are alike. Its field is changed."""
    mask_cosmic_rays(look.field, sharpest_star((fwhm or DEFAULT_FWHM) * gaussian_fwhm_to_sigma, 1))
    return FirstLook(look.field, look.stars.take(np.zeros(0, np.intp)))


def first_scene(
    look: FirstLook, hole: Array, per_light: float, *, fixed_gain: bool, fwhm: float | None
) -> tuple[Scene, Learned | None]:
    """An empty scene, with the PSF that the stars teach, or else a smooth one of the usual width.

    ``hole`` has the radii of the saturated stars' cores, and ``per_light`` is one over the gain.
    """
    field, stars = look
    images = field.signal, field.noise, field.valid
    noise = LightNoise(per_light, _FIRST_ROUGHNESS)
    if len(stars):
        best = stars.take(np.arange((len(stars) + 1) // 2))
        smooth = Smooth(np.median(best.shape, axis=0), USUAL_WINGS)
        detail, across = np.median(best.thickness), np.median(best.sigmas[:, 0]) * FWHM_SIGMA
        # The wings of a ring are more like those of the seeing than its thickness suggests.
        wings = (
            np.sqrt(detail * min(detail, COARSEST_DETAIL)) if detail < _HOLLOW * across else detail
        )
        grid = _grid(float(detail), float(wings), float(np.median(best.extent)), hole)
        scene = Scene(*images, smooth.psf(grid), noise, field.is_bayer)
        teachers = Sources.at(stars.position[:MOST_TEACHERS], stars.height[:MOST_TEACHERS])
        scene.draw(teachers := scene.with_radii(teachers, field.sigma))
        learned = learn_psf(scene, teachers, smooth, fixed_gain=fixed_gain)
        if learned.misfit < _NO_PSF:
            scene.start_afresh(learned.psf, learned.noise)
            return scene, learned
        del scene
    width = fwhm or DEFAULT_FWHM
    smooth = Smooth(np.array([np.log(width / 2), 0, 0]), USUAL_WINGS)
    sampled = float(np.hypot(width, _PIXEL_FWHM))
    psf = smooth.psf(_grid(sampled, sampled, sampled, hole))
    return Scene(*images, psf, noise, field.is_bayer), None


def _grid(detail: float, wings: float, extent: float, hole: Array) -> Grid:
    least, most = _RADIUS_RANGE
    for_holes = _HOLE_RADII * float(hole.max(initial=0)) + 2
    radius = min(max(extent + _WIDE_MARGIN * wings, least, for_holes), most)
    return Grid(int(np.ceil(max(radius, extent + _NARROW_MARGIN * wings))), detail)
