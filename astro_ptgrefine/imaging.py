"""What images need besides the steps for tables: extraction, and defaults from their headers."""

import copy
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import Table

from .core.arrays import Detections
from .core.tasks import run_tasks
from .engine.outcome import Verdict
from .extraction import extract_sources
from .inputs.frames import Observations, read_observations
from .inputs.keywords import RefineOptions, with_defaults
from .inputs.options import label_codes
from .inputs.sources import is_one_table
from .io.images import ImageFrame
from .io.images.masks import is_well_within
from .report.status import about_width
from .result import Refinement

# The extractor looks for stars within this factor of the width that it is told.
_WRONG_WIDTH = 1.6
_FOR_WANT_OF_STARS = [Verdict.NO_SOURCES, Verdict.NO_MATCH, Verdict.MISSES_REFERENCE]


class FrameSources(NamedTuple):
    tables: list[Any]
    extracted: set[int]  # the frames whose tables are ours, not the user's
    problems: dict[int, str]  # why some frames cannot be refined


def gather_sources(
    frames: list[ImageFrame],
    catalogs: Any,
    fwhm: float | None,
    threshold: float | None,
    options: RefineOptions,
) -> FrameSources:
    tables = _given_sources(frames, catalogs)
    wanted = [i for i, table in enumerate(tables) if table is None]
    extract = partial(_extract, fwhm=fwhm, threshold=threshold)
    work = [replace(frames[i], wcs=None) for i in wanted]  # a WCS is slow to send
    executor, progress = options["executor"], options["progress"]
    extracted = run_tasks(extract, work, executor=executor, progress=progress, label="Extracting")
    problems = {i: frame.problem for i, frame in enumerate(frames) if frame.problem}
    for i, (table, problem) in zip(wanted, extracted, strict=True):
        tables[i] = table
        if problem:
            problems[i] = problem
    if len(problems) == len(frames):
        raise ValueError(f"No image can be refined. {problems[0]}")
    return FrameSources(tables, set(wanted), problems)


def _given_sources(frames: list[ImageFrame], catalogs: Any) -> list[Any]:
    if catalogs is None:
        catalogs = [None] * len(frames)
    catalogs = [catalogs] if is_one_table(catalogs) else list(catalogs)
    if len(catalogs) != len(frames):
        raise ValueError(
            f"got {len(catalogs)} catalogs for {len(frames)} frames. Give one for each science "
            "extension of each image, in the same order."
        )
    return [Table() if f.problem else table for f, table in zip(frames, catalogs, strict=True)]


def _extract(frame: ImageFrame, **options: Any) -> tuple[Table, str | None]:
    try:
        return extract_sources(frame, **options), None
    except OSError as error:
        return Table(), str(error)


def observe(
    frames: list[ImageFrame],
    found: FrameSources,
    options: RefineOptions,
) -> Observations:
    sources, extracted, problems = found
    # A frame with a problem keeps its place in the list, as an empty frame with a borrowed WCS.
    borrowed = next(frame.wcs for i, frame in enumerate(frames) if i not in problems)
    observations = read_observations(
        sources,
        [borrowed if i in problems else frame.wcs for i, frame in enumerate(frames)],
        origin=options["origin"],
        columns=options["columns"],
        obstime=options["obstime"],
        epochs=np.array([frame.epoch for frame in frames]),
        names=[frame.name for frame in frames],
        canonical=extracted,
    )
    return replace(observations, detections=_outside_masks(observations.detections, frames))


def _outside_masks(detections: Detections, frames: list[ImageFrame]) -> Detections:
    """With the sources that lie well within the user's masks marked as unusable."""
    usable = detections.usable.copy()
    for i, frame in enumerate(frames):
        if (excluded := frame.excluded()) is not None:
            rows = np.arange(*np.searchsorted(detections.frame, [i, i + 1]))
            rows = rows[usable[rows]]
            usable[rows] = ~is_well_within(excluded, detections.pixel[rows])
    return replace(detections, usable=usable)


def with_header_defaults(
    options: RefineOptions, frames: list[ImageFrame], problems: dict[int, str]
) -> RefineOptions:
    defaults = {
        "groups": [frame.exposure for frame in frames],
        "detectors": [(f.detector, getattr(f.wcs, "pixel_shape", None)) for f in frames],
        "pointing_sigma": [frame.pointing_sigma for frame in frames] * u.rad,
        "twist_sigma": [frame.twist_sigma for frame in frames] * u.rad,
    }
    options = with_defaults(
        {**options, **{k: v for k, v in defaults.items() if options.get(k) is None}}
    )
    groups = label_codes(options["groups"], len(frames), "groups")
    groups[list(problems)] = -1 - np.arange(len(problems))
    return options | {"groups": groups}


def with_images(
    result: Refinement, frames: list[ImageFrame], found: FrameSources, fwhm: float | None
) -> Refinement:
    """Add what only the images tell: their names, their problems and the widths of their stars."""
    table, problems = result.frames, found.problems
    table.add_column([frame.name for frame in frames], 0, "name")
    if better := problems | _width_statuses(result, frames, found, fwhm):
        table["status"] = [better.get(i, status) for i, status in enumerate(table["status"])]
    for i in problems:
        result.wcs[i] = copy.deepcopy(frames[i].wcs)
        result._corners[i] = np.nan
        for name in ("ra", "dec", "pa"):
            table[name][i] = np.nan * u.deg
    return replace(result, _images=frames)


def _width_statuses(
    result: Refinement, frames: list[ImageFrame], found: FrameSources, fwhm: float | None
) -> dict[int, str]:
    """For the frames that may have failed because their stars were sought at the wrong width.

    A width that the user gave is checked against the one that the frame itself suggests. A measured
    one is checked against those of the refined frames from the same detector.
    """
    assert result._verdicts is not None
    widths = {i: found.tables[i].meta["fwhm"] for i in found.extracted - set(found.problems)}
    of_detector: dict[str, list[float]] = {}
    for i in np.flatnonzero(result.frames["refined"]).tolist():
        if i in widths:
            of_detector.setdefault(frames[i].detector, []).append(widths[i])
    statuses = {}
    for i in np.flatnonzero(np.isin(result._verdicts, _FOR_WANT_OF_STARS)).tolist():
        if i not in widths:
            continue
        if fwhm is None:
            likely = float(np.median(of_detector.get(frames[i].detector, [widths[i]])))
            used = widths[i]
        else:
            unaided = _extract(frames[i])[0]
            used = u.Quantity(fwhm, u.pix).value
            likely = unaided.meta["fwhm"] if len(unaided) else used
        if max(likely / used, used / likely) > _WRONG_WIDTH:
            statuses[i] = about_width(
                result.frames["status"][i], used, likely, given=fwhm is not None
            )
    return statuses
