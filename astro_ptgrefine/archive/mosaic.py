"""One mosaic, from its files to its saved catalog."""

import warnings
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import astropy.units as u
import numpy as np

from ..catalog.build import Moving, assemble
from ..catalog.motions.frame_share import FrameCovariance
from ..catalog.storage import TABLES
from ..core.quiet import quiet, recorded_warnings
from ..core.tasks import run_tasks
from ..core.threads import at_most
from ..exceptions import NotRefinedWarning, PtgrefineWarning
from ..extraction.sources import Extracted, as_table
from ..inputs.doubts import collected_doubts, report_doubt
from ..inputs.frames import Observations, read_observations
from ..inputs.observers import read_observers
from ..inputs.solved import frame_covariance
from ..io.images import ImageFrame
from ..refine import refine_images
from .headers import Described, describe
from .parts import write_part
from .plan import Mosaic
from .settings import Settings
from .sources import load_tables

# The columns of Refinement.frames that the catalog keeps, under these names.
_KEPT = {
    **{
        name: name
        for name in ("refined", "status", "tied_to", "shift_east", "shift_north", "twist")
    },
    "ra_err": "pointing_ra_err",
    "dec_err": "pointing_dec_err",
}


def process_mosaic(mosaic: Mosaic, settings: Settings, executor: Any = None) -> None:
    """Save the mosaic's catalog, with notes on what was left out or doubted."""
    threads = at_most(mosaic.threads) if mosaic.threads > 1 else nullcontext()
    with threads, recorded_warnings() as caught:
        warnings.simplefilter("always", PtgrefineWarning)
        warnings.simplefilter("ignore", NotRefinedWarning)  # the table of frames says so
        found, tables, problems = _load(mosaic, settings, executor)
        good = [k for k, problem in enumerate(problems) if problem is None]
        if not good:
            raise ValueError(problems[0])
        found, tables = [found[k] for k in good], [tables[k] for k in good]
        observed = _observe([one.frame for one in found], tables, settings)
        count, covariance, moving = len(found), None, None
        outcome = {"refined": np.zeros(count, bool), "status": ["WCS taken as final"] * count}
        if settings.refine and count == 1 and settings.reference is None:
            outcome["status"] = ["overlaps no other frame"]
        elif settings.refine:
            images = [one.frame for one in found]
            observed, outcome, covariance = _refine(observed, images, tables, mosaic, settings)
        if settings.motions:
            in_headers = [one.frame.observer for one in found] * u.au
            moving = Moving(read_observers(in_headers, observed), covariance)
        catalog = assemble(
            observed,
            [one.filter for one in found],
            [one.visit for one in found],
            radius=settings.link_radius,
            floor=settings.error_floor,
            moving=moving,
        )

    frames = catalog.frames
    frames.add_columns(list(outcome.values()), names=list(outcome), copy=False)
    # With no reference, a frame that overlaps no other has nothing to be refined against.
    overlaps = np.bincount(frames["mosaic"])[frames["mosaic"]] > 1
    expected = settings.refine & (overlaps | (settings.reference is not None))
    notes = {
        "problems": problems,
        "warnings": list(dict.fromkeys(str(warning.message) for warning in caught)),
        "objects": len(catalog.objects),
        "detections": len(catalog.detections),
        "mosaics": int(frames["mosaic"].max()) + 1,
        "refined": int(frames["refined"].sum()),
        "tied": int(np.sum(frames["tied_to"] == "reference")) if "tied_to" in outcome else 0,
        "unrefined": int(np.sum(expected & ~frames["refined"])),
    }
    write_part(mosaic.part, {name: getattr(catalog, name) for name in TABLES}, notes)


def _load(
    mosaic: Mosaic, settings: Settings, executor: Any
) -> tuple[list[Described], list[Any], list[str | None]]:
    exposures = [
        [one._replace(frame=replace(one.frame, exposure=k)) for one in describe(entry, settings)]
        for k, entry in enumerate(mosaic.entries)
    ]
    found = [one for exposure in exposures for one in exposure]
    if len(found) != len(mosaic.frames):
        raise ValueError("Its files changed during the run. Run the command again.")
    loaded = run_tasks(partial(_load_exposure, settings=settings), exposures, executor=executor)
    for _, _, doubts in loaded:
        for frame, doubt in doubts:
            report_doubt(frame, doubt)
    return found, [t for one in loaded for t in one[0]], [p for one in loaded for p in one[1]]


def _load_exposure(
    found: list[Described], settings: Settings
) -> tuple[list[Any], list[str | None], list[tuple[str, str]]]:
    """The tables, the problems and the doubts, which a worker must hand back to be noted."""
    with collected_doubts() as doubts:
        tables, problems = load_tables(found, settings)
    return tables, problems, doubts


def _observe(frames: list[ImageFrame], tables: list[Any], settings: Settings) -> Observations:
    epochs, obstime = np.array([f.epoch for f in frames]), settings.refinement.get("obstime")
    with quiet():  # loading has given them, file by file
        wcs = [frame.wcs for frame in frames]
        return read_observations(
            list(map(as_table, tables)),
            wcs,
            obstime=obstime,
            epochs=epochs,
            **settings.table_options,
        )


def _refine(
    observed: Observations,
    frames: list[ImageFrame],
    sources: list[Any],
    mosaic: Mosaic,
    settings: Settings,
) -> tuple[Observations, dict[str, Any], FrameCovariance | None]:
    options = dict(settings.refinement)
    reference_is_far = settings.reference is not None and mosaic.reference is None
    if mosaic.reference is None:
        options.pop("reference_columns", None)
        if options.pop("reference_only", False) or len(frames) == 1:
            status = ["no reference star is near"] * len(frames)
            return observed, {"refined": np.zeros(len(frames), bool), "status": status}, None
    catalogs = [
        s if isinstance(s, Extracted) else t for s, t in zip(sources, observed.tables, strict=True)
    ]
    if is_extracted := any(isinstance(s, Extracted) for s in sources):
        options |= settings.extraction
    result = refine_images(frames, mosaic.reference, catalogs=catalogs, progress=False, **options)
    if is_extracted:  # some may have been searched deeper, or had their pixel phases mended
        observed = _observe(frames, result._tables, settings)
    outcome = {new: result.frames[old] for old, new in _KEPT.items()}
    if reference_is_far:
        outcome["status"] = [
            f"{status}{'; ' if ':' in status else ': '}no reference star is near"
            for status in outcome["status"]
        ]

    # By pixel: a table with sky positions only would be read afresh, and so would not move.
    ends = np.cumsum([len(table) for table in observed.tables])[:-1]
    pixels = [{"x": p[:, 0], "y": p[:, 1]} for p in np.split(observed.detections.pixel, ends)]
    moved = read_observations(pixels, result.wcs, epochs=observed.frames.epoch)
    refined = Observations(
        moved.wcs,
        observed.tables,
        moved.frames,
        replace(observed.detections, vector=moved.detections.vector),
    )
    return refined, outcome, frame_covariance(result, result.wcs) if settings.motions else None
