"""Matching all sources afresh, where the solution has the frames now."""

from dataclasses import replace

import numpy as np

from ...core.arrays import Frames, Index
from ...core.ellipses import major_variance, widened
from ...core.matches import Matches
from ...core.pairs import quick_tree
from ...core.segments import highest, medians, renumbered, total
from ...core.sphere import Array, dot
from ..hot_pixels import seen_to_move
from ..motions import DRIFT
from ..problem import Problem
from ..solve.robust import agreeing
from ..solve.uncertainty import position_variance
from ..state import TIED, State
from .association import Candidates, associate
from .gates import are_likely_true, fluxes_differ, is_sharp
from .identification import Sightings, identify, moving_entries

_SMALL_HINDRANCE = 0.25  # the mean share of a gate's variance that may be due to the pointing
# The variance that unknown motions add to a gate, times the density of sources. Up to the first,
# neighbours are seldom confused, so there is room for a population that has not been seen yet.
# Past the second, so many are that a wider gate would lose more stars than it finds.
_ROOMY_GATE, _CRAMPED_GATE = 0.001, 0.01


def confirm_hot_pixels(problem: Problem, state: State) -> State:
    """Return the state with the hot-pixel candidates confirmed that stay fixed on the detector.

    Confirmations are kept, since a candidate that came back would pull the frames towards admitting
    more.
    """
    survey, candidates = problem.survey, problem.hot_pixel_candidates
    if not candidates.is_candidate.any():
        return state
    variance = state.matching_variance(problem)
    frame_component = state.component[survey.options.group]
    group, pointing = problem.source_group[: problem.n_detections], np.zeros(problem.n_detections)
    if (solution := state.solution) is not None:
        rows = np.flatnonzero(solution.active[group])
        # Tied frames may not yet share stars, and then disagree by their errors on the sky.
        is_tied = (state.component == TIED)[:, None, None]
        covariance = np.where(is_tied, solution.covariance, solution.local_covariance)
        pointing[rows] = state.model.pointing.variance_at(
            covariance, group[rows], state.vectors[rows]
        )
    moves = seen_to_move(candidates, survey, state.vectors, variance, pointing, frame_component)
    return replace(state, is_hot_pixel=state.is_hot_pixel | moves | candidates.is_centred)


def rematch(problem: Problem, state: State) -> tuple[State, bool]:
    """Return the state with all the stars of the connected groups, and their reference entries.

    Also return whether the pointing errors were too small to hinder the matching.
    """
    assert state.solution
    survey, solution = problem.survey, state.solution
    group = problem.source_group[: problem.n_detections]
    rows = np.flatnonzero((state.is_connected & solution.active)[group] & ~state.is_hot_pixel)
    if not rows.size:
        return state.with_matches(problem, Matches.empty()), True
    frame, group, vector = survey.detections.frame[rows], group[rows], state.vectors.take(rows, 0)
    ellipse, flux = state.noise.ellipse.take(rows, 0), survey.detections.flux[rows]
    on_sky, local = (
        variance + problem.rounding_variance[frame]
        for variance in position_variance(problem, state, rows)
    )
    density = problem.detection_density
    crowding = np.maximum(density, problem.references_near / survey.frames.area)[frame]
    entry_variance = state.matching_variance(problem)[problem.n_detections :]

    seen = Sightings(vector, major_variance(ellipse), on_sky, crowding, np.ones(rows.size), frame)
    vector, of_motion = _at_middle_epoch(problem, state, seen, frame, entry_variance)
    candidates = Candidates(
        frame,
        state.component[group],
        vector,
        widened(ellipse, of_motion),
        np.minimum(on_sky, local),
        density[frame],
        _depth(survey.frames, frame),
        flux,
    )
    if survey.settings.reference_only:
        stars, alone = Matches.empty(), np.ones(rows.size, bool)
    else:
        stars, alone = associate(candidates, survey.settings.flux_tolerance)
    singles = np.flatnonzero(alone & (candidates.frame_component == TIED))
    star = np.append(stars.star, stars.n_stars + np.arange(singles.size))
    member = np.append(stars.source, singles)
    moved = replace(seen, pointing_variance=on_sky + of_motion)
    found, entry = _entries(problem, candidates, moved, star, member, entry_variance)
    source = np.append(rows[member], problem.n_detections + entry)
    matches = Matches.of(np.append(star, found), source)
    if problem.motions.are_fitted:
        # The gates were wide enough for any motion, but each star has only one.
        pointing = np.zeros(len(state.vectors))
        pointing[rows] = candidates.pointing_variance
        listed = member[np.isin(star, found)]
        pointing[rows[listed]] = on_sky[listed]
        matches = agreeing(problem, state, matches, pointing)

    hindrance = np.mean(on_sky / (on_sky + seen.variance))
    was_easy = bool(is_sharp(on_sky, crowding).all() and hindrance < _SMALL_HINDRANCE)
    return state.with_matches(problem, matches), was_easy


