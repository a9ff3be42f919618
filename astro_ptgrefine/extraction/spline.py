"""What the smooth model of a PSF misses, as a cubic B-spline fitted to the stars' residuals.

Each coefficient has a normal prior whose variance is the excess power of the residuals near its
knot. So the spline follows rings, trails and spikes, and is zero where the model is good enough.

The even part, which is symmetric through the centre, is always fitted. It cannot move a star. The
odd part is added only if the stars agree on it, and is shifted so that the centre of a lopsided
star is where the symmetric part of its image fits best. A crescent has no such place near its
middle, and then the centre is that of its light.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.linalg.lapack import dtbtrs

from ..core.arrays import Index
from ..core.sphere import Array
from .psf import COARSEST_DETAIL, FAR_OFF_CENTRE, PSF, Grid

_KNOTS_PER_DETAIL, _CLOSEST_KNOTS, _MOST_KNOTS = 3.0, 0.5, 42  # the last from the centre outwards
_POWER_SMOOTHING = 1.5  # knots: about five independent values
_CHANCE_POWER = 2.5  # times that of noise, which five values seldom reach
# Each star's height may change by this share at once, and its position by this many pixels. The
# scale of the PSF would otherwise be free.
_OWN_PRIOR = 0.03
_ROUNDING = 1e-5  # more than that of single precision
_LIT = 0.02  # of the peak: the area that a centre of light is taken over
_SHARPENING = 4  # the variance of a coefficient over that of the smoothed residual that it gives
# The odd residuals of the best stars must correlate by this many sigma. Each has about this many
# independent values.
_ODD_SIGMAS, _ODD_VALUES, _ODD_WITNESSES = 3.5, 20, 12


class Stamps(NamedTuple):
    """Arrays are (stars, side, side) unless noted, over each star's height; the best come first."""

    offsets: Array  # (stars, 2, side): of the columns and the rows, from the star
    even_residual: Array  # from the present PSF, with the even part of its spline put back
    odd_residual: Array  # and with the odd part put back instead
    weight: Array
    slopes: Array  # (stars, unknowns, side, side): of the model, by each star's own unknowns


def fit_spline(grid: Grid, base: Array, stamps: Stamps, *, may_be_odd: bool) -> Array:
    """The (nodes, nodes) correction to the smooth model ``base``.

    Each star's own unknowns are eliminated from the even part. To fit the stars and the spline only
    in turn would hardly converge where a change of the PSF can mimic a pixel-phase error.
    """
    offsets, residual, odd_residual, weight, slopes = stamps
    spacing = max(
        min(grid.detail, COARSEST_DETAIL) / _KNOTS_PER_DETAIL,
        _CLOSEST_KNOTS,
        grid.radius / _MOST_KNOTS,
    )
    half = int(grid.radius / spacing)
    along_x, along_y = (_basis(offsets[:, k] / spacing, half) for k in (0, 1))

    def at_knots(stamps: Array, power: int = 1) -> Array:
        return along_y.swapaxes(1, 2) ** power @ stamps @ along_x**power

    cover, own = (_even(at_knots(weight, power).sum(axis=0)) + 1e-30 for power in (1, 2))
    normal_band = cache(lambda: _normal_band(along_x, along_y, weight))

    def factor_for(pull: Array) -> tuple[Index, Array] | None:
        """The knots that these residuals call for, and the factor of their normal matrix."""
        power = ndimage.gaussian_filter(pull**2 / own, _POWER_SMOOTHING)
        if not (free := np.flatnonzero(power > _CHANCE_POWER)).size:
            return None
        variance = _SHARPENING * (power - _CHANCE_POWER) * own / cover**2
        matrix = _part_of_band(normal_band(), free)
        matrix[0] += 1 / variance.take(free).clip(1e-16, 1)
        return free, cholesky_banded(matrix, lower=True, check_finite=False)

    even, odd = np.zeros((2, *own.shape))
    pulls = at_knots(weight * odd_residual)
    pull = _odd(pulls.sum(axis=0))
    if (
        may_be_odd
        and _agree_on_odd_part(pulls[:_ODD_WITNESSES] / np.sqrt(own))
        and (found := factor_for(pull))
    ):
        free, factor = found
        odd.ravel()[free] = cho_solve_banded((factor, True), pull.take(free))
    if found := factor_for(pull := _even(at_knots(weight * residual).sum(axis=0))):
        free, factor = found
        weighted = slopes * weight[:, None]
        coupling = _even(at_knots(weighted.swapaxes(0, 1))).swapaxes(0, 1).reshape(-1, pull.size)
        flat = weighted.reshape(*slopes.shape[:2], -1)
        own_matrix = flat @ slopes.reshape(flat.shape).swapaxes(1, 2) + _OWN_PRIOR**-2 * np.eye(
            slopes.shape[1]
        )
        own_rhs = flat @ residual.reshape(len(flat), -1, 1)
        even.ravel()[free] = _solve(factor, pull.take(free), coupling[:, free], own_matrix, own_rhs)

    to_nodes = _basis(grid.offsets / spacing, half)
    taper = np.clip((grid.radius - grid.distance) / (2 * spacing), 0, 1)
    even, odd = (to_nodes @ part @ to_nodes.T * taper for part in (even, odd))
    if odd.any():
        odd = _centred(PSF(grid, base + even), odd)
    return even + odd


