"""Which frame of a solution another image belongs with.

They must be of one exposure, by the cards that name it, by its time, or by a file name together
with an untouched CRVAL. To lie in the same place is not enough: every dither does.
"""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from ..core.sphere import Array, norm, normalized
from ..io.images import ImageFrame
from ..io.images.roles import split_suffix
from ..wcs.adapters import wrap_wcs
from .starts import Start, is_same_mark, mark_of

_SECOND = 1 / (365.25 * 86_400)  # Julian years
_SAME_TIME = 0.01 * _SECOND  # products copy the card, so this is only for rounding
_SAME_NIGHT = 3600 * _SECOND  # numbers of exposures come round again, but not within an hour
_KIND_OF_PRODUCT = re.compile(r"[_.-][A-Za-z]+\d?$")
REMEDY = "Say which frame it goes with in frames"


class Pairing:
    """The frames of a solution, with their (frames, 4, 3) corners by the input WCS."""

    def __init__(
        self, frames: Sequence[ImageFrame], corners: Array, starts: Callable[[int], list[Start]]
    ) -> None:
        self._frames, self._starts = frames, starts
        self._centre = normalized(corners.mean(axis=1))
        self._radius = norm(corners - self._centre[:, None]).max(axis=1)
        self._corners = corners

    def frame_for(self, image: ImageFrame) -> int:
        """Raises `LookupError`, with the reason, unless exactly one frame will do."""
        wcs = wrap_wcs(image.wcs, image.name)
        centre, corner = wcs.to_icrs(*np.array([wcs.extent().mean(axis=0), wcs.extent()[0] + 1]).T)
        reach = self._radius + np.nan_to_num(norm(corner - centre))
        mark = mark_of(wcs)

        def has_its_mark(index: int) -> bool:
            return any(is_same_mark(mark, start.mark) for start in self._starts(index))

        found = [
            index
            for index in np.flatnonzero(norm(self._centre - centre) < reach).tolist()
            if (same := _is_same_exposure(self._frames[index], image))
            or (same is None and _are_namesakes(self._frames[index], image) and has_its_mark(index))
        ]
        if not found:
            raise LookupError(
                f"nothing shows that {image.name} is of the same exposure as a frame of the "
                f"solution that overlaps it. {REMEDY}"
            )
        for tells_chips_apart in (
            lambda index: _is_same_time(self._frames[index], image),
            lambda index: _is_within(centre, self._corners[index]),
            has_its_mark,
            lambda index: _chip(self._frames[index]) == _chip(image),
            lambda index: _are_namesakes(self._frames[index], image),
        ):
            if len(found) > 1:
                found = list(filter(tells_chips_apart, found)) or found
        if len(found) > 1:
            names = " or ".join(self._frames[index].name for index in found[:3])
            raise LookupError(f"{image.name} could go with {names}. {REMEDY}")
        return int(found[0])


def _is_same_exposure(first: ImageFrame, second: ImageFrame) -> bool | None:
    """None if their headers do not tell."""
    own, other = first.history.labels, second.history.labels
    is_timed = _has_clock(first) and _has_clock(second)
    if shared := own.keys() & other.keys():
        is_later = is_timed and abs(first.epoch - second.epoch) > _SAME_NIGHT
        return all(own[key] == other[key] for key in shared) and not is_later
    return _is_same_time(first, second) if is_timed else None


def _is_same_time(first: ImageFrame, second: ImageFrame) -> bool:
    return abs(first.epoch - second.epoch) < _SAME_TIME


def _has_clock(frame: ImageFrame) -> bool:
    """A date alone reads as midnight, and a whole night shares it."""
    days = (frame.epoch - 2000) * 365.25 + 0.5
    return bool(abs(days - np.round(days)) > _SAME_TIME * 365.25)


def _are_namesakes(first: ImageFrame, second: ImageFrame) -> bool:
    """As are a.fits, a_flt.fits and a_cutout.fits, but not a_1.fits and a_2.fits."""
    if not (isinstance(first.source, Path) and isinstance(second.source, Path)):
        return False
    stems = (split_suffix(frame.source.name)[0] for frame in (first, second))
    own, other = ({stem, _KIND_OF_PRODUCT.sub("", stem)} for stem in stems)
    return bool(own & other)


def _chip(frame: ImageFrame) -> str:
    """Its detector, whatever size the image has."""
    return frame.detector.rpartition(" ")[0]


def _is_within(point: Array, corners: Array) -> bool:
    sides = np.cross(corners, np.roll(corners, -1, axis=0)) @ point
    return bool((sides > 0).all() or (sides < 0).all())
