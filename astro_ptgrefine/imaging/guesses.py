"""Images with no WCS: a rough one for each to start from, and what is left of it afterwards."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..core.sphere import norm, to_angles
from ..inputs.guess import hinted_wcs, overridden
from ..io.images import ImageFrame
from ..io.images.hints import Hints
from ..wcs.adapters import wrap_wcs
from ..wcs.marks import NOMINAL, mark_on


def with_guesses(
    frames: list[ImageFrame], near: Any, pixel_scale: Any, *, absolute: bool
) -> list[ImageFrame]:
    """With a reference, a frame that lacks a hint keeps its problem, which then names the hint."""
    hints = overridden([frame.hints or Hints() for frame in frames], near, pixel_scale)
    lacking = [i for i, frame in enumerate(frames) if frame.hints is not None]
    if lacking and not absolute:
        hints = _borrowed(frames, hints)
    frames = list(frames)
    for i in lacking:
        frame = frames[i]
        if absolute and not all(hints[i]):
            frames[i] = replace(frame, problem=_missing_hints(frame, hints[i]))
        elif mark_on(frame.wcs) == NOMINAL and not absolute:
            frames[i] = replace(frame, problem=None)  # an earlier run has registered it
        else:
            frames[i] = replace(frame, problem=None, wcs=hinted_wcs(frame.image_shape, hints[i]))
    return frames


def _missing_hints(frame: ImageFrame, hints: Hints) -> str:
    missing = [
        ("position (RA and DEC, or OBJCTRA and OBJCTDEC)", "near"),
        ("scale (PIXSCALE, or FOCALLEN and XPIXSZ)", "pixel_scale"),
    ]
    cards, options = zip(
        *(m for m, hint in zip(missing, hints, strict=True) if not hint), strict=True
    )
    return (
        f"{str(frame.problem).split('. ')[0].rstrip('.')}, and its header gives no "
        f"{' and no '.join(cards)}. Give {' and '.join(options)}, or leave out the reference to "
        "register the frames only to each other."
    )


def _borrowed(frames: list[ImageFrame], hints: list[Hints]) -> list[Hints]:
    """A frame without both hints takes what it lacks from the nearest in the list that has them.

    Frames of its own detector come first. Where no frame has a scale, all take one position, as
    their offsets cannot be turned into pixels.
    """
    known = [
        i
        for i, frame in enumerate(frames)
        if (all(hints[i]) if frame.hints is not None else not frame.problem)
    ]
    if not known:
        position = next((own.position for own in hints if own.position), None)
        scale = next((own.pixel_scale for own in hints if own.pixel_scale), None)
        return [Hints(position, own.pixel_scale or scale) for own in hints]
    new = list(hints)
    for i, (frame, own) in enumerate(zip(frames, hints, strict=True)):
        if frame.hints is not None and not all(own):
            k = min(known, key=lambda k: (frames[k].detector != frame.detector, abs(k - i)))
            theirs = hints[k] if frames[k].hints is not None else _hints_of(frames[k])
            new[i] = Hints(own.position or theirs.position, own.pixel_scale or theirs.pixel_scale)
    return new


def _hints_of(frame: ImageFrame) -> Hints:
    """Of one that has a WCS."""
    wcs = wrap_wcs(frame.wcs, frame.name)
    centre, beside = wcs.to_icrs(*(wcs.extent().mean(axis=0) + np.array([[0, 0], [1, 0]])).T)
    if not np.isfinite(centre + beside).all():
        return Hints()
    ra, dec = to_angles(centre)
    return Hints((float(ra), float(dec)), float(norm(beside - centre)))
