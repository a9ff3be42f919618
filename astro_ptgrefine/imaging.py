"""What images need besides the steps for tables: extraction, and defaults from their headers."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import Table

from .core.tasks import run_tasks
from .extraction import extract_sources
from .inputs.frames import Observations, read_observations
from .inputs.options import label_codes
from .inputs.request import Request
from .inputs.sources import is_one_table
from .io.images import ImageFrame
from .result import Refinement


class FrameSources(NamedTuple):
    tables: list[Any]
    extracted: set[int]  # the frames whose tables are ours, not the user's
    problems: dict[int, str]  # why some frames cannot be refined


def gather_sources(
    frames: list[ImageFrame],
    catalogs: Any,
    fwhm: float | None,
    threshold: float | None,
    executor: Any,
    progress: bool,
) -> FrameSources:
    tables = _given_sources(frames, catalogs)
    wanted = [i for i, table in enumerate(tables) if table is None]
    extract = partial(_extract, fwhm=fwhm, threshold=threshold)
    work = [replace(frames[i], wcs=None) for i in wanted]  # a WCS is slow to send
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
    origin: int | None,
    columns: dict[str, str] | None,
    obstime: Any,
) -> Observations:
    sources, extracted, problems = found
    # A frame with a problem keeps its place in the list, as an empty frame with a borrowed WCS.
    borrowed = next(frame.wcs for i, frame in enumerate(frames) if i not in problems)
    return read_observations(
        sources,
        [borrowed if i in problems else frame.wcs for i, frame in enumerate(frames)],
        origin=origin,
        columns=columns,
        obstime=obstime,
        epochs=np.array([frame.epoch for frame in frames]),
        names=[frame.name for frame in frames],
        canonical=extracted,
    )


def with_header_defaults(
    request: Request, frames: list[ImageFrame], problems: dict[int, str]
) -> Request:
    defaults = {
        "groups": [frame.exposure for frame in frames],
        "detectors": [(f.detector, getattr(f.wcs, "pixel_shape", None)) for f in frames],
        "pointing_sigma": [frame.pointing_sigma for frame in frames] * u.rad,
        "twist_sigma": [frame.twist_sigma for frame in frames] * u.rad,
    }
    request = replace(request, **{k: v for k, v in defaults.items() if getattr(request, k) is None})
    groups = label_codes(request.groups, len(frames), "groups")
    groups[list(problems)] = -1 - np.arange(len(problems))
    return replace(request, groups=groups)


def with_images(
    result: Refinement, frames: list[ImageFrame], problems: dict[int, str]
) -> Refinement:
    table = result.frames
    table.add_column([frame.name for frame in frames], 0, "name")
    if problems:
        table["status"] = [problems.get(i, status) for i, status in enumerate(table["status"])]
    for i in problems:
        result.wcs[i] = None if frames[i].wcs is None else frames[i].wcs.deepcopy()
        result._corners[i] = np.nan
        for name in ("ra", "dec", "pa"):
            table[name][i] = np.nan * u.deg
    return replace(result, _images=frames)
