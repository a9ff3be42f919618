"""What only the images can tell about their frames: names, the stars' shapes, and problems."""

import copy
from collections.abc import Iterable
from dataclasses import replace

import astropy.units as u
import numpy as np

from ..exceptions import InputWarning, PtgrefineWarning
from ..io.images import ImageFrame
from ..report.status import about_width, with_remarks
from ..result import Refinement
from .again import FOR_WANT_OF_STARS, Run, usual_widths
from .sources import FrameSources, extract_one

_WRONG_WIDTH = 1.6  # the extractor looks for stars within this factor of the width that it is told
_COLUMNS = {
    "fwhm": (u.pix, "of its stars: the geometric mean of their two axes"),
    "elongation": (None, "of its stars: the major axis over the minor"),
}


def with_images(run: Run, frames: list[ImageFrame], listed: list[ImageFrame]) -> Refinement:
    """``listed`` has the frames as they came, before any was given a WCS from hints."""
    result, sources = run.result, run.sources
    table, measured = result.frames, {i: f for i, f in sources.extracted.items() if f.has_own_psf}
    table.add_column([frame.name for frame in frames], 0, "name")
    for name, (unit, description) in _COLUMNS.items():
        values = np.array(
            [getattr(measured[i], name) if i in measured else np.nan for i in range(len(frames))]
        )
        table[name] = values if unit is None else values * unit
        table[name].info.description = description

    statuses = dict(enumerate(table["status"])) | _width_statuses(run, frames)
    for i, found in sources.extracted.items():
        deeper = ["searched deeper than usual"] if i in sources.deepened else []
        statuses[i] = with_remarks(statuses[i], [*found.remarks, *deeper])
    table["status"] = list((statuses | sources.problems).values())
    for i, frame in enumerate(frames):
        if i not in sources.problems and (frame.hints is None or table["refined"][i]):
            continue
        result.wcs[i] = copy.deepcopy(listed[i].wcs)
        result._corners[i] = np.nan
        for name in ("ra", "dec", "pa"):
            table[name][i] = np.nan * u.deg
    images = [replace(frame, wcs=own.wcs) for frame, own in zip(frames, listed, strict=True)]
    return replace(result, _images=images, _tables=sources.tables)


def about_masks(sources: FrameSources, frames: list[ImageFrame]) -> Iterable[PtgrefineWarning]:
    if hidden := [i for i, found in sources.extracted.items() if found.about_mask]:
        yield InputWarning(
            f"A mask removes most sources of {len(hidden)} of {len(frames)} frames. For "
            f"{frames[hidden[0]].name}, {sources.extracted[hidden[0]].about_mask}."
        )


def _width_statuses(run: Run, frames: list[ImageFrame]) -> dict[int, str]:
    """For the frames that may have failed because their stars were sought at the wrong width.

    A width that the user gave is checked against the one that the frame itself suggests. A measured
    one is checked against those of the refined frames from the same detector.
    """
    assert run.result._status_codes is not None
    fwhm, usual, statuses = run.sources.fwhm, usual_widths(run, frames), {}
    failed = np.isin(run.result._status_codes, FOR_WANT_OF_STARS)
    for i, found in run.sources.extracted.items():
        if not failed[i]:
            continue
        if fwhm is None:
            used = found.fwhm
            likely = usual.get(frames[i].detector, used) if found.has_own_psf else used
        else:
            used, unaided = u.Quantity(fwhm, u.pix).value, extract_one((frames[i], None, None))
            likely = used if isinstance(unaided, str) or not unaided.has_own_psf else unaided.fwhm
        if max(likely / used, used / likely) > _WRONG_WIDTH:
            status = run.result.frames["status"][i]
            statuses[i] = about_width(status, used, likely, given=fwhm is not None)
    return statuses
