"""The sources of each image, extracted or given, and the options that its header supplies."""

from dataclasses import replace
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import Table

from ..core.arrays import Detections
from ..core.pools import run_on_this_machine
from ..core.tasks import run_tasks
from ..extraction.blemishes import WIDEST_COSMIC_RAY
from ..extraction.measure import Listed
from ..extraction.sources import Extracted, bytes_to_extract, extract_frame
from ..inputs.frames import Observations, read_observations
from ..inputs.keywords import RefineOptions, with_defaults
from ..inputs.options import label_codes
from ..inputs.sources import is_one_table
from ..io.images import ImageFrame
from ..io.images.masks import is_well_within

_GROSS_WIDTH = 5  # times that of the stars

Task = tuple[float | None, float | None]  # the fwhm and the threshold


class FrameSources(NamedTuple):
    given: list[Any]  # the user's table for each frame, or None; or an archive's `Extracted`
    extracted: dict[int, Extracted]
    problems: dict[int, str]  # why some frames cannot be refined
    fwhm: float | None  # as the user gave them
    threshold: float | None
    deepened: frozenset[int] = frozenset()  # the frames that were searched again

    @property
    def tables(self) -> list[Any]:
        return [
            self.extracted[i].table()
            if i in self.extracted
            else Table()
            if table is None
            else table
            for i, table in enumerate(self.given)
        ]


def gather_sources(
    frames: list[ImageFrame],
    catalogs: Any,
    fwhm: float | None,
    threshold: float | None,
    options: RefineOptions,
) -> FrameSources:
    fits_distortion = options["distortion"] is not None
    for frame in frames:
        if fits_distortion and frame.has_spectral_axis and not frame.problem:
            raise ValueError(
                f"The WCS of {frame.name} cannot carry SIP distortion: it has more than two axes. "
                "Leave out distortion, or give an image of its combined planes."
            )
    given = _given_sources(frames, catalogs)
    tasks = {i: (fwhm, threshold) for i, table in enumerate(given) if table is None}
    found = extract_all(frames, tasks, options, "Extracting")
    found |= {i: table for i, table in enumerate(given) if isinstance(table, Extracted)}
    problems = {i: frame.problem for i, frame in enumerate(frames) if frame.problem}
    problems |= {i: one for i, one in found.items() if isinstance(one, str)}
    if len(problems) == len(frames):
        raise ValueError(f"No image can be refined. {problems[0]}")
    extracted = {i: one for i, one in found.items() if not isinstance(one, str)}
    return FrameSources(given, extracted, problems, fwhm, threshold)


def extract_all(
    frames: list[ImageFrame], tasks: dict[int, Task], options: RefineOptions, label: str
) -> dict[int, Extracted | str]:
    # A WCS is slow to send.
    work = [(replace(frames[i], wcs=None), *task) for i, task in tasks.items()]
    shown: dict[str, Any] = {"progress": options["progress"], "label": label}
    if options["executor"] is not None or not work:
        found = run_tasks(extract_one, work, executor=options["executor"], **shown)
    else:
        own = [frames[i] for i in tasks]
        may_fork = not any(frame.has_open_file for frame in own)
        most = max(map(bytes_to_extract, own))
        found = run_on_this_machine(extract_one, work, task_bytes=most, may_fork=may_fork, **shown)
    return dict(zip(tasks, found, strict=True))


def extract_one(work: tuple[ImageFrame, float | None, float | None]) -> Extracted | str:
    """The sources, or why there are none."""
    frame, fwhm, threshold = work
    try:
        found = extract_frame(frame, fwhm=fwhm, threshold=threshold)
        return found._replace(sources=Listed.empty()) if _are_blends(frame, fwhm, found) else found
    except OSError as error:
        return str(error)
    except (np.linalg.LinAlgError, ArithmeticError) as error:
        return f"The stars of {frame.name} cannot be measured ({error}). Give catalogs for it."


def _are_blends(frame: ImageFrame, fwhm: float | None, found: Extracted) -> bool:
    """Whether a width was given at which no star shows, and the frame has far narrower ones.

    Its sources are then clumps of stars, which may match, but lie far from any of them.
    """
    if fwhm is None or found.has_own_psf or found.fwhm < _GROSS_WIDTH * WIDEST_COSMIC_RAY:
        return False
    unaided = extract_frame(frame)
    is_richer = unaided.has_own_psf and len(unaided.sources) > len(found.sources)
    return is_richer and found.fwhm > _GROSS_WIDTH * unaided.fwhm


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


def observe(
    frames: list[ImageFrame],
    found: FrameSources,
    options: RefineOptions,
) -> Observations:
    problems = found.problems
    # A frame with a problem keeps its place in the list, as an empty frame with a borrowed WCS.
    borrowed = next(frame.wcs for i, frame in enumerate(frames) if i not in problems)
    observations = read_observations(
        found.tables,
        [borrowed if i in problems else frame.wcs for i, frame in enumerate(frames)],
        origin=options["origin"],
        columns=options["columns"],
        obstime=options["obstime"],
        epochs=np.array([frame.epoch for frame in frames]),
        names=[frame.name for frame in frames],
        canonical=found.extracted,
    )
    cubes = [i for i, frame in enumerate(frames) if frame.has_spectral_axis]
    return replace(
        observations, detections=_outside_masks(observations.detections, frames), cubes=cubes
    )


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
    # Without a WCS, nothing tells where the chips of an exposure lie among each other.
    alone = [i for i, frame in enumerate(frames) if i in problems or frame.hints is not None]
    groups[alone] = -1 - np.arange(len(alone))
    return options | {"groups": groups}
