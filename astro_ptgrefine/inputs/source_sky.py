"""The sky positions in a source table: in place of its pixel positions, or as a check on them."""

from typing import Any

import numpy as np
from astropy.coordinates import FK5
from astropy.table import Table
from astropy.wcs import WCS
from astropy.wcs.utils import wcs_to_celestial_frame

from ..core.sphere import Array, dot, east_north, norm
from ..wcs.adapters import FrameWCS
from .columns.producers import Layout
from .columns.sky import (
    SkyColumns,
    declared_frame,
    find_skycoord,
    icrs_vectors,
    lon_lat,
    sky_ellipses,
    skycoord_vectors,
)

_ROWS_CHECKED = 100
# How near to one pixel, along each axis, a disagreement must be to blame the origin.
_ORIGIN_TOLERANCE = 0.1
_STEP = 1e-2


def pixels_from_sky(
    table: Table, layout: Layout, wcs: FrameWCS, doubts: list[str]
) -> tuple[Array, Array, Array]:
    """Pixel positions and their covariance, for a table that has sky positions only."""
    vectors = _vectors(table, layout.sky, wcs)
    if vectors is None:
        raise ValueError(
            f"no columns hold positions. The columns are {layout.names}. Name the right ones, as "
            "in columns={'x': ..., 'y': ...} with origin=0 or 1, or columns={'ra': ..., "
            "'dec': ...}."
        )
    x, y = (np.array(values, float) for values in wcs.from_icrs(vectors))
    if wcs.bounds is not None:
        low, high = np.asarray(wcs.bounds)
        inside = (x >= low[0]) & (x <= high[0]) & (y >= low[1]) & (y <= high[1])
        if 2 * inside.sum() < np.isfinite(vectors[:, 0]).sum():
            doubts.append(
                "most sky positions lie outside the frame. They must have been computed with the "
                "WCS that is given for this frame."
            )
    ellipse = sky_ellipses(table, layout.names, None, doubts)
    if np.isnan(ellipse).all():
        return x, y, ellipse
    steps, (east, north) = _steps(wcs, x, y), east_north(vectors)
    (ex, ey), (nx, ny) = ([dot(step, axis) for step in steps] for axis in (east, north))
    to_pixels = np.array([[ny, -ey], [-nx, ex]]) / (ex * ny - ey * nx)
    on_sky = ellipse[:, [[0, 2], [2, 1]]]
    covariance = np.einsum("ijn,njk,lkn->nil", to_pixels, on_sky, to_pixels)
    return x, y, covariance[:, [0, 1, 0], [0, 1, 1]]


def pixel_scales(wcs: FrameWCS, x: Array, y: Array) -> Array:
    """Radians per pixel along x and along y, at each position."""
    return norm(_steps(wcs, x, y))


def check_origin(
    table: Table, layout: Layout, wcs: FrameWCS, x: Array, y: Array, origin: int, doubts: list[str]
) -> None:
    """Add a doubt if the table's sky positions lie one pixel from its pixel positions."""
    try:
        vectors = _vectors(table, layout.sky or layout.possible_sky, wcs)
    except ValueError:  # columns that are not needed may hold anything
        return
    if vectors is None:
        return
    rows = slice(None, None, -(-len(x) // _ROWS_CHECKED))
    x, y = x[rows], y[rows]
    gap = vectors[rows] - wcs.to_icrs(x, y)
    steps = _steps(wcs, x, y).transpose(1, 0, 2)
    known = np.isfinite(gap[:, 0]) & np.isfinite(steps).all(axis=(1, 2))
    if not known.any():
        return
    in_pixels = np.einsum("nk,nki->ni", gap[known], np.linalg.pinv(steps[known]))
    offset = np.median(in_pixels, axis=0)
    for shift in (-1, 1):
        if np.abs(offset - shift).max() < _ORIGIN_TOLERANCE:
            implied = origin - shift
            remedy = f"give origin={implied}" if implied in (0, 1) else "correct the pixel columns"
            doubts.append(
                f"the pixel positions ({layout.position[0].name!r}, {layout.position[1].name!r}) "
                f"were read with origin={origin}, but the table's sky positions lie one pixel from "
                f"them in x and in y. If the sky positions are right, {remedy}; otherwise the "
                "refined WCS will be off by that pixel."
            )


def _steps(wcs: FrameWCS, x: Array, y: Array) -> Array:
    """The step on the sky per pixel in x and in y: shape (2, n, 3)."""
    moved = wcs.to_icrs(np.concatenate([x, x + _STEP, x]), np.concatenate([y, y, y + _STEP]))
    moved = moved.reshape(3, len(x), 3)
    return (moved[1:] - moved[0]) / _STEP


def _vectors(table: Table, sky: SkyColumns | None, wcs: FrameWCS) -> Array | None:
    if sky is None:
        coord = find_skycoord(table)
        return None if coord is None else skycoord_vectors(coord)
    frame = declared_frame(table, sky)
    frame = _frame_of_output(wcs, sky) if frame is None else frame
    return icrs_vectors(*lon_lat(table, sky), frame)


def _frame_of_output(wcs: FrameWCS, sky: SkyColumns) -> Any:
    """The frame of the RA and Dec that an extractor gets from this WCS; None for ICRS."""
    original = wcs.original
    if not isinstance(original, WCS) or original.wcs.radesys == "ICRS":
        return None
    if not any(ctype.startswith("RA") for ctype in original.wcs.ctype):
        return None
    frame = wcs_to_celestial_frame(original.deepcopy().celestial)
    return FK5() if sky.frame == "j2000" and frame.name != "icrs" else frame