def _centred(even: PSF, odd: Array) -> Array:
    """The odd part, less the shift that keeps the centre where it belongs."""
    grid, shifts = even.grid, np.reshape(np.gradient(even.values + odd), (2, -1)).T
    by_guide = np.reshape(np.gradient(even.guide.values), (2, -1))
    place = np.reshape(np.meshgrid(grid.offsets, grid.offsets, indexing="ij"), (2, -1))
    by_light = place * (even.values > _LIT * even.values.max()).ravel()
    for moments in (by_guide, by_light):
        shift = np.linalg.lstsq(moments @ shifts, moments @ odd.ravel())[0]
        if np.hypot(*shift) < FAR_OFF_CENTRE * grid.oversampling:
            break
    return odd - (shifts @ shift).reshape(odd.shape)


def _solve(factor: Array, rhs: Array, coupling: Array, own_matrix: Array, own_rhs: Array) -> Array:
    """The c of ``N c + U.T t = rhs`` and ``U c / 2 + A t = own_rhs``.

    N is given by its banded ``factor``, U is the (stars * unknowns, knots) ``coupling``, and A has
    the (stars, unknowns, unknowns) blocks of ``own_matrix``.
    """
    halfway = dtbtrs(factor, np.vstack([rhs, coupling]).T, uplo="L")[0]
    through, (n, k, _) = halfway.T @ halfway / 2, own_matrix.shape
    matrix = -through[1:, 1:].reshape(n, k, n, k)
    matrix[range(n), :, range(n)] += own_matrix * (1 + _ROUNDING)
    own = np.linalg.solve(matrix.reshape(n * k, -1), own_rhs.ravel() - through[1:, 0])
    return cho_solve_banded((factor, True), rhs - own @ coupling, check_finite=False)


def _part_of_band(band: Array, rows: Index) -> Array:
    """The lower band of the matrix that has only these sorted rows and columns."""
    depth = (np.searchsorted(rows, rows + len(band)) - np.arange(rows.size)).max()
    lag = np.pad(rows, (0, depth), constant_values=2 * band.size)
    lag = lag[np.arange(depth)[:, None] + np.arange(rows.size)] - rows
    return np.where(lag < len(band), band[np.minimum(lag, len(band) - 1), rows], 0)


def _even(values: Array) -> Array:
    """Twice the even part, along the last two axes."""
    return values + values[..., ::-1, ::-1]


def _odd(values: Array) -> Array:
    return values - values[..., ::-1, ::-1]


def _basis(place: Array, half: int) -> Array:
    """(..., 2 half + 1): the cubic B-splines of the knots from -half to half, at these places."""
    distance = np.abs(place[..., None] - np.arange(-half, half + 1))
    outer, inner = np.maximum(2 - distance, 0), np.maximum(1 - distance, 0)
    return (outer * outer * outer - 4 * inner * inner * inner) / 6


def _agree_on_odd_part(pulls: Array) -> bool:
    """By the median cosine between the odd parts of two stars' (stars, knots, knots) residuals."""
    odd = _odd(pulls).reshape(len(pulls), -1)
    odd /= np.linalg.norm(odd, axis=1, keepdims=True) + 1e-30
    cosine = (odd @ odd.T)[np.triu_indices(len(odd), 1)]
    return bool(
        cosine.size and np.median(cosine) * np.sqrt(cosine.size * _ODD_VALUES) > _ODD_SIGMAS
    )


def _normal_band(along_x: Array, along_y: Array, weight: Array) -> Array:
    """The lower band of ``sum B.T W B`` over the stamps and their mirror images.

    The basis is a product of one along y and one along x. So the entry for the knots (p, q) and
    (p + a, q + b) is ``sum_ij y[i, p] y[i, p + a] W[i, j] x[j, q] x[j, q + b]``.
    """
    n = along_x.shape[-1]

    def products(basis: Array) -> Array:
        padded = np.pad(basis.astype(np.float32), [(0, 0), (0, 0), (0, 3)])
        return np.concatenate([padded[..., :n] * padded[..., a : a + n] for a in range(4)], axis=-1)

    scale = weight.max() + 1e-30
    right = ((weight / scale).astype(np.float32) @ products(along_x)).reshape(-1, 4 * n)
    entries = (products(along_y).reshape(-1, 4 * n).T @ right).reshape(4, n, 4, n) * float(scale)
    band = np.zeros((3 * n + 4, n * n))
    for a in range(4):
        for b in range(-3 if a else 0, 4):
            lag, diagonal = (
                a * n + b,
                entries[a, :, abs(b)].take(np.arange(n) + min(b, 0), 1).ravel(),
            )
            kept = diagonal[: n * n - lag].astype(float)
            band[lag, : kept.size] += kept + kept[::-1]
    band[0] *= 1 + _ROUNDING
    return band
