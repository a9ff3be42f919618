"""Solving all mosaics, and solving again those whose frames the quad search puts elsewhere.

A lost frame can change mosaic, so this one regrouping stands above the engine's driver.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .core.arrays import Mask, Reference
from .core.segments import linked_sets, total
from .core.sphere import Array, normalized
from .core.survey import HIGHEST_DEGREE, TERMS, Survey, default_search_radius
from .core.tasks import run_tasks
from .core.threads import one_thread_if_small
from .engine.driver import refine_mosaics
from .engine.mosaics import batches, split
from .engine.outcome import Outcome, StatusCode, is_refined
from .engine.prepare import canonical
from .engine.problem import twist_range
from .engine.score import score_tolerance
from .engine.search.placements import Limits, Placement, frames_to_seek, lost_frames
from .engine.search.quad_index import REACH
from .engine.search.wide import place_lost_frames
from .exceptions import ReferenceServiceError
from .inputs.frames import Observations, with_other_wcs
from .inputs.keywords import RefineOptions
from .inputs.reference import read_reference
from .inputs.request import make_survey, read_prior, read_settings
from .reference import fetch_over
from .reference.bright import fetch_brightest
from .report.tables import all_frames
from .wcs.adapters import FrameWCS, wrap_wcs
from .wcs.base import pixel_grid

_GRID = 7  # points along each side of a frame, to which its new WCS is fitted
# Reference stars to a frame that are fetched round the lost ones. With a scale of half, a frame
# has a quarter of them.
_BRIGHT_STARS = 240
_TRIAL_SCALE = 1e-4  # by which a WCS is asked to change, to see whether it can


class Solved(NamedTuple):
    """The outcomes of all mosaics, and the WCS that they are corrections of."""

    survey: Survey
    mosaics: list[Survey]
    outcomes: list[Outcome]
    adapters: list[FrameWCS]  # of each frame: its own WCS, or the new initial one
    placements: dict[int, Placement]  # by frame, also those that the user's limits do not allow
    is_held_back: Mask  # (frames,): their WCS cannot carry the model that was chosen at first


def solve_all(
    observations: Observations,
    reference: Reference | str | None,
    options: RefineOptions,
    given: RefineOptions,
    is_guessed: Mask,
) -> Solved:
    """Solve; seek the frames that are lost or unexplained; and solve their mosaics again.

    ``given`` has the options as the user gave them. ``is_guessed`` marks the frames that have only
    hints. Those would not match a reference, so if all do, the first step is left out.
    """
    catalog, n_frames = reference if isinstance(reference, str) else None, is_guessed.size
    is_blind = reference is not None and is_guessed.all() and options["matches"] is None
    first_reference = Reference.empty() if is_blind and catalog else reference
    survey = _survey(observations, first_reference, options)
    mosaics = [] if is_blind else split(survey)
    outcomes = _outcomes(mosaics, options, may_exit_early=True)
    placements = _placements(survey, outcomes, catalog, given, n_frames)
    # Where the early exit was in vain, the near search may yet tell the stars from cosmic rays.
    in_vain = [
        k
        for k, outcome in enumerate(outcomes)
        if not outcome.is_final and placements.keys().isdisjoint(outcome.frames.index.tolist())
    ]
    for k, outcome in zip(in_vain, _outcomes([mosaics[k] for k in in_vain], options), strict=True):
        outcomes[k] = outcome
    if any(np.any(outcomes[k].is_matched) for k in in_vain):
        placements = _placements(survey, outcomes, catalog, given, n_frames)

    found = all_frames(n_frames, outcomes)
    new_wcs, placements = _initial_wcs(observations, placements)
    is_moved = np.isin(np.arange(n_frames), list(new_wcs))
    # One that belongs where the user does not let it go must not stay where it matched by chance.
    is_barred = np.isin(np.arange(n_frames), [i for i, p in placements.items() if p.barred_by])
    is_barred &= is_refined(found.status_code)
    is_barred[survey.options.index] &= lost_frames(survey, found)
    is_held_back = np.zeros(n_frames, bool)
    for mosaic in mosaics:
        degree = found.degree[mosaic.options.index]
        if mosaic.settings.chooses_model and degree.any():
            most = np.maximum(_within_wcs(mosaic, observations).options.most_degree, 0)
            is_held_back[mosaic.options.index] = (degree > most) & (mosaic.options.most_degree >= 0)
    is_void = is_barred | is_held_back
    if not (is_blind or (is_moved | is_void).any()) and all(o.is_final for o in outcomes):
        return Solved(survey, mosaics, outcomes, observations.wcs, placements, is_held_back)

    seen = observations.detections
    usable = replace(seen, usable=seen.usable & ~is_barred[seen.frame])
    restarted = with_other_wcs(replace(observations, detections=usable), new_wcs)
    if is_blind or (is_moved | is_barred).any():
        survey = _with_new_starts(_survey(restarted, reference, options), is_moved)
    is_stale = is_moved | is_void
    stands = {
        o.frames.index.tobytes(): o
        for o in outcomes
        if o.is_final and not is_stale[o.frames.index].any()
    }
    regrouped = split(survey)
    kept = [stands.get(mosaic.options.index.tobytes()) for mosaic in regrouped]
    changed = [m for m, outcome in zip(regrouped, kept, strict=True) if outcome is None]
    fresh = iter(_outcomes([_within_wcs(mosaic, restarted) for mosaic in changed], options))
    again = [outcome or next(fresh) for outcome in kept]

    reverts = _first_is_better(outcomes, again, is_moved, is_void)
    chosen = [
        (mosaic, outcome)
        for is_first, pairs in ((True, (mosaics, outcomes)), (False, (regrouped, again)))
        for mosaic, outcome in zip(*pairs, strict=True)
        if reverts[outcome.frames.index[0]] == is_first
    ]
    adapters = [
        (observations if is_first else restarted).wcs[i] for i, is_first in enumerate(reverts)
    ]
    placements = {i: placement for i, placement in placements.items() if not reverts[i]}
    mosaics, outcomes = [mosaic for mosaic, _ in chosen], [outcome for _, outcome in chosen]
    return Solved(survey, mosaics, outcomes, adapters, placements, is_held_back)


def fetched(observations: Observations, catalog: str, margin: Array | float | None) -> Reference:
    """Return the stars of a named catalog on the frames, and out to a margin round them."""
    frames = observations.frames
    margin = default_search_radius(frames) if margin is None else margin
    return read_reference(fetch_over(frames.corners, catalog, margin))


def _survey(
    observations: Observations, reference: Reference | str | None, options: RefineOptions
) -> Survey:
    if isinstance(reference, str):
        radius = read_settings(options, absolute=True).search_radius
        reference = fetched(observations, reference, radius)
    return canonical(make_survey(options, observations, reference), options["brightest"])


def _outcomes(
    mosaics: list[Survey], options: RefineOptions, *, may_exit_early: bool = False
) -> list[Outcome]:
    if not mosaics:
        return []
    work, executor = partial(refine_mosaics, may_exit_early=may_exit_early), options["executor"]
    shown: dict[str, Any] = {"progress": options["progress"], "label": "Refining"}
    with one_thread_if_small(max(len(mosaic.detections) for mosaic in mosaics)):
        done = run_tasks(work, batches(mosaics), executor=executor, **shown)
    return [outcome for batch in done for outcome in batch]


def _first_is_better(
    first: list[Outcome], second: list[Outcome], is_moved: Mask, is_void: Mask
) -> Mask:
    """Return the frames whose first solution is to stand against their second.

    Mosaics of the two passes that share a frame are compared as a whole. A first solution cannot
    win if it is void for any frame, and its weak matches, which may be hot pixels, do not count.
    """
    n_frames, both = is_void.size, [*first, *second]
    frame = np.concatenate([np.zeros(0, np.intp), *(o.frames.index for o in both)])
    fellow = np.repeat([o.frames.index[0] for o in both], [len(o.frames) for o in both])
    label = linked_sets(frame, fellow.astype(np.intp), n_frames)
    before, after = all_frames(n_frames, first), all_frames(n_frames, second)
    old, new = total(label, before.score * (before.weak_part < 0)), total(label, after.score)
    is_void = is_void.copy()
    for outcome in first:
        is_void[outcome.frames.index] |= not outcome.is_final
    # Between equals the first stands, unless the second refines more frames.
    n_gained = total(label, is_refined(after.status_code) * 1.0 - is_refined(before.status_code))
    at_stake = total(label, after.score * is_moved)
    lead = np.where(n_gained > 0, score_tolerance(new), -score_tolerance(at_stake))
    is_better = (old > 0) & (old > new + lead)
    return (is_better & (total(label, is_void) == 0))[label]


def _within_wcs(mosaic: Survey, observations: Observations) -> Survey:
    """Return the mosaic with its choice of model limited to what each of its WCS can carry.

    Asking takes time, so it is left until a first solution has called for more than a rotation.
    """
    if not mosaic.settings.chooses_model:
        return mosaic
    index, detector = mosaic.options.index, mosaic.options.detector
    lacks_sip = np.array([observations.wcs[i].why_not_sip() is not None for i in index])
    examples = index[lacks_sip][np.unique(detector[lacks_sip], return_index=True)[1]]
    if not all(_takes_scale(observations.wcs[i], observations.frames.bounds[i]) for i in examples):
        options = replace(mosaic.options, most_degree=np.zeros_like(index))
        return replace(
            mosaic, options=options, settings=replace(mosaic.settings, chooses_model=False)
        )
    most = np.where(lacks_sip | np.isin(index, observations.cubes), 1, HIGHEST_DEGREE)
    most = np.minimum(mosaic.options.most_degree, most)
    return replace(mosaic, options=replace(mosaic.options, most_degree=most))


def _takes_scale(adapter: FrameWCS, bounds: Array) -> bool:
    """Return whether a WCS can be given another scale."""
    x, y = pixel_grid(bounds, _GRID)
    vector = adapter.to_icrs(x, y)
    larger = normalized(vector + _TRIAL_SCALE * (vector - np.nanmean(vector, axis=0)))
    try:
        adapter.reshaped(x, y, larger)
    except ValueError:
        return False
    return True


def _placements(
    survey: Survey,
    outcomes: list[Outcome],
    catalog: str | None,
    given: RefineOptions,
    n_frames: int,
) -> dict[int, Placement]:
    """Return where the quad search puts each frame. ``catalog`` names a reference to fetch."""
    found = all_frames(n_frames, outcomes)
    if not outcomes:
        found.status_code[survey.options.index] = StatusCode.NO_MATCH
    is_lost = frames_to_seek(survey, found) & (survey.matches is None)
    if not is_lost.any():
        return {}
    bright = survey.reference
    if catalog is not None and (survey.settings.search_radius is None or not len(bright)):
        bright = _bright_stars(survey, is_lost, catalog)
    limits = _limits(survey, given, n_frames)
    placements = place_lost_frames(survey, found, outcomes, bright, limits)
    return {i: placement for placement in placements for i in placement.frames.tolist()}


def _initial_wcs(
    observations: Observations, placements: dict[int, Placement]
) -> tuple[dict[int, FrameWCS], dict[int, Placement]]:
    """Return a new WCS for each frame that may move, and the placements, barred where none fits."""
    adapters, placements = {}, dict(placements)
    for i, placement in placements.items():
        if not placement.is_allowed:
            continue
        old, transform = observations.wcs[i], placement.transform
        x, y = pixel_grid(observations.frames.bounds[i], _GRID)
        try:
            if transform.scale[0] == 1 and not transform.is_mirrored[0]:
                new = old.rotated(old.own_rotation(transform.axes[0].T @ placement.old_axes))
            else:
                new = old.reshaped(x, y, placement.place(old.sky.to_icrs(old.to_own(x, y))))
            adapters[i] = wrap_wcs(new, old.name)
        except ValueError:
            placements[i] = placement._replace(barred_by=["its kind of WCS"])
    return adapters, placements


def _limits(survey: Survey, given: RefineOptions, n_frames: int) -> Limits:
    settings, n = survey.settings, len(survey.frames)
    sigma = read_prior(given, n_frames)[survey.options.index, 2]
    turn = np.where(np.isnan(sigma), np.inf, twist_range(sigma))
    if settings.n_terms < TERMS["rigid"]:
        turn = twist_range(np.zeros(n))
    # Hints tell nothing of the roll, and little of the scale, whatever the fit.
    is_guessed = survey.options.is_guessed
    turn[is_guessed] = np.inf
    may_scale = is_guessed | (given["fit"] not in ("shift", "rigid"))
    return Limits(np.full(n, settings.search_radius or np.inf), turn, may_scale)


def _bright_stars(survey: Survey, is_lost: Mask, catalog: str) -> Reference:
    """If the service fails now, the stars that it gave before must do."""
    frames = survey.frames.take(is_lost)
    width = frames.size.max(axis=1) * frames.pixel_scale
    margin = np.fmax(REACH * width, survey.settings.search_radius or 0)
    try:
        return read_reference(
            fetch_brightest(frames.corners, catalog, margin, _BRIGHT_STARS / width.min() ** 2)
        )
    except (ReferenceServiceError, ValueError):
        if not len(survey.reference):
            raise
        return survey.reference


def _with_new_starts(survey: Survey, is_moved: Mask) -> Survey:
    """Return the survey without the priors of the old WCS, which do not hold for the new."""
    options, is_moved = survey.options, is_moved[survey.options.index]
    prior = np.where(is_moved[:, None], np.nan, options.prior)
    is_guessed = options.is_guessed | is_moved
    return replace(survey, options=replace(options, prior=prior, is_guessed=is_guessed))
