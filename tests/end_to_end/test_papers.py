"""The solver against plain implementations of the two papers."""

from itertools import combinations

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from scipy.spatial.transform import Rotation

from astro_ptgrefine.core.sphere import ARCSEC, to_vectors
from astro_ptgrefine.simulate import simulate_mosaic
from tests.end_to_end.scenes import refine, true_matches

PIXEL = 1.2  # arcsec
POINTING, TWIST = 0.85, 20.0


def pairs_of(mosaic):
    """(frame, row, frame, row) of every pair that is one star. The reference is frame -1."""
    return [
        (a["frame"], a["row"], b["frame"], b["row"])
        for star in true_matches(mosaic).group_by("star").groups
        for a, b in combinations(star, 2)
    ]


def as_matches(pairs):
    frame, row = np.reshape(pairs, (-1, 2)).T
    return Table({"star": np.arange(frame.size) // 2, "frame": frame, "row": row})


def masci(mosaic, pairs, fixed):
    """Masci et al. (2004), eqs. 7 to 10: dense, in the pixels of frame 0, with the inverse.

    Returns the shifts in x and y (pixels) and the rotations (radians) of the frames.
    """
    plane, n = mosaic.wcs[0], len(mosaic.wcs)
    xy, sigma, centre = {}, {}, {}
    for m, (table, wcs) in enumerate(zip(mosaic.catalogs, mosaic.wcs, strict=True)):
        xy[m] = np.transpose(plane.world_to_pixel(wcs.pixel_to_world(table["x"], table["y"])))
        sigma[m], centre[m] = table["x_err"], plane.world_to_pixel(wcs.pixel_to_world(127.5, 127.5))
    if (stars := mosaic.reference) is not None:
        xy[-1] = np.transpose(plane.world_to_pixel_values(stars["ra"].value, stars["dec"].value))
        sigma[-1] = stars["ra_err"].to_value(u.arcsec) / PIXEL

    prior = np.array([POINTING / PIXEL, POINTING / PIXEL, TWIST * ARCSEC])
    matrix, rhs = np.diag(np.tile(prior**-2, n)), np.zeros(3 * n)
    equations = []
    for m, i, k, j in pairs:
        slope = np.zeros((2, 3 * n))
        for frame, row, sign in [(m, i, 1), (k, j, -1)]:
            if frame >= 0:
                x, y = xy[frame][row] - centre[frame]
                slope[:, 3 * frame : 3 * frame + 3] = sign * np.array([[1, 0, -y], [0, 1, x]])
        variance, apart = sigma[m][i] ** 2 + sigma[k][j] ** 2, xy[m][i] - xy[k][j]
        matrix += slope.T @ slope / variance
        rhs -= slope.T @ apart / variance
        equations.append((slope, apart, variance))
    free = np.repeat(np.arange(n) != fixed, 3)
    covariance = np.zeros_like(matrix)
    covariance[np.ix_(free, free)] = np.linalg.inv(matrix[np.ix_(free, free)])
    offsets = covariance @ rhs
    chi2 = sum(np.sum((apart + s @ offsets) ** 2) / variance for s, apart, variance in equations)
    return offsets.reshape(n, 3), covariance, chi2


@pytest.mark.parametrize("anchor", [None, 2])
@pytest.mark.parametrize("robust", [False, True])
def test_masci_dense_system(anchor, robust):
    equator = SkyCoord(30, 0, unit="deg")  # where north is the same direction on every frame
    mosaic = simulate_mosaic(3, 2, seed=3, centre=equator, references=6 * (anchor is None))
    pairs = pairs_of(mosaic)
    result = refine(
        mosaic,
        matches=as_matches(pairs),
        anchor=anchor,
        pointing_sigma=POINTING * u.arcsec,
        twist_sigma=TWIST * u.arcsec,
        robust=robust,
    )
    offsets, covariance, chi2 = masci(mosaic, pairs, anchor)

    to_sky = np.eye(3) / ARCSEC
    to_sky[:2, :2] = mosaic.wcs[0].pixel_scale_matrix * 3600
    names = ["shift_east", "shift_north", "twist"]
    found = np.column_stack([result.frames[name].to_value(u.arcsec) for name in names])
    expected = offsets @ to_sky.T
    if anchor is None or not robust:  # a robust fit allows for an anchor that is itself off
        np.testing.assert_allclose(found[:, :2], expected[:, :2], atol=2e-4)
        np.testing.assert_allclose(found[:, 2], expected[:, 2], atol=0.2)
        assert result.chi2 == pytest.approx(chi2, rel=1e-3)
    np.testing.assert_allclose(found[:, :2], expected[:, :2], atol=5e-3)

    to_sky = np.kron(np.eye(6), to_sky)
    covariance = to_sky @ covariance @ to_sky.T
    scale = np.sqrt(np.outer(*[np.diag(covariance) + 1e-30] * 2))
    np.testing.assert_allclose(result.covariance().value / scale, covariance / scale, atol=0.01)
    errors = np.column_stack(
        [result.frames[name].value for name in ("ra_err", "dec_err", "pa_err")]
    )
    np.testing.assert_allclose(errors.ravel() ** 2, np.diag(result.covariance().value), rtol=1e-6)
    assert result.dof == 2 * len(pairs) - 3 * (6 if anchor is None else 5)


def test_budavari_lubow_iteration():
    """Their eqs. 4 to 6, one frame at a time with the others as calibrators."""
    mosaic = simulate_mosaic(2, 2, seed=4, references=0, twist_sigma=10 * u.arcmin)
    pairs = np.array(pairs_of(mosaic))
    vectors = [
        to_vectors(*wcs.pixel_to_world_values(table["x"], table["y"]))
        for table, wcs in zip(mosaic.catalogs, mosaic.wcs, strict=True)
    ]
    both = np.concatenate([pairs, pairs[:, [2, 3, 0, 1]]])
    error = [table["x_err"] for table in mosaic.catalogs]
    weight = np.array([1 / (error[m][i] ** 2 + error[k][j] ** 2) for m, i, k, j in both])
    for _ in range(150):
        for frame in (1, 2, 3):
            own = both[:, 0] == frame
            r, w = vectors[frame][both[own, 1]], weight[own]
            c = np.array([vectors[k][j] for k, j in both[own, 2:]])
            inertia = w.sum() * np.eye(3) - (w * r.T) @ r
            omega = np.linalg.solve(inertia, w @ np.cross(r, c - r))
            vectors[frame] = Rotation.from_rotvec(omega).apply(vectors[frame])

    vague = {"pointing_sigma": 1 * u.deg, "twist_sigma": 30 * u.deg}
    result = refine(mosaic, matches=as_matches(pairs), anchor=0, robust=False, **vague)
    for table, wcs, expected in zip(mosaic.catalogs, result.wcs, vectors, strict=True):
        found = to_vectors(*wcs.pixel_to_world_values(table["x"], table["y"]))
        assert np.abs(found - expected).max() < 2e-4 * ARCSEC
