"""The WCS that a correction starts from.

A file may have been refined before, while other files of its exposure have not. So a frame has up
to two corrections: from the WCS that it came with, and from the first that it ever had.
"""

from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from ..core.sphere import Array, norm, to_vectors
from ..io.images import ImageFrame
from ..wcs.adapters import FrameWCS, wrap_wcs
from ..wcs.correction import SkyCorrection
from ..wcs.fits_adapter import FitsAdapter
from ..wcs.headers import read_header

_SAME_MARK = 1e-10  # radians: 0.02 mas, which a header's 12 digits still hold
_MOST_RESCALING = 0.05  # more than any fit gives, and less than any binning
_SHIFT_CHECK = 0.1  # of a frame's shift, by which its input WCS may differ from the table


class Start(NamedTuple):
    mark: Array  # (3,): see `mark_of`
    correction: SkyCorrection
    is_first: bool  # whether it starts from a WCS that was never refined


def mark_of(wcs: FrameWCS) -> Array:
    """CRVAL as an ICRS vector. Cutouts and binned copies keep it, and a refinement moves it."""
    if isinstance(wcs, FitsAdapter):
        return wcs.sky.to_icrs(wcs.fiducial()[None])[0]
    return np.full(3, np.nan)


def is_same_mark(first: Array, second: Array) -> bool:
    return bool(norm(first - second) < _SAME_MARK)


def first_wcs(wcs: Any, frame: ImageFrame | None) -> Any:
    """The WCS before any refinement: ``wcs`` if it has had none, and None if that is lost.

    It is lost if the image has been binned or resampled since, with its old cards left behind.
    """
    if not isinstance(wcs, WCS):
        from ..wcs.gwcs_steps import without_steps

        return without_steps(wcs) or wcs
    if frame is None or not frame.history.first_header:
        return wcs
    first = read_header(fits.Header.fromstring(frame.history.first_header))
    now = FitsAdapter(wcs, frame.name)
    if first is None or norm((first.matrix - now.matrix).ravel()) > _MOST_RESCALING * norm(
        now.matrix.ravel()
    ):
        return None
    found = first.plane if first.original.naxis > wcs.naxis else first.original  # of a cube
    if found.wcs.has_pc() and found.wcs.has_cd() and np.array_equal(first.matrix, now.matrix):
        return None  # the matrix has changed its form since, and now hides the one that was kept
    for table in ("cpdis1", "cpdis2", "det2im1", "det2im2"):
        setattr(found, table, getattr(wcs, table))
    found.pixel_shape = wcs.pixel_shape
    return found


def starts_of(result: Any, index: int) -> list[Start]:
    """The corrections of a frame: from its input WCS, and last from its first. It may have none."""
    if result._starts is not None:
        return list(result._starts[index])
    if not result._rows["refined"][index] or result._inputs[index] is None:
        return []
    given, name = result._inputs[index], f"frame {index}"
    after, before = wrap_wcs(result.wcs[index], name), wrap_wcs(given, name)
    if not _is_as_refined(before, after, result._rows[index]):
        return []
    first = first_wcs(given, result._images and result._images[index])
    starts = [before] if first is None or first is given else [before, wrap_wcs(first, name)]
    return [
        Start(
            mark_of(wcs), SkyCorrection.between(wcs, after, after.extent()), wcs.original is first
        )
        for wcs in starts
    ]


def _is_as_refined(before: FrameWCS, after: FrameWCS, row: Any) -> bool:
    """Whether the two still differ by the shift of the table, as the user's objects may change."""
    centre = to_vectors(row["ra"].to_value(u.deg), row["dec"].to_value(u.deg))
    found = norm(before.to_icrs(*after.from_icrs(centre))[0] - centre)
    shift = np.hypot(row["shift_east"], row["shift_north"]).to_value(u.rad)
    error = np.hypot(row["ra_err"], row["dec_err"]).to_value(u.rad)
    return not abs(found - shift) > _SHIFT_CHECK * shift + error + _SAME_MARK
