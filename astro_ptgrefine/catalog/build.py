"""`build_catalog`: the steps in order."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import QTable

from ..core.arrays import Frames, Index
from ..core.quiet import isolate_warnings
from ..core.sphere import ARCSEC, Array, norm, to_angles
from ..core.tasks import Executor, check_executor
from ..exceptions import InputWarning
from ..inputs.frames import Observations, read_observations
from ..inputs.kinds import Labels, ObserverLike, Tables, TimeLike, WCSLike
from ..inputs.observers import read_observers
from ..inputs.options import to_radians
from ..inputs.solved import frame_covariance
from ..result import Refinement
from ..wcs.marks import mark_on
from .footprints import trace_outlines
from .labels import frame_labels
from .linking import link_detections
from .motions.astrometry import fit_astrometry
from .motions.frame_share import FrameCovariance, frames_share
from .nondetections import NO_OBJECT, find_dropouts
from .objects import Members, flux_columns, mean_positions, position_columns, time_columns
from .photometry import common_fluxes
from .result import Catalog
from .stacking import stack_columns


class Moving(NamedTuple):
    """What a catalog with motions needs to know of the frames, besides their dates."""

    observer: Array  # (frames, 3): in au from the barycentre
    covariance: FrameCovariance | None = None


@isolate_warnings
def build_catalog(
    catalogs: Tables,
    wcs: WCSLike | Iterable[WCSLike] | Refinement,
    *,
    motions: bool = False,
    filters: str | int | Labels | None = None,
    visits: str | int | Labels | None = None,
    obstime: TimeLike | None = None,
    observer: ObserverLike | None = None,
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
    wcs : list of `~astropy.wcs.WCS` or `gwcs.wcs.WCS`, or `Refinement`
        The WCS of each frame. With ``motions``, give ``result.wcs`` as it is or the whole
        ``result``, so that the errors include those of the frames.
    motions : bool, optional
        Let objects move, by up to an arcsecond a year, and fit their proper motions and parallaxes
        where their dates allow. See :ref:`catalog-motions`.
    filters, visits : str or list, optional
        A label for all frames, or one for each. Fluxes are averaged filter by filter, and an
        object that one filter of a visit has and another lacks makes a non-detection. By default
        from ``FILTER`` and ``VISIT`` in each table's ``meta``.
    obstime : `~astropy.time.Time` or str, optional
        When the frames were taken: one time, or one for each. By default from the WCS.
    observer : `~astropy.units.Quantity` or `~astropy.coordinates.SkyCoord`, optional
        With ``motions``, where a spacecraft was, as for `refine_pointing`.
    search_radius : `~astropy.units.Quantity`, optional
        The longest link between two detections. By default as long as the Bayes factor favours,
        which is about 7 times their combined error. With ``motions`` it holds within an epoch.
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
    if observer is not None and not motions:
        raise ValueError("observer has no effect without motions=True. Leave it out.")
    refinement = wcs if isinstance(wcs, Refinement) else getattr(wcs, "refinement", None)
    given: Any = wcs.wcs if isinstance(wcs, Refinement) else wcs
    observed = read_observations(catalogs, given, origin=origin, columns=columns, obstime=obstime)
    if nominal := [wcs.name for wcs in observed.wcs if mark_on(wcs.original)]:
        message = (
            f"The WCS of {len(nominal)} frames, such as {nominal[0]}, is only nominal, so the "
            "catalog's positions are not those of the sky. Refine them with a reference first."
        )
        warnings.warn(message, InputWarning, stacklevel=3)
    moving = None
    if motions:
        covariance = None if refinement is None else frame_covariance(refinement, given)
        moving = Moving(read_observers(observer, observed), covariance)
    labels = partial(frame_labels, tables=observed.tables)
    return assemble(
        observed,
        labels(filters, "filter"),
        labels(visits, "visit"),
        radius=radius,
        floor=floor,
        executor=executor,
        progress=progress,
        moving=moving,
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
    moving: Moving | None = None,
) -> Catalog:
    """The catalog of checked inputs."""
    rows = np.flatnonzero(np.isfinite(observed.detections.vector[:, 0]))
    placed, observer = observed.detections.take(rows), None if moving is None else moving.observer
    mosaic, members = link_detections(
        observed.frames, placed, radius, floor, executor, progress, observer
    )
    frames = _frame_table(observed, mosaic, filters, visits, members)
    trusted = members.trusted()
    if moving is None:
        vectors, variance = mean_positions(trusted)
        astrometry = position_columns(members, vectors, variance)
    else:
        frames["observer"] = moving.observer << u.au
        members, vectors, astrometry = _with_motions(observed.frames, members, trusted, moving)

    count = len(vectors)
    object_mosaic = np.zeros(count, np.intp)
    object_mosaic[members.object_id] = mosaic[members.frame]
    factors, units = common_fluxes(observed, filters)
    objects = {
        "object_id": np.arange(count),
        **astrometry,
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


def _with_motions(
    frames: Frames, members: Members, trusted: Members, moving: Moving
) -> tuple[Members, Array, dict[str, Any]]:
    """The members with their objects' motions taken out, those objects' places, and the columns."""
    if (undated := np.flatnonzero(np.isnan(frames.epoch))).size:
        warnings.warn(
            f"No date was found for {undated.size} of {len(frames)} frames, such as frame "
            f"{undated[0]}, so they add nothing to the motions. Give obstime.",
            InputWarning,
            stacklevel=5,
        )
    fit = fit_astrometry(trusted, frames.epoch[trusted.frame], moving.observer[trusted.frame])
    if moving.covariance is not None:
        share = frames_share(fit, trusted, frames, moving.covariance)
        fit = fit._replace(variance=fit.variance + share)
    steps = fit.steps(
        members.object_id, frames.epoch[members.frame], moving.observer[members.frame]
    )
    still = replace(members, vector=members.vector - steps)
    columns = position_columns(still, fit.vector, fit.variance, fit.is_fitted.sum(axis=1))
    return still, fit.vector, columns | fit.columns()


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
