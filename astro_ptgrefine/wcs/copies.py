"""The other statements of where an image points, which must follow its science header."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from astropy.io import fits

from ..core.sphere import norm
from .backup import backed_up, has_backup, keep_original, restore_header
from .cards import put
from .correction import SkyCorrection
from .fits_adapter import EXACT, FitsAdapter
from .fits_parts import clone
from .headers import agree, read_header, with_wcs
from .implied_frame import in_icrs
from .naming import forget_fit
from .reading import card_value, image_shape
from .regions import moved_region

_SAME_GRID = 0.01  # pixels, within which a header is taken to repeat the science WCS
_SAME_CHIP = 0.25  # of a side, beyond which it may be another chip's


@dataclass(frozen=True)
class Move:
    """What a refinement does to the science header of HDU number ``hdu``."""

    hdu: int
    old: fits.Header
    new: fits.Header
    is_hubble: bool = False
    of_gwcs: SkyCorrection | None = None  # where that is the WCS that counts

    @cached_property
    def before(self) -> FitsAdapter | None:
        return read_header(self.old)

    @cached_property
    def first(self) -> FitsAdapter | None:
        """Release 0.1.0 refined only the science header, so its copies may still be like this."""
        return read_header(restore_header(self.old)) if has_backup(self.old) else self.before

    @cached_property
    def after(self) -> FitsAdapter | None:
        return read_header(self.new)

    def correction(self, *, has_followed: bool) -> SkyCorrection | None:
        """For a copy that has followed the earlier refinements, or for one that has not."""
        if self.of_gwcs:
            return self.of_gwcs
        start = self.before if has_followed else self.first
        return SkyCorrection.between(start, self.after) if start and self.after else None


def move_region(new: fits.Header, old: fits.Header, move: Move) -> None:
    if isinstance(text := card_value(old, "S_REGION"), str) and (
        correction := move.correction(has_followed="S_REGION" in backed_up(old))
    ):
        put(new, "S_REGION", moved_region(text, correction))


def following(
    header: fits.Header, moves: Sequence[Move], *, describes_pixels: bool
) -> fits.Header | None:
    """A header that is not a science image's, moved with the nearest of those; or None.

    Its WCS moves if it repeats that image's or its CRVAL, or if it ``describes_pixels`` of it, as
    ERR and DQ do. Any other image may have got its WCS from elsewhere.
    """
    own = read_header(header) if "CTYPE1" in header or "PLTRAH" in header else None
    if own is None and "S_REGION" not in header and "WCSNAME" not in header:
        return None
    move = min(moves, key=lambda move: _distance(own, move))
    new = header.copy()
    if own is not None and move.after is not None:
        describes_pixels = describes_pixels or _shares_crval(own, move)
        if _repeats(own, move) or (describes_pixels and _has_its_pixels(header, own, move)):
            wcs = clone(move.after.original)
            if own.plane.sip is None and move.first and move.first.plane.sip is not None:
                wcs.sip = None  # as Hubble's errors and flags, it has only the linear part
                wcs.wcs.ctype = own.whole.wcs.ctype
            new = with_wcs(header, wcs)
        elif describes_pixels and (correction := move.correction(has_followed=has_backup(header))):
            wcs = correction.applied_to(own)[0]
            new = with_wcs(header, in_icrs(wcs, header) if move.after.sky.is_icrs else wcs)
        else:
            return None
    elif image_shape(header) and not describes_pixels:
        return None
    move_region(new, header, move)
    name = card_value(move.new, "WCSNAME")
    if name and "WCSNAME" in new and (own or new["WCSNAME"] == card_value(move.old, "WCSNAME")):
        put(new, "WCSNAME", name)
        if move.is_hubble:
            forget_fit(new)
    if list(new.items()) == list(header.items()):
        return None
    keep_original(new, header)
    return new


def _has_its_pixels(header: fits.Header, own: FitsAdapter, move: Move) -> bool:
    """Whether it must have the science WCS, even if some other program has left it behind."""
    assert move.after
    shape = image_shape(move.old)
    is_alike = image_shape(header) in (shape, ()) and own.whole.naxis == move.after.whole.naxis
    return is_alike and _distance(own, move) < _SAME_CHIP * min(shape[:2], default=0)


def _shares_crval(own: FitsAdapter, move: Move) -> bool:
    starts = (start for start in (move.before, move.first) if start is not None)
    return any(norm(own.fiducial() - start.fiducial()) < EXACT for start in starts)


def _repeats(own: FitsAdapter, move: Move) -> bool:
    starts = (start for start in (move.before, move.first) if start is not None)
    return any(start.axes == own.axes and agree(own, start, _SAME_GRID) for start in starts)


def _distance(own: FitsAdapter | None, move: Move) -> float:
    """In pixels, between where the two headers put the middle of the science image."""
    distances = [np.inf]
    for start in (move.before, move.first):
        if own is not None and start is not None:
            x, y = (start.extent().mean(axis=0) + np.array([[0, 0], [1, 0]])).T
            (centre, beside), found = start.to_icrs(x, y), own.to_icrs(x, y)[0]
            distances.append(float(norm(found - centre) / norm(beside - centre)))
    return float(np.nanmin(distances))