def _at_middle_epoch(
    problem: Problem, state: State, seen: Sightings, frame: Index, entry_variance: Array
) -> tuple[Array, Array | float]:
    """Return the (n, 3) directions of detections at the middle epoch, and the added variance.

    Where motions are fitted, the frames may still be drifting along with a cluster. So the
    detections of a star of known motion are put on its entry, which keeps them together.
    """
    motions, vector = problem.motions, seen.vector
    entry = moving_entries(motions, entry_variance, seen, frame)
    if state.populations is None:
        if (rows := np.flatnonzero(entry >= 0)).size:
            vector = vector.copy()
            vector[rows] -= motions.steps(entry[rows], frame[rows])
        return vector, 0.0
    years, spread = motions.years[frame], state.populations.overall_variance
    vector = vector - state.populations.mean_step(vector, years)
    variance = spread[:2].max() * years**2 + spread[2] * (motions.observer**2).sum(axis=1)[frame]
    variance = np.maximum(variance, np.minimum((DRIFT * years) ** 2, _ROOMY_GATE / seen.density))
    is_known = motions.of_entries(motions.is_known, entry)
    vector[is_known] = motions.reference.vector[entry[is_known]]
    return vector, np.minimum(variance, _CRAMPED_GATE / seen.density) * ~is_known


def _depth(frames: Frames, frame: Index) -> Index:
    """Return for each detection, given its frame, about how many of the frames cover it."""
    used = np.flatnonzero(np.bincount(frame))
    centre, radius = frames.centre[used], np.sqrt(frames.area[used] / np.pi)
    depth = quick_tree(centre).query_ball_point(centre, radius, return_length=True)
    return depth[renumbered(frame)]


def _entries(
    problem: Problem,
    candidates: Candidates,
    seen: Sightings,
    star: Index,
    member: Index,
    entry_variance: Array,
) -> tuple[Index, Index]:
    """Return the stars that are in the reference, and their entries.

    ``member`` lists rows of ``candidates`` and ``seen``, and ``star`` tells the star of each.
    """
    survey, n_stars = problem.survey, star.max(initial=-1) + 1
    if not n_stars or not entry_variance.size:
        return star[:0], star[:0]
    weight = 1 / (seen.variance + candidates.pointing_variance)[member]
    summed = total(star, weight)
    vector = total(star, candidates.vector.take(member, 0) * weight[:, None]) / summed[:, None]
    one = highest(star, member, n_stars, -1)  # any of each star's detections
    best_pointing = -highest(star, -seen.pointing_variance[member], n_stars)
    stars = Sightings(
        vector,
        1 / summed,
        np.where(candidates.frame_component[one] == TIED, best_pointing, np.inf),
        seen.density[one],
        np.bincount(star).astype(float),
        candidates.frame[one] * survey.settings.reference_only,
    )
    found, entry = identify(problem.reference_tree, entry_variance, stars)
    # Stars that several frames saw are far likelier to be listed, so they are judged by themselves.
    kind = 2 * candidates.frame[one] + (stars.n_detections > 1)
    by_chance = np.bincount(kind)[kind] * problem.reference_density[candidates.frame[one]]
    variance = (stars.variance + stars.pointing_variance)[found] + entry_variance[entry]
    step = vector[found] - problem.motions.reference.vector[entry]
    is_true = are_likely_true(kind[found], dot(step, step) / variance, variance, by_chance[found])
    found, entry = found[is_true], entry[is_true]
    if (tolerance := survey.settings.flux_tolerance) is None:
        return found, entry
    # The reference has a zero point of its own.
    frame, flux = candidates.frame[one[found]], candidates.flux[one[found]]
    theirs = survey.reference.flux[entry]
    ratio = flux / np.where(theirs > 0, theirs, np.nan)
    scaled = theirs * medians(frame, ratio, len(survey.frames))[frame]
    agree = ~fluxes_differ(flux, scaled, tolerance)
    return found[agree], entry[agree]
