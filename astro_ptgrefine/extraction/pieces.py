"""Sources that are only a part of a star, where the PSF changes too much across the frame.

The tail of a comatic star or the end of a trail may be fitted as a second source. It is known by
the stars nearby, which have more light than the PSF at the same offset.
A true companion has no such fellows.
"""

import numpy as np
from scipy import ndimage

from ..core.arrays import Index
from ..core.pairs import quick_tree
from ..core.sphere import Array
from .psf import PSF
from .scene import Sources
from .sky import Field

_REACH = 6  # in details, from a star to its pieces
_NEIGHBOURS, _WITNESSES = 4, 5
_WITNESS_CONTRAST = 20  # sigma, at its middle
_USUAL_SHARE = (
    0.2  # of the neighbours of bright stars; in a crowd, a few look like pieces by chance
)
_SHARE, _LEAST_SIGMAS = 0.3, 2  # of a piece's relative light, that the median witness must have


def owners(field: Field, sources: Sources, psf: PSF) -> Index:
    """For each source, the higher one that it is a piece of; or -1."""
    position, height, owner = sources.position, sources.height, np.full(len(sources), -1)

    def light(rows: Index, step: Array | float) -> Array:
        place = np.moveaxis(position[rows] + step, -1, 0)[::-1]
        return ndimage.map_coordinates(field.signal, place, float, order=1) - sources.sky[rows, 0]

    middle = light(np.arange(len(sources)), 0.0)
    bright = np.flatnonzero(middle > _WITNESS_CONTRAST * field.sigma)
    if bright.size < _WITNESSES + 2:
        return owner
    distance, near = quick_tree(position).query(position, _NEIGHBOURS)
    is_higher = (height[near] > height[:, None]) & (distance < _REACH * psf.grid.detail)
    piece = np.flatnonzero(is_higher.any(axis=1))
    star = near[piece, is_higher[piece].argmax(axis=1)]

    witness = bright[quick_tree(position[bright]).query(position[star], _WITNESSES + 2)[1]]
    is_party = (witness == star[:, None]) | (witness == piece[:, None])
    witness = np.take_along_axis(witness, np.argsort(is_party, kind="stable")[:, :_WITNESSES], 1)
    step = position[piece] - position[star]
    usual = psf.at(*step.T.astype(np.float32))[0] / psf.values.max()
    seen = light(witness, step[:, None]) - usual[:, None] * middle[witness]
    excess = np.maximum(
        middle[piece] / middle[star].clip(field.sigma) - usual, height[piece] / height[star] / 2
    )
    is_piece = np.median(seen / middle[witness], axis=1) > _SHARE * excess
    is_piece &= np.median(seen, axis=1) > _LEAST_SIGMAS * field.sigma
    is_piece &= light(star, step / 2) > _SHARE * middle[piece]  # or it is the next star of a grid
    if is_piece.sum() > _USUAL_SHARE * np.isin(star, bright).sum():
        owner[piece[is_piece]] = star[is_piece]
    return owner
