"""Refinement from source tables and from images."""

from collections.abc import Iterable
from functools import partial
from typing import Unpack

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import QTable

from . import imaging, pipeline
from .core.arrays import Reference
from .core.quiet import isolate_warnings
from .core.tasks import check_executor
from .inputs.frames import Observations, read_observations
from .inputs.keywords import MatchOptions, RefineOptions, spelt_out, with_defaults
from .inputs.kinds import ImageLike, MaskLike, ReferenceLike, Tables, WCSLike
from .inputs.options import frame_epochs
from .inputs.request import check_options
from .inputs.rules import MatchRules, match_pairs
from .io.images import list_images, with_masks
from .regrouping import fetched
from .report import warn
from .result import Refinement
from .reuse import joining
from .reuse.provenance import note_provenance

__all__ = ["match_sources", "refine_images", "refine_pointing"]


@isolate_warnings
@spelt_out
def refine_pointing(
    catalogs: Tables,
    wcs: WCSLike | Iterable[WCSLike],
    reference: ReferenceLike | None = None,
    **options: Unpack[RefineOptions],
) -> Refinement:
    """Make the WCS of overlapping frames agree with each other and with a reference.

    Sources are matched between frames and to the reference, and all frames are corrected in one
    least-squares solution. No option needs tuning, and no input is changed.

    Parameters
    ----------
    catalogs : `~astropy.table.Table` or path, or a list of them
        The sources of each frame: ``x`` and ``y`` (0-based), and if known ``x_err``, ``y_err``
        and ``flux``. The tables of the usual extractors work as they are; see :doc:`/tables`.
    wcs : `~astropy.wcs.WCS` or ``gwcs.WCS``, or a list of them
        One for each catalog.
    reference : `~astropy.table.Table`, `~astropy.coordinates.SkyCoord`, path or str, optional
        Reference stars, or a name for `fetch_reference`, such as ``"gaia"`` or ``"2mass"``. An
        image with a good WCS, in any form that `refine_images` takes, gives its stars. Without a
        reference, the frames are aligned to each other.
    fit : {"auto", "shift", "rigid", "similarity", "affine"}
        The correction of each frame or group. ``"auto"`` starts rigid, and adds the scale, skew,
        places of chips and distortion that the data support; see :doc:`/distortion`. The others
        are a shift; a twist as well; a scale as well; and a skew as well.
    distortion : int, optional
        The degree, 2 to 5, of a polynomial fitted for each detector and written as SIP, in place
        of one that is chosen.
    groups : sequence, optional
        A label for each frame. Frames with one label, the chips of an exposure, move as one.
    detectors : sequence, optional
        A label for each frame. Frames with one label share their distortion, unless it is
        chosen and found to differ. By default these are the frames of equal size and scale that
        hold the same place in their groups.
    anchor : int or sequence of int, optional
        Without a reference, the frames that are held fixed. By default, the best-connected one;
        also, with a warning, if those that are given cannot be aligned to any other.
    search_radius : `~astropy.units.Quantity`, optional
        The largest pointing error to look for. By default, a quarter of a frame on each axis, and
        a whole frame for those that are not found there. If it is so small that a chance star is
        unlikely to lie within it, one star is enough.
    pointing_sigma, twist_sigma : `~astropy.units.Quantity`, optional
        The 1-sigma errors of the input WCS, per axis and in twist: one value, or one for each
        frame. ``pointing_sigma`` may be an (east, north) row for each frame. What is not given,
        or is NaN, is estimated from the ensemble. Twists are searched out to a degree, or four
        times ``twist_sigma`` if that is more; without it, a frame that is not found there is tried
        at any roll and either parity.
    obstime : `~astropy.time.Time`, optional
        The time of all frames or of each, for proper motions. By default, that of each WCS.
    observer : `~astropy.units.Quantity` or `~astropy.coordinates.SkyCoord`, optional
        For parallaxes, where a spacecraft was: x, y and z from the barycentre, for all frames or
        for each. By default, from the header or the table's ``meta``, or else the Earth. See
        :ref:`observers`.
    origin : {0, 1}, optional
        The coordinate of the centre of the first pixel. By default, that of the table's maker.
    columns, reference_columns : dict, optional
        The names of columns that are not recognised, such as ``{"x": "col1", "y": "col2"}``.
    matches : `~astropy.table.Table`, optional
        Matches to use in place of the automatic ones: the table of `match_sources`, or any with
        the columns ``star``, ``frame`` and ``row``. See :ref:`matches-table`.
    reference_only : bool
        Match each frame to the reference alone, not to other frames.
    brightest : int, optional
        Use only this many sources of each frame.
    flux_tolerance : float, optional
        Match only sources whose fluxes differ by at most this fraction of their mean. The frames
        must share a flux scale; the reference is scaled to each frame.
    robust : bool
        If `False`, take the matches, errors and priors as given: plain least squares.
        ``fit="auto"`` is then rigid.
    executor : `concurrent.futures.Executor` or ``distributed.Client``, optional
        Runs the separate mosaics of a large survey side by side. See :doc:`/large-runs`.
    progress : bool
        Show a progress bar for long work, on a terminal.

    Returns
    -------
    `Refinement`
        The new WCS objects, and a table of what happened to each frame.

    Warns
    -----
    NotRefinedWarning
        Some frames keep their input WCS.
    InputWarning
        An ``anchor`` could not be used, or several disagree; or the new WCS is only nominal.
    ReferenceWarning
        Some frames could not be tied to the reference, or its motions could not be applied.
    ResidualPatternWarning
        The model does not fit some frames.

    Notes
    -----
    :doc:`/method` describes the matching, the solution, its verification and the error bars.

    Examples
    --------
    >>> from astro_ptgrefine import refine_pointing
    >>> from astro_ptgrefine.simulate import simulate_mosaic
    >>> mosaic = simulate_mosaic(3, 3)
    >>> result = refine_pointing(mosaic.catalogs, mosaic.wcs, mosaic.reference)
    >>> print(result.frames["refined"].all())
    True
    >>> print(mosaic.errors(result.wcs).max() < mosaic.errors(mosaic.wcs).min())
    True
    """
    options = with_defaults(options)
    observations, stars = _read_tables(catalogs, wcs, reference, options)
    result, remarks, _ = pipeline.run(observations, stars, options)
    note_provenance(result, reference, options)
    warn.raise_all([*remarks, *warn.about_frames(result.frames, options["anchor"])])
    return result


