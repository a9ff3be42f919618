"""What the user should be told about an exposure: doubled or trailed stars, and a greedy mask."""

import numpy as np
from astropy.stats import mad_std

from ..core.segments import total
from ..io.images import Pixels
from .doubles import find_jump, lobes_apart, second_images
from .measure import Found, Listed

_TRAILED = 1.8  # an elongation; real frames that were guided well reach 1.4
_FEWEST_STARS = 5  # to judge a frame by
_SAME_PLACE, _LEAST_TOLERANCE = 0.25, 0.3  # of the stars' width, and in pixels
_DOUBLED = "its stars are doubled, {:.1f} pixels apart, and {} are used"
_BRIGHT = 4  # sigma, in each pixel of a square of four
_SAMPLE = 20_000  # pixels


def one_for_each_star(found: Found) -> tuple[Listed, list[str]]:
    """The sources without second images and pieces, and remarks on the stars."""
    sources, (major, minor) = found.sources, found.widths
    tolerance = max(_SAME_PLACE * minor, _LEAST_TOLERANCE)
    if jump := find_jump(sources.position, sources.flux, tolerance):
        reach = np.hypot(tolerance, 4 * sources.error.max(axis=1))
        is_second = second_images(sources.position, sources.flux, *jump, reach)
        return sources.take(~is_second), [
            _DOUBLED.format(np.hypot(*jump[0]), "the brighter images")
        ]
    sources = _without_pieces(sources)
    if found.psf is None or not found.are_mostly_stars or len(sources) < _FEWEST_STARS:
        return sources, []
    if apart := lobes_apart(found.psf):
        return sources, [_DOUBLED.format(apart, "their centres")]
    if major > _TRAILED * minor:
        return sources, [f"its stars are trailed, to an elongation of {major / minor:.1f}"]
    return sources, []


def _without_pieces(sources: Listed) -> Listed:
    """A star's error grows by the move that its pieces would give its centre of light."""
    piece = np.flatnonzero(sources.owner >= 0)
    star, flux = sources.owner[piece], sources.flux
    step = sources.position[piece] - sources.position[star]
    move2 = (step**2).sum(axis=1) * (flux[piece] / (flux[piece] + flux[star])) ** 2
    return sources.widened(total(star, move2, len(sources))).take(sources.owner < 0)


def masks_most_light(pixels: Pixels) -> bool:
    """Whether most of the bright patches are masked: a quick test of whether most stars may be."""
    data, mask = pixels.data, pixels.mask
    if mask is None:
        return False
    step = max(1, int(np.sqrt(data.size / _SAMPLE)))
    sample = data[::step, ::step][np.isfinite(data[::step, ::step])]
    if not sample.size:
        return False
    bright = data > np.median(sample) + _BRIGHT * mad_std(sample)
    patches = bright[1:, 1:] & bright[1:, :-1] & bright[:-1, 1:] & bright[:-1, :-1]
    return bool(2 * np.count_nonzero(patches & mask[1:, 1:]) > np.count_nonzero(patches))


def mask_remark(n_found: int, n_unmasked: int, *, is_users: bool) -> str | None:
    if n_unmasked < max(2 * n_found + 1, _FEWEST_STARS):
        return None
    remedy = (
        "check that mask is true at the pixels to leave out"
        if is_users
        else "check its flags, or give it without them"
    )
    return f"the mask removes {n_unmasked - n_found} of its {n_unmasked} sources: {remedy}"
