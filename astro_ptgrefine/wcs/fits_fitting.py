"""Fitting the linear part and the SIP distortion of a FITS WCS to points on the sky."""

import numpy as np
from astropy.wcs import WCS, Sip
from numpy.polynomial.polynomial import polyval2d
from scipy.spatial.transform import Rotation

from ..core.sphere import Array, east_north, norm, normalized, to_angles
from .base import best_rotation, monomials, pixel_grid, powers_up_to, tangent_plane, usable_points
from .fits_adapter import EXACT, FitsAdapter, set_pointing
from .fits_parts import clone, plane_rotation, set_sky_matrix, sky_matrix, standard_header
from .polynomials import TPV_TERMS
from .reading import read_wcs

_STRAINS = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]]], float)
_STRAIN_STEP = 1e-6
_SETTLED = 1e-13  # radians
_MAX_STEPS = 12
_NEAR_CRVAL = np.cos(np.radians(10))
_FAR_OFF = 1.5  # half-widths of the frame, from its centre
_MAX_SIP_ORDER = 9
_INVERSE_TOLERANCE = 1e-4  # pixels


def fit_linear(adapter: FitsAdapter, x: Array, y: Array, vectors: Array) -> WCS:
    """The pointing and the matrix: directly for plain TAN, which is most frames."""
    x, y, vectors = usable_points(x, y, vectors, 3, adapter.name)
    targets, wcs = adapter.sky.from_icrs(vectors), clone(adapter.whole)
    if adapter.why_not_sip() is None and targets[0] @ adapter.fiducial() > _NEAR_CRVAL:
        if (solve := _solver(wcs, np.column_stack([x, y]))) is None:
            raise ValueError(f"The points given for {adapter.name} lie on one line.")
        _fit_tangent_plane(wcs, adapter, solve, targets)
        return wcs
    return _fit_strain(adapter, x, y, targets)


def _fit_strain(adapter: FitsAdapter, x: Array, y: Array, targets: Array) -> WCS:
    """Gauss-Newton on a rotation and three strains, through the WCS's own projection."""
    start = adapter.to_own(x, y)
    on_sky = np.isfinite(start[:, 0])
    x, y, start, targets = x[on_sky], y[on_sky], start[on_sky], targets[on_sky]
    is_tpv = standard_header(adapter.plane)["CTYPE1"].endswith("TPV")
    strain_by = _strain_tpv if is_tpv else _strain_matrix

    def with_strain(terms: Array) -> FitsAdapter:
        wcs = clone(adapter.whole)
        strain_by(wcs, np.eye(2) + np.tensordot(terms, _STRAINS, 1))
        return FitsAdapter(wcs, adapter.name)

    slopes = [
        (with_strain(_STRAIN_STEP * unit).to_own(x, y) - start) / _STRAIN_STEP for unit in np.eye(3)
    ]
    strain, strained, rotation = np.zeros(3), adapter, best_rotation(start, targets)
    rigid_misfit = np.linalg.norm(targets @ rotation - start)
    for _ in range(_MAX_STEPS):
        found = strained.to_own(x, y)
        columns = [np.cross(axis, found) for axis in np.eye(3)] + slopes
        # A point at the limb of an all-sky projection may have left the sky.
        design = np.nan_to_num(np.reshape(columns, (6, -1)).T)
        step = np.linalg.lstsq(design, np.nan_to_num(targets @ rotation - found).ravel())[0]
        rotation = rotation @ Rotation.from_rotvec(step[:3]).as_matrix()
        strain = strain + step[3:]
        strained = with_strain(strain)
        if np.abs(design @ step).max() < _SETTLED:
            break
    misfit = np.linalg.norm(np.nan_to_num(targets @ rotation - strained.to_own(x, y)))
    if misfit > rigid_misfit + EXACT:
        raise ValueError(
            f"The WCS of {adapter.name} cannot take a change of scale. Use fit='rigid'."
        )
    return strained.rotated(rotation)


def _strain_matrix(wcs: WCS, strain: Array) -> None:
    wcs.wcs.set()
    set_sky_matrix(wcs.wcs, strain @ sky_matrix(wcs.wcs))


def _strain_tpv(wcs: WCS, strain: Array) -> None:
    """TPV acts after the CD matrix, so only its polynomials can strain the sky exactly."""
    header = standard_header(wcs)
    first, second = sorted([wcs.wcs.lng + 1, wcs.wcs.lat + 1])
    # The second polynomial has x and y swapped.
    order = [list(range(len(TPV_TERMS))), [TPV_TERMS.index((q, p, r)) for p, q, r in TPV_TERMS]]
    keys = [[f"PV{axis}_{m}" for m in ms] for axis, ms in zip((first, second), order, strict=True)]
    terms = strain @ [[header.get(key, 0.0) for key in row] for row in keys]
    for key, value in zip(np.ravel(keys).tolist(), terms.ravel(), strict=True):
        if value or key in header:
            header[key] = value
    wcs.wcs = read_wcs(header).wcs