@isolate_warnings
@spelt_out
def refine_images(
    images: ImageLike | Iterable[ImageLike],
    reference: ReferenceLike | None = None,
    *,
    catalogs: Tables | None = None,
    fwhm: float | None = None,
    threshold: float | None = None,
    mask: MaskLike | Iterable[MaskLike | None] | None = None,
    near: SkyCoord | None = None,
    pixel_scale: u.Quantity | None = None,
    **options: Unpack[RefineOptions],
) -> Refinement:
    """Find the stars in some images, and refine their WCS.

    The keywords that are not listed here are those of `refine_pointing`. The headers supply
    their defaults: the science extensions of one file are a group, times are those of the
    exposures, and priors come from ``CRDER1``, ``CRDER2`` and ``UNCRTPA``. Without a reference,
    frames that an earlier run tied to one are the anchors of the others.

    Parameters
    ----------
    images : path, HDU, HDUList, `~astropy.nddata.NDData`, a list of them, or ImageFileCollection
        Each science extension is a frame. A file that cannot be read is one frame, which is not
        refined. See :doc:`/images`.
    reference : `~astropy.table.Table`, `~astropy.coordinates.SkyCoord`, path or str, optional
        As for `refine_pointing`.
    catalogs : list of `~astropy.table.Table` or paths, optional
        The sources of each frame, if you have them already. `None` in the list asks for that
        frame's sources to be extracted.
    fwhm, threshold : float, optional
        As for `extract_sources`. Unless ``threshold`` is given, a frame that yields too few
        sources to match is searched deeper.
    mask : array, path or regions, or a list of them, optional
        What to leave out, such as a foreground or a bad corner: one mask for all frames, or one
        or `None` for each. It applies to ``catalogs`` too. See :ref:`masks`.
    near : `~astropy.coordinates.SkyCoord`, optional
        For images with no WCS, about where they point, to within a frame's width: one place for
        all frames or one for each. By default, from the header. See :doc:`/raw-frames`.
    pixel_scale : `~astropy.units.Quantity`, optional
        The same for the angle that a pixel spans, to within a factor of two.

    Returns
    -------
    `Refinement`
        Its table of frames also has ``name``, ``fwhm`` and ``elongation``. Save the images with
        `write_images`.

    Examples
    --------
    >>> from astro_ptgrefine import refine_images
    >>> from astro_ptgrefine.simulate import simulate_mosaic
    >>> mosaic = simulate_mosaic(2, 2)
    >>> result = refine_images(list(mosaic.render()), mosaic.reference)
    >>> print(result.frames["refined"].all())
    True
    """
    options = with_defaults(options)
    check_executor(options["executor"])
    listed = with_masks(list_images(images, to_write=True), mask)
    frames = imaging.with_guesses(listed, near, pixel_scale, absolute=reference is not None)
    if not frames:
        raise ValueError("images is empty. Give at least one image.")
    check_options(options, len(frames), absolute=reference is not None)
    frame_epochs(options["obstime"], np.zeros(len(frames)))
    stars = pipeline.read_or_defer(reference, options["reference_columns"])

    found = imaging.gather_sources(frames, catalogs, fwhm, threshold, options)
    observations = imaging.observe(frames, found, options)
    anchor, own_options = options["anchor"], options
    given = {**options, "fwhm": fwhm, "threshold": threshold, "mask": mask, "catalogs": catalogs}
    given |= {"near": near, "pixel_scale": pixel_scale}
    options = imaging.with_header_defaults(options, frames, found.problems)
    if reference is None:
        options = joining.with_old_frames_held(options, frames, found.problems)
    if options["observer"] is None:
        options["observer"] = [frame.observer for frame in frames] * u.au
    solve = partial(pipeline.run, reference=stars, options=options, given=own_options)
    run = imaging.best_run(solve, frames, found, observations, options)
    result = imaging.with_images(run, frames, listed)
    remarks = [*imaging.about_masks(run.sources, frames), *run.remarks]
    if anchor is None:
        result = joining.with_old_ties(result, frames)
    note_provenance(result, reference, given)
    remarks += joining.about_lost_ties(result, frames)
    warn.raise_all([*remarks, *warn.about_frames(result.frames, anchor)])
    return result


