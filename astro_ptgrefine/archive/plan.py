"""Divide an archive into mosaics by its headers, and name each by what goes into it."""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import Table
from scipy.spatial import KDTree

from ..catalog.storage import FORMAT_VERSION
from ..core.arrays import Frames, Index
from ..core.overlaps import join_labels, label_mosaics
from ..core.quiet import quiet, recorded_warnings
from ..core.sphere import ARCSEC, Array
from ..core.tasks import run_tasks
from ..extraction.sources import as_table
from ..inputs.frames import read_observations
from ..inputs.reference import read_reference
from ..io.paths import user_path
from ..io.tables import read_table
from ..reference import names_a_catalog
from ..reuse.reference_image import image_stars, is_image
from .entries import Entry
from .headers import describe
from .parts import PART_VERSION
from .settings import Settings
from .sources import load_tables

_FILES_PER_TASK = 25
# In frame radii: how far a frame may move when no search radius is given, and how far its
# distorted edges may bulge.
_PLAY, _BULGE = 0.2, 0.02
_PROPER_MOTION_ROOM = 120 * ARCSEC


class Scan(NamedTuple):
    """What the headers of one entry say."""

    names: list[str]  # of its frames
    problems: list[str | None]
    frames: Frames | None  # those without a problem
    stamp: str  # changes when its files do
    needs_extraction: bool
    has_filter: bool
    has_visit: bool


@dataclass(frozen=True)
class Mosaic:
    """Entries that must be done together. The chips of one exposure always are."""

    entries: list[Entry]
    frames: Index  # the numbers of their frames in the whole archive
    needs_extraction: bool
    reference: Any
    part: Path  # where its catalog is saved
    threads: int = 1  # that its solution may use


def scan_entries(
    entries: list[Entry], settings: Settings, executor: Any, progress: bool
) -> list[Scan]:
    batches = [entries[k : k + _FILES_PER_TASK] for k in range(0, len(entries), _FILES_PER_TASK)]
    scan = partial(_scan_batch, settings=settings)
    found = run_tasks(scan, batches, executor=executor, progress=progress, label="Reading headers")
    return [one for batch in found for one in batch]


def _scan_batch(entries: list[Entry], settings: Settings) -> list[Scan]:
    # The same warnings come again, and are reported, when the mosaic is done.
    with recorded_warnings(), quiet():  # threads take turns, or one would end another's quiet
        return [_scan(entry, settings) for entry in entries]


def _scan(entry: Entry, settings: Settings) -> Scan:
    stamps = [_stamp(entry.path), _stamp(entry.table)]
    found = describe(entry, settings)
    stamps += [_stamp(path) for path in found[0].frame.files.values()]
    problems = [one.frame.problem for one in found]
    tables: list[Any] = [Table()] * len(found)
    if any(one.table and one.frame.wcs and not one.frame.wcs.pixel_shape for one in found):
        tables, problems = load_tables(found, settings)  # only its sources tell its size
    good = [k for k, problem in enumerate(problems) if problem is None]
    frames = None
    if good:
        wcs = [found[k].frame.wcs for k in good]
        frames = read_observations(
            [as_table(tables[k]) for k in good], wcs, **settings.table_options
        ).frames
    return Scan(
        [entry.name + one.frame.name.removeprefix(entry.path.name) for one in found]
        if len(found) > 1
        else [entry.name],
        problems,
        frames,
        " ".join(stamps),
        found[0].table is None,
        any(one.filter for one in found),
        any(one.visit for one in found),
    )


def _stamp(path: Path | None) -> str:
    if path is None:
        return ""
    try:
        status = Path(path if path.exists() else str(path).rpartition("[")[0] or path).stat()
    except OSError:
        return f"{path}: absent"
    return f"{path}: {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"


class ReferenceStars:
    """Reads a reference file once, and hands each mosaic the stars near it."""

    def __init__(self, settings: Settings) -> None:
        self.name, self.stamp, self.table = settings.reference, "", None
        if self.name is not None and not names_a_catalog(self.name):
            self.stamp = _stamp(user_path(self.name).absolute())
            columns = settings.refinement.get("reference_columns")
            read = image_stars if columns is None and is_image(self.name) else read_table
            self.table = read(self.name)
            stars = read_reference(self.table, columns=columns)
            self.rows, self.tree = stars.row, KDTree(stars.vector)

    def near(self, centre: Array, radius: Array) -> Any:
        if self.table is None:
            return self.name
        found: set[int] = set()
        for point, reach in zip(centre, radius + _PROPER_MOTION_ROOM, strict=True):
            found.update(self.tree.query_ball_point(point, reach))
        return self.table[self.rows[sorted(found)]] if found else None


def plan_mosaics(
    entries: list[Entry],
    scans: list[Scan],
    settings: Settings,
    reference: ReferenceStars,
    folder: Path,
) -> list[Mosaic]:
    """In order of their first entries. An entry with no usable frame is in none."""
    placed = [(k, scan.frames) for k, scan in enumerate(scans) if scan.frames is not None]
    if not placed:
        return []
    owner = np.concatenate([np.full(len(frames), k) for k, frames in placed])
    frames = Frames(
        *(np.concatenate([getattr(f, field.name) for _, f in placed]) for field in fields(Frames))
    )
    play = _PLAY * frames.radius * settings.refine
    if settings.refine and "search_radius" in settings.refinement:
        play = np.full(len(frames), settings.refinement["search_radius"].to_value(u.rad))
    labels = label_mosaics(frames, margin=play + _BULGE * frames.radius + frames.pixel_scale)
    labels = join_labels(labels, np.arange(owner.size), np.searchsorted(owner, owner))

    starts = np.cumsum([0, *(len(scan.names) for scan in scans)])
    versions = version("astro_ptgrefine"), FORMAT_VERSION, PART_VERSION
    common = f"{versions} {settings} {reference.stamp} {_stamp(settings.extraction.get('mask'))}"
    reach = frames.radius + 2 * play
    order = np.argsort(labels, kind="stable")
    mosaics = []
    for rows in sorted(np.split(order, np.flatnonzero(np.diff(labels[order])) + 1), key=min):
        members = np.unique(owner[rows])
        mosaics.append(
            Mosaic(
                [entries[k] for k in members],
                np.concatenate([np.arange(starts[k], starts[k + 1]) for k in members]),
                any(scans[k].needs_extraction for k in members),
                reference.near(frames.centre[rows], reach[rows]),
                folder / f"{_digest([common, *(scans[k].stamp for k in members)])}.mosaic",
            )
        )
    return mosaics


def _digest(texts: Sequence[str]) -> str:
    return hashlib.sha256(os.fsencode("\n".join(texts))).hexdigest()[:32]
