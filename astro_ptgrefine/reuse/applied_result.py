"""The `Refinement` of images that took their corrections from another."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np

from ..core.arrays import Index
from ..core.sphere import ARCSEC, Array, dot, east_north, norm, normalized, to_angles, to_vectors
from ..io.images import ImageFrame
from ..result import Refinement
from ..wcs.adapters import wrap_wcs
from .covariances import Carried, lever, worst_error

# The corners, the centre, and the ends of a short step along y there, in units of the frame.
_MARKS = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0.5, 0.5], [0.5, 0.49], [0.5, 0.51]])
_WHEN_LEFT_ALONE = {
    "tied_to": "",
    "mosaic": -1,
    "fit": "",
    "model": "",
    "n_sources": 0,
    "n_relative": 0,
    "n_absolute": 0,
}
_RIGID_FITS = ("shift", "rigid")


class Carry(NamedTuple):
    source: int  # the frame of the solution, or -1
    wcs: Any
    problem: str | None = None
    miss: float = 0.0  # pixels, by which the WCS fails to hold its correction


def applied_result(
    result: Refinement, images: list[ImageFrame], carries: Sequence[Carry]
) -> Refinement:
    """Each row is that of the source frame, but for what depends on the image's own place."""
    source = np.array([carry.source for carry in carries])
    done = np.array([carry.problem is None for carry in carries])
    table = result._rows[source]
    table.meta = dict(table.meta)
    for name, column in table.columns.items():
        if column.dtype.kind == "f" or name in _WHEN_LEFT_ALONE:
            column[~done] = _WHEN_LEFT_ALONE.get(name, np.nan * (column.unit or 1))
    if "name" in table.colnames:
        table.remove_column("name")
    table.add_column([image.name for image in images], 0, "name")
    table["refined"][:] = done
    table["status"] = [
        carry.problem or status for carry, status in zip(carries, table["status"], strict=True)
    ]
    table["from_frame"] = source
    table["from_frame"].info.description = "the frame of the solution that it goes with, or -1"

    before = np.array([_marks(image.wcs) for image in images])
    after = np.array([_marks(carry.wcs) for carry in carries])
    for name, values in _pointing_columns(before, after).items():
        table[name][:] = values
    index = np.flatnonzero(done)
    pixel = norm(after[:, 2] - after[:, 0]) / [
        np.hypot(*i.image_shape) if i.has_pixels else 1 for i in images
    ]
    miss = np.array([carry.miss for carry in carries]) * pixel
    covariance = _covariance(result, source[index], after[index, 4], miss[index])
    sigma = np.sqrt(np.maximum(np.einsum("fii->if", covariance.blocks), 0))
    for name, values in zip(("ra_err", "dec_err", "pa_err"), sigma, strict=True):
        table[name][index] = values * u.rad
    if "max_err" in table.colnames:  # a solution that was saved by 0.2 lacks it
        radius = norm(after[index, :4] - after[index, 4, None]).max(axis=1)
        of_pointing = worst_error(covariance.blocks, radius) * u.rad
        table["max_err"][index] = np.fmax(table["max_err"][index], of_pointing)
    return Refinement(
        [carry.wcs for carry in carries],
        table,
        result.matches[:0],
        result.chi2,
        result.dof,
        [(index, covariance)],
        before[:, :4],
        np.empty((0, 2)),
        images,
        converged=result.converged,
        history=result.history,
        _inputs=[image.wcs for image in images],
    )


def _marks(wcs: Any) -> Array:
    if wcs is None:
        return np.full((len(_MARKS), 3), np.nan)
    low, high = (adapter := wrap_wcs(wcs, "")).extent()
    # Just inside the edge, since a gwcs has no value beyond it.
    return adapter.to_icrs(*(low + np.clip(_MARKS, 1e-9, 1 - 1e-9) * (high - low)).T)


def _pointing_columns(before: Array, after: Array) -> dict[str, u.Quantity]:
    """From the (frames, marks, 3) places by the two WCS."""
    centre = after[:, 4]
    old_up, up = (normalized(marks[:, 6] - marks[:, 5]) for marks in (before, after))
    east, north = east_north(centre)
    shift = (dot(centre - before[:, 4], axis) for axis in east_north(before[:, 4]))
    twist = np.arctan2(dot(np.cross(up, old_up), centre), dot(up, old_up))
    pa = np.degrees(np.arctan2(dot(up, east), dot(up, north))) % 360
    angles = [*(a * u.deg for a in (*to_angles(centre), pa)), *(a * u.rad for a in (*shift, twist))]
    return dict(zip(["ra", "dec", "pa", "shift_east", "shift_north", "twist"], angles, strict=True))


def _covariance(result: Refinement, source: Index, centre: Array, miss: Array) -> Carried:
    """The error of the twist moves a point that is off the centre of its source frame.

    So does that of a fitted scale, which is taken to be as large.
    """
    rows, blocks = result._rows[source], np.zeros((len(result.wcs), 3, 3))
    for index, covariance in result._covariances:
        blocks[index] += covariance.blocks
    blocks = blocks[source] * (rows["ra_err"].value > 0)[:, None, None]
    start = to_vectors(rows["ra"].to_value(u.deg), rows["dec"].to_value(u.deg))
    of_scale = ~np.isin(rows["fit"], _RIGID_FITS) * blocks[:, 2, 2] * norm(centre - start) ** 2
    own = (of_scale + miss**2)[:, None] * np.array([1, 1, 0])
    return Carried(partial(_in_radians, result), source, lever(start, centre), own, blocks)


def _in_radians(result: Refinement, frames: Index) -> Array:
    return np.asarray(result.covariance(frames).value * ARCSEC**2)