def fit_sip(adapter: FitsAdapter, x: Array, y: Array, vectors: Array, degree: int) -> WCS:
    """CRVAL, the matrix, and SIP terms of degree 2 to ``degree`` on top of those present."""
    x, y, vectors = usable_points(x, y, vectors, len(powers_up_to(degree)), adapter.name)
    pixel = np.column_stack([x, y])
    span = np.array([pixel.min(axis=0), pixel.max(axis=0)])
    if adapter.bounds is not None:
        span = np.array(
            [np.minimum(span[0], adapter.bounds[0]), np.maximum(span[1], adapter.bounds[1])]
        )
    wcs = clone(adapter.whole)
    if np.any(np.abs(wcs.wcs.crpix - 1 - span.mean(axis=0)) > _FAR_OFF * np.ptp(span, axis=0) / 2):
        _centre_crpix(wcs, adapter, span)
    _add_terms(wcs, adapter, pixel, adapter.sky.from_icrs(vectors), degree)
    wcs.sip = _with_inverse(wcs.sip, span)
    wcs.wcs.ctype = [ctype[:8] + "-SIP" for ctype in wcs.wcs.ctype]
    return wcs


def _centre_crpix(wcs: WCS, adapter: FitsAdapter, span: Array) -> None:
    """Describe the same mapping about the middle of the frame.

    SIP is a polynomial about CRPIX. Carried far beyond the frame it grows so large that the
    iterative inverses of other programs diverge.
    """
    grid = pixel_grid(span, 2 * _MAX_SIP_ORDER + 1)
    targets = adapter.to_own(*grid)
    wcs.wcs.crpix = span.mean(axis=0) + 1
    for order in range(2, _MAX_SIP_ORDER + 1):
        wcs.sip = None
        _add_terms(wcs, adapter, np.column_stack(grid), targets, order)
        if norm(FitsAdapter(wcs, adapter.name).to_own(*grid) - targets).max() < EXACT:
            break


def _add_terms(wcs: WCS, adapter: FitsAdapter, pixel: Array, targets: Array, degree: int) -> None:
    old, crpix = wcs.sip, wcs.wcs.crpix
    corrected = pixel if wcs.det2im1 is wcs.det2im2 is None else wcs.det2im(pixel, 0)
    # A new matrix also scales the present terms, so these are free too if the points allow.
    size = max(degree, 0 if old is None else max(old.a_order, old.b_order)) + 1
    for order in range(size - 1, degree - 1, -1):
        powers = powers_up_to(order, lowest=2)
        solve = _solver(wcs, pixel, monomials(corrected + 1 - crpix, powers))
        if solve is not None:
            break
    else:
        raise ValueError(f"The points given do not fix every SIP term of {adapter.name}.")
    a_and_b = np.zeros((2, size, size))
    a_and_b[:, powers[:, 0], powers[:, 1]] = _fit_tangent_plane(wcs, adapter, solve, targets)
    if old is not None and old.a is not None:
        for total, present in zip(a_and_b, (old.a, old.b), strict=True):
            total[: len(present), : len(present)] += present
    wcs.sip = Sip(*a_and_b, None, None, crpix)


def _fit_tangent_plane(wcs: WCS, adapter: FitsAdapter, solve: Array, targets: Array) -> Array:
    """Set CRVAL and the matrix of a TAN WCS, and return any further terms, in pixels.

    For a given tangent point the fit is linear, and its constant term says where to move that.
    """
    tangent = normalized(targets.mean(axis=0))
    terms = solve @ tangent_plane(targets, tangent).T
    for _ in range(_MAX_STEPS):
        if norm(terms[0]) < _SETTLED:
            break
        tangent = normalized(tangent + terms[0] @ np.array(east_north(tangent)))
        terms = solve @ tangent_plane(targets, tangent).T
    if not norm(terms[0]) < EXACT:
        raise ValueError(f"No TAN projection for {adapter.name} fits the points given.")
    prm, linear, crval = wcs.wcs, terms[1:3].T, np.array(to_angles(tangent))
    turn = plane_rotation(np.radians(prm.lonpole - 180))
    set_sky_matrix(prm, (np.degrees(turn @ linear).T / adapter.degrees).T[adapter.order])
    set_pointing(prm, adapter, crval, prm.lonpole, crval[1])
    return np.asarray(np.linalg.solve(linear, terms[3:].T), float)


def _with_inverse(sip: Sip, span: Array) -> Sip:
    """AP and BP of the lowest order that inverts A and B over the frame, or else the highest."""
    pixel = np.column_stack(pixel_grid(span, 31)) + 1 - sip.crpix
    shift = np.column_stack([polyval2d(pixel[:, 0], pixel[:, 1], ab) for ab in (sip.a, sip.b)])
    for order in range(min(sip.a_order, _MAX_SIP_ORDER), _MAX_SIP_ORDER + 1):
        powers = powers_up_to(order)
        design = monomials(pixel + shift, powers)
        scale = np.abs(design).max(axis=0)
        terms = np.linalg.lstsq(design / scale, -shift)[0] / scale[:, None]
        if np.abs(design @ terms + shift).max() < _INVERSE_TOLERANCE:
            break
    inverse = np.zeros((2, order + 1, order + 1))
    inverse[:, powers[:, 0], powers[:, 1]] = terms.T
    return Sip(sip.a, sip.b, *inverse, sip.crpix)


def _solver(wcs: WCS, pixel: Array, *more: Array) -> Array | None:
    """The matrix that takes values to their least-squares coefficients, if those are unique.

    The terms are a constant, the two undistorted offsets from CRPIX, and ``more``.
    """
    focal = wcs.pix2foc(pixel, 0) if wcs.has_distortion else pixel
    design = np.column_stack([np.ones(len(pixel)), focal + 1 - wcs.wcs.crpix, *more])
    scale = np.abs(design).max(axis=0)
    if not scale.all() or np.linalg.matrix_rank(design / scale) < design.shape[1]:
        return None
    return np.linalg.pinv(design / scale) / scale[:, None]
