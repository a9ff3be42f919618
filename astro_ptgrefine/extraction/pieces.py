"""Sources that are only a part of a star, where the PSF changes too much across the frame.

The tail of a comatic star or the end of a trail may be fitted as a second source. It is known by
the stars nearby, which have light at the same offset. A true companion has no such fellows.
"""

import numpy as np
from scipy import ndimage

from ..core.arrays import Index
from ..core.pairs import quick_tree
from ..core.sphere import Array
from .sky import Field

_REACH = 6  # in details, from a star to its pieces
_NEIGHBOURS, _WITNESSES = 4, 5
_WITNESS_CONTRAST = 20  # sigma, at its middle
_SHARE, _LEAST_SIGMAS = 0.3, 2  # of a piece's relative light, that the median witness must have


def owners(field: Field, position: Array, flux: Array, sky: Array, detail: float) -> Index:
    """For each of the sources, at (n, 2) positions, the one that it is a piece of; or -1."""
    owner = np.full(flux.size, -1)

    def light(rows: Index, step: Array | float) -> Array:
        place = np.moveaxis(position[rows] + step, -1, 0)[::-1]
        return ndimage.map_coordinates(field.signal, place, float, order=1) - sky[rows]

    middle = light(np.arange(flux.size), 0.0)
    bright = np.flatnonzero(middle > _WITNESS_CONTRAST * field.sigma)
    if bright.size < _WITNESSES + 2:
        return owner
    tree = quick_tree(position[bright])
    distance, near = tree.query(position, _NEIGHBOURS)
    near = bright[near]
    is_brighter = (flux[near] > flux[:, None]) & (distance < _REACH * detail)
    piece = np.flatnonzero(is_brighter.any(axis=1))
    star = near[piece, is_brighter[piece].argmax(axis=1)]

    witness = bright[tree.query(position[star], _WITNESSES + 2)[1]]
    is_party = (witness == star[:, None]) | (witness == piece[:, None])
    witness = np.take_along_axis(witness, np.argsort(is_party, kind="stable")[:, :_WITNESSES], 1)
    seen = light(witness, (position[piece] - position[star])[:, None])
    is_piece = np.median(seen / middle[witness], axis=1) > _SHARE * middle[piece] / middle[star]
    is_piece &= np.median(seen, axis=1) > _LEAST_SIGMAS * field.sigma
    owner[piece[is_piece]] = star[is_piece]
    return owner