@isolate_warnings
@spelt_out
def match_sources(
    catalogs: Tables,
    wcs: WCSLike | Iterable[WCSLike],
    reference: ReferenceLike | None = None,
    *,
    rules: MatchRules | None = None,
    **options: Unpack[MatchOptions],
) -> QTable:
    """Find which sources of overlapping frames, and of a reference, are the same star.

    The arguments are those of `refine_pointing`. The frames are aligned along the way, so the
    matches are those that a refinement would end with.

    Parameters
    ----------
    rules : `MatchRules`, optional
        Match by these fixed rules instead, without aligning. Each ``star`` is then one pair of
        sources, so that ``refine_pointing(matches=..., robust=False)`` minimises the pairwise
        cost of Masci et al. (2004). The options of the fit have no effect.

    Returns
    -------
    `~astropy.table.QTable`
        A row for each measurement of each star, with ``star``, ``frame`` (-1 for the reference)
        and ``row``; see :ref:`matches-table`. Edit it at will, and pass it to
        `refine_pointing` as ``matches``.

    Examples
    --------
    >>> from astro_ptgrefine import match_sources, refine_pointing
    >>> from astro_ptgrefine.simulate import simulate_mosaic
    >>> mosaic = simulate_mosaic(2, 2)
    >>> matches = match_sources(mosaic.catalogs, mosaic.wcs)
    >>> matches.colnames[:3]
    ['star', 'frame', 'row']
    >>> result = refine_pointing(mosaic.catalogs, mosaic.wcs, matches=matches)
    >>> len(result.matches) == len(matches)
    True
    """
    every_option = with_defaults(options)
    observations, stars = _read_tables(catalogs, wcs, reference, every_option)
    if rules is not None:
        return _match_by_rules(rules, observations, stars, every_option)
    result, remarks, _ = pipeline.run(observations, stars, every_option)
    warn.raise_all(remarks)
    return result.matches


def _read_tables(
    catalogs: Tables,
    wcs: WCSLike | Iterable[WCSLike],
    reference: ReferenceLike | None,
    options: RefineOptions,
) -> tuple[Observations, Reference | str | None]:
    check_executor(options["executor"])
    origin, columns, obstime = options["origin"], options["columns"], options["obstime"]
    observations = read_observations(catalogs, wcs, origin=origin, columns=columns, obstime=obstime)
    check_options(options, len(observations.wcs), absolute=reference is not None)
    return observations, pipeline.read_or_defer(reference, options["reference_columns"])


def _match_by_rules(
    rules: MatchRules,
    observations: Observations,
    reference: Reference | str | None,
    options: RefineOptions,
) -> QTable:
    if not isinstance(rules, MatchRules):
        raise TypeError(f"rules must be a MatchRules, such as MatchRules(); got {rules!r}.")
    for name in ("search_radius", "brightest", "flux_tolerance"):
        if options.get(name) is not None:
            raise ValueError(f"{name} does not go with rules. Set its counterpart in MatchRules.")
    if isinstance(reference, str):
        reference = fetched(observations, reference, rules.radius.to_value("rad"))
    stars = Reference.empty() if reference is None else reference
    seen, epochs = observations.detections, observations.frames.epoch
    return QTable(match_pairs(rules, seen, stars, epochs, reference_only=options["reference_only"]))
