"""Giving lost frames a new WCS to start from, and saying what was wrong with their own."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .core.arrays import Mask, Reference
from .core.survey import TERMS, Survey
from .engine.outcome import FrameOutcome, Outcome, StatusCode, is_refined
from .engine.problem import twist_range
from .engine.search.placements import Limits, Placement, lost_frames
from .engine.search.quad_index import REACH
from .engine.search.wide import place_lost_frames
from .exceptions import ReferenceServiceError
from .inputs.frames import Observations, with_other_wcs
from .inputs.keywords import RefineOptions
from .inputs.reference import read_reference
from .inputs.request import read_prior
from .reference.bright import fetch_brightest
from .wcs.adapters import wrap_wcs
from .wcs.base import pixel_grid

_GRID = 7  # points along each side of a frame, to which its new WCS is fitted
# Reference stars to a frame that are fetched round the lost ones. With a scale of half, a frame
# has a quarter of them.
_BRIGHT_STARS = 240


class Reseated(NamedTuple):
    observations: Observations  # with the new WCS
    moved: Mask  # (frames,): those that have one, or have been taken out
    placements: dict[int, Placement]  # by frame, also those that the user's limits do not allow


def reseat(
    observations: Observations,
    survey: Survey,
    found: FrameOutcome,
    outcomes: list[Outcome],
    catalog: str | None,
    given: RefineOptions,
) -> Reseated:
    """``catalog`` is the name of a reference that is fetched, and ``given`` the user's options."""
    moved, is_lost = np.zeros(len(observations.wcs), bool), lost_frames(survey, found)
    is_lost &= survey.matches is None
    if not is_lost.any():
        return Reseated(observations, moved, {})
    bright = survey.reference
    if catalog is not None and (survey.settings.search_radius is None or not len(bright)):
        bright = _bright_stars(survey, is_lost, catalog)
    placements = place_lost_frames(
        survey, found, outcomes, bright, _limits(survey, given, moved.size)
    )
    by_frame, adapters = (
        {i: placement for placement in placements for i in placement.frames.tolist()},
        {},
    )
    for i, placement in by_frame.items():
        if placement.is_allowed:
            old, (x, y) = observations.wcs[i], pixel_grid(observations.frames.bounds[i], _GRID)
            vector = old.sky.to_icrs(old.to_own(x, y))
            is_turn = placement.transform.scale[0] == 1 and not placement.transform.is_mirrored[0]
            try:
                if is_turn:
                    new = old.rotated(
                        old.own_rotation(placement.transform.axes[0].T @ placement.old_axes)
                    )
                else:
                    new = old.reshaped(x, y, placement.place(vector))
                adapters[i], moved[i] = wrap_wcs(new, old.name), True
            except ValueError:
                by_frame[i] = placement._replace(barred_by=["its kind of WCS"])
    # One that belongs where the user does not let it go must not stay where it locked by chance.
    barred = [
        i
        for i, placement in by_frame.items()
        if placement.barred_by and is_refined(found.status_code[i])
    ]
    if barred:
        seen, moved[barred] = observations.detections, True
        seen = replace(seen, usable=seen.usable & ~np.isin(seen.frame, barred))
        observations = replace(observations, detections=seen)
    return Reseated(with_other_wcs(observations, adapters), moved, by_frame)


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


def with_new_starts(survey: Survey, moved: Mask) -> Survey:
    """What was said of the errors of a frame's old WCS does not hold for the new."""
    options, moved = survey.options, moved[survey.options.index]
    prior = np.where(moved[:, None], np.nan, options.prior)
    return replace(
        survey, options=replace(options, prior=prior, is_guessed=options.is_guessed | moved)
    )


def nominal_frames(found: FrameOutcome, is_guessed: Mask) -> Mask:
    """Those that are aligned only to frames that had no WCS of their own either."""
    floats = is_refined(found.status_code) & (found.status_code != StatusCode.TIED)
    return floats & ~np.isin(found.mosaic, found.mosaic[floats & ~is_guessed])
