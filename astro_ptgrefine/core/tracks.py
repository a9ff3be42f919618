"""The track of a star: its position, proper motion and parallax.

Seen ``t`` years on by an observer at ``b`` au from the barycentre, a star lies at

    offset = position + t * motion - parallax * (b . east, b . north).

That is linear in the five parameters: east, north, motion east, motion north and parallax. What it
leaves out, the change of perspective, is 1.3 mas a year squared for Barnard's star and far less
for nearly all others.
"""

import numpy as np

from .arrays import Index
from .segments import pieces, total
from .sphere import ARCSEC, Array, dot
from .threads import side_by_side

MAS = ARCSEC / 1000
FASTEST_MOTION = 1000 * MAS  # a year; only some hundreds of stars are faster
N_PARAMETERS, MOTION, PARALLAX = 5, slice(2, 4), 4


def parallax_factors(observer: Array, east: Array, north: Array) -> Array:
    """(n, 2): how far a parallax of 1 moves each star. All three arguments are (n, 3)."""
    return -np.column_stack([dot(observer, east), dot(observer, north)])


def track_design(years: Array, factors: Array) -> Array:
    """(n, 2, 5): the derivatives of offsets by the parameters, at (n,) dates and (n, 2) factors."""
    design = np.zeros((years.size, 2, N_PARAMETERS))
    design[:, 0, 0] = design[:, 1, 1] = 1
    design[:, 0, 2] = design[:, 1, 3] = years
    design[:, :, PARALLAX] = factors
    return design


def as_matrices(ellipse: Array) -> Array:
    """(n, 3) rows of xx, yy and xy as (n, 2, 2) matrices."""
    return ellipse[:, [0, 2, 2, 1]].reshape(-1, 2, 2)


def track_equations(
    star: Index, design: Array, weighted: Array, offset: Array, n_stars: int
) -> tuple[Array, Array]:
    """The normal equations of each star: ``sum B.T W B`` and ``sum B.T W x`` over its rows.

    Parameters
    ----------
    star : (rows,) ndarray
    design, weighted : (rows, 2, 5) ndarray
        ``B`` and ``W B``.
    offset : (rows, 2) ndarray
        ``x``.

    Returns
    -------
    normal : (stars, 5, 5) ndarray
    rhs : (stars, 5) ndarray
    """
    upper = np.triu_indices(N_PARAMETERS)

    def sums_of(part: slice) -> tuple[int, Array]:
        """For the stars from the first that these rows have."""
        b, wb = (np.ascontiguousarray(m[part].transpose(2, 1, 0)) for m in (design, weighted))
        pairs = [
            *((b[i], wb[j]) for i, j in zip(*upper, strict=True)),
            *((w, offset[part].T) for w in wb),
        ]
        label = star[part] - (first := star[part].min())
        return first, np.array([total(label, u[0] * v[0] + u[1] * v[1]) for u, v in pairs])

    sums = np.zeros((upper[0].size + N_PARAMETERS, n_stars))
    for first, some in side_by_side(sums_of, pieces(star.size)):
        sums[:, first : first + some.shape[1]] += some
    normal = np.empty((n_stars, N_PARAMETERS, N_PARAMETERS))
    normal[:, *upper] = normal[:, *upper[::-1]] = sums[:-N_PARAMETERS].T
    return normal, sums[-N_PARAMETERS:].T


def times(matrices: Array, vectors: Array) -> Array:
    """(n, i): the products of (n, i, j) matrices and (n, j) vectors."""
    return np.einsum("nij,nj->ni", matrices, vectors)
