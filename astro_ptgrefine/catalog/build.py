"""`build_catalog`: the steps in order."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable

from ..core.arrays import Index
from ..core.quiet import isolate_warnings
from ..core.sphere import ARCSEC, Array, norm, to_angles
from ..core.tasks import Executor, check_executor
from ..inputs.frames import Observations, read_observations
from ..inputs.kinds import Labels, Tables, TimeLike, WCSLike
from ..inputs.options import to_radians
from .footprints import trace_outlines
from .labels import frame_labels
from .linking import link_detections
from .nondetections import NO_OBJECT, find_dropouts
from .objects import Members, flux_columns, mean_positions, position_columns, time_columns
from .photometry import common_fluxes
from .result import Catalog
from .stacking import stack_columns


@isolate_warnings
def build_catalog(
    catalogs: Tables,
    wcs: WCSLike | Iterable[WCSLike],
    *,
    filters: str | int | Labels | None = None,
    visits: str | int | Labels | None = None,
    obstime: TimeLike | None = None,
    search_radius: u.Quantity | None = None,
    error_floor: u.Quantity | None = None,
    origin: int | None = None,
    columns: dict[str, str] | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> Catalog:
    """Cross-match the source tables of overlapping frames into a catalog of objects.

    The WCS are taken as final: refine them first with `refine_pointing`. They apply to pixel
    positions. A table that has only sky positions keeps those, whatever its WCS.

    Parameters
    ----------
    catalogs : list of `~astropy.table.Table` or path-like
        The sources of each frame, as for `refine_pointing`. One table also works.
    wcs : list of `~astropy.wcs.WCS` or `gwcs.wcs.WCS`
        The WCS of each frame.
    filters, visits : str or list, optional
        A label for all frames, or one for each. Fluxes are averaged filter by filter, and an
        object that one filter of a visit has and another lacks makes a non-detection. By default
        from ``FILTER`` and ``VISIT`` in each table's ``meta``.
    obstime : `~astropy.time.Time` or str, optional
        When the frames were taken: one time, or one for each. By default from the WCS.
    search_radius : `~astropy.units.Quantity`, optional
        The longest link between two detections. By default as long as the Bayes factor favours,
        which is about 7 times their combined error.
    error_floor : `~astropy.units.Quantity`, optional
        An error per axis to add in quadrature to every detection's own. Zero takes the tables at
        their word. By default missing or understated errors are measured from the overlaps.
    origin : {0, 1}, optional
        The number of the first pixel. By default the convention of the table's producer.
    columns : dict, optional
        The names of columns that are not recognised, such as ``{"x": "XPOS", "y": "YPOS"}``.
    executor : `concurrent.futures.Executor` or `distributed.Client`, optional
        Matches disjoint mosaics in parallel.
    progress : bool, optional
        Whether to show a progress bar on a terminal.

    Returns
    -------
    Catalog

    Notes
    -----
    The method is that of Budavari & Lubow (2012, ApJ 761, 188). Detections are linked by
    friends-of-friends, and each group is divided so as to maximise the Bayes factor of their
    eq. 12, with no frame twice in an object. Groups of up to 8 are divided exactly.

    Examples
    --------
    >>> from astro_ptgrefine import build_catalog
    >>> from astro_ptgrefine.simulate import simulate_mosaic
    >>> mosaic = simulate_mosaic(1, 1, repeats=5, dither=0, completeness=1)
    >>> catalog = build_catalog(mosaic.catalogs, mosaic.true_wcs)
    >>> set(catalog.objects["n_detections"].tolist())
    {5}
    """
    check_executor(executor)
    radius = np.inf if search_radius is None else _one_angle(search_radius, "search_radius")
    floor = None if error_floor is None else _error_floor(error_floor)
    observed = read_observations(catalogs, wcs, origin=origin, columns=columns, obstime=obstime)
    labels = partial(frame_labels, tables=observed.tables)
    return assemble(
        observed,
        labels(filters, "filter"),
        labels(visits, "visit"),
        radius=radius,
        floor=floor,
        executor=executor,
        progress=progress,
    )


def _one_angle(value: Any, name: str) -> float:
    angle = to_radians(value, name)
    if angle.size != 1 or np.isnan(angle).any():
        raise ValueError(f"{name} must be one angle, such as 0.1 * u.arcsec; got {value!r}.")
    return angle.item()


def _error_floor(value: Any) -> float:
    is_zero = np.ndim(value) == 0 and getattr(value, "value", value) == 0
    return 0.0 if is_zero else _one_angle(value, "error_floor")


def assemble(
    observed: Observations,
    filters: Sequence[str],
    visits: Sequence[str],
    *,
    radius: float = np.inf,
    floor: float | None = None,
    executor: Executor | None = None,
    progress: bool = False,
) -> Catalog:
    """The catalog of checked inputs."""
    rows = np.flatnonzero(np.isfinite(observed.detections.vector[:, 0]))
    mosaic, members = link_detections(
        observed.frames, observed.detections.take(rows), radius, floor, executor, progress
    )
    frames = _frame_table(observed, mosaic, filters, visits, members)
    trusted = members.trusted()
    vectors, variance = mean_positions(trusted)

    count = len(vectors)
    object_mosaic = np.zeros(count, np.intp)
    object_mosaic[members.object_id] = mosaic[members.frame]
    factors, units = common_fluxes(observed, filters)
    objects = {
        "object_id": np.arange(count),
        **position_columns(members, vectors, variance),
        "mosaic": object_mosaic,
        **time_columns(members, np.asarray(frames["mjd"]), count),
        **flux_columns(trusted, filters, factors, units, count),
    }
    return Catalog(
        objects=QTable(objects, copy=False),
        detections=_detection_table(observed, rows, members, vectors),
        frames=frames,
        non_detections=find_dropouts(frames, vectors, members.object_id, members.frame),
    )


def _frame_table(
    observed: Observations,
    mosaic: Index,
    filters: Sequence[str],
    visits: Sequence[str],
    members: Members,
) -> QTable:
    ra, dec = to_angles(trace_outlines(observed.wcs, observed.frames))
    count = len(mosaic)
    matched = np.bincount(members.object_id)[members.object_id] > 1
    columns = {
        "frame": np.arange(count),
        "mosaic": mosaic,
        "filter": np.array(filters, str),
        "visit": np.array(visits, str),
        "mjd": np.round(51_544.5 + 365.25 * (observed.frames.epoch - 2000), 9),
        "n_detections": np.bincount(observed.detections.frame, minlength=count),
        "n_matched": np.bincount(members.frame[matched], minlength=count),
        "footprint_ra": ra << u.deg,
        "footprint_dec": dec << u.deg,
    }
    return QTable(columns, copy=False)


def _detection_table(
    observed: Observations, rows: Index, members: Members, vectors: Array
) -> QTable:
    detections = observed.detections
    object_id = np.full(len(detections), NO_OBJECT)
    error, offset = np.full((2, len(detections)), np.nan)
    object_id[rows] = members.object_id
    error[rows] = np.sqrt(members.ellipse[:, :2].mean(axis=1))
    offset[rows] = norm(members.vector - vectors.take(members.object_id, 0))
    ra, dec = to_angles(detections.vector)
    columns = {
        "frame": detections.frame,
        "row": detections.row,
        "object_id": object_id,
        "ra": ra << u.deg,
        "dec": dec << u.deg,
        "position_err": error / ARCSEC << u.arcsec,
        "residual": offset / ARCSEC << u.arcsec,
        "usable": detections.usable,
    }
    return QTable(columns | stack_columns(observed.tables, list(columns)), copy=False)
