"""What the user should be told about an exposure: doubled or trailed stars, and a greedy mask."""

import numpy as np
from astropy.stats import mad_std

from ..core.arrays import Index
from ..core.sphere import Array
from ..io.images import Pixels
from .doubles import find_jump, lobes_apart, second_images
from .measure import Found

_TRAILED = 1.8  # an elongation; real frames that were guided well reach 1.4
_FEWEST_STARS = 5  # to judge a frame by
_SAME_PLACE = 0.25  # of the stars' width
_BRIGHT = 4  # sigma, in each pixel of a square of four
_SAMPLE = 20_000  # pixels


def one_for_each_star(found: Found) -> tuple[Array, list[str]]:
    """The columns with one source for each star, and remarks on the stars."""
    columns, (major, minor) = found.columns, found.widths
    position, flux, tolerance = columns[:2].T, columns[4], max(_SAME_PLACE * minor, 0.3)
    if jump := find_jump(position, flux, tolerance):
        reach = np.hypot(tolerance, 4 * columns[2:4].max(axis=0))
        remark = f"its stars are doubled, {np.hypot(*jump[0]):.1f} pixels apart; the brighter images are used"
        return columns[:, ~second_images(position, flux, *jump, reach)], [remark]
    columns = _without_pieces(columns, found.owner)
    if found.psf is None or not found.are_mostly_stars or flux.size < _FEWEST_STARS:
        return columns, []
    if apart := lobes_apart(found.psf):
        return columns, [
            f"its stars are doubled, {apart:.1f} pixels apart; their centroids are used"
        ]
    if major > _TRAILED * minor:
        return columns, [f"its stars are trailed, {major:.1f} by {minor:.1f} pixels"]
    return columns, []


def _without_pieces(columns: Array, owner: Index) -> Array:
    """A star's error grows by the move that its pieces would give its centre of light."""
    piece, columns = np.flatnonzero(owner >= 0), columns.copy()
    star, flux = owner[piece], columns[4]
    move = (columns[:2, piece] - columns[:2, star]) * flux[piece] / (flux[piece] + flux[star])
    more = np.bincount(star, (move**2).sum(axis=0), owner.size)
    columns[6] *= np.sqrt(np.prod(columns[2:4] ** 2 / (columns[2:4] ** 2 + more), axis=0))
    columns[2:4] = np.sqrt(columns[2:4] ** 2 + more)
    return columns[:, owner < 0]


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
    return 2 * np.count_nonzero(patches & mask[1:, 1:]) > np.count_nonzero(patches)


def mask_remark(n_found: int, n_unmasked: int, *, is_users: bool) -> str | None:
    if n_unmasked < max(2 * n_found + 1, _FEWEST_STARS):
        return None
    remedy = (
        "check that mask is true at the pixels to leave out"
        if is_users
        else "check its flags, or give it without them"
    )
    return f"the mask removes {n_unmasked - n_found} of its {n_unmasked} sources: {remedy}"
