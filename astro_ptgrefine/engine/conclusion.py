"""From the best solution to its outcome: status codes, anchors, error bars and statistics."""

from dataclasses import replace

import numpy as np

from ..core.arrays import Index, Mask
from ..core.segments import highest, renumbered, total, where_highest
from ..core.sphere import Array, normalized
from ..core.survey import TERMS, Survey
from .candidate import Candidate
from .error_map import worst_errors
from .mosaics import touching
from .outcome import FrameOutcome, MatchOutcome, Outcome, StatusCode, is_refined
from .problem import Problem
from .solve.allowance import allowance_for, displacement_variance
from .solve.anchors import choose_anchors, hold_anchors
from .solve.blocks import Points
from .solve.patterns import ResidualPattern, find_pattern
from .solve.steps import residuals_of
from .solve.uncertainty import distortion_error, frame_covariance
from .state import State
from .verify.chips import own_offsets
from .verify.status_codes import diagnose, status_codes

_STARS_NEEDED = {"shift": 0, "rigid": 2, "similarity": 3, "affine": 4}
_THINNEST = 0.03  # of a frame: stars in a narrower band say nothing about skew
_WORST_DISTORTION = 0.5  # pixels of error, with which a polynomial is worse than none


class UnconstrainedError(ValueError):
    """The data cannot determine the model that the user asked for."""


def conclude(best: Candidate, users_group: Index) -> Outcome:
    """Give the status codes, hold the anchors, and measure the result.

    ``users_group`` has the (frames,) groups from before any chip was given an offset of its own.
    """
    problem, state, exclusions = best.problem, best.state, best.hypothesis.exclusions
    status_code = status_codes(problem, state, exclusions)
    group = problem.survey.options.group
    n_unsettled = total(users_group, (best.is_unsettled | best.verification.unverified)[group])
    is_unsettled = problem.survey.group_total(n_unsettled[users_group]) > 0
    status_code[is_refined(status_code) & is_unsettled] = StatusCode.UNSETTLED
    diagnoses = diagnose(problem, state, exclusions, status_code)
    anchor = None
    if state.solution is not None and not problem.survey.settings.absolute:
        is_whole = np.bincount(users_group)[users_group] == np.bincount(group)[group]
        is_sound = is_refined(status_code) & (problem.survey.group_total(is_whole) > 0)
        anchor = choose_anchors(problem, state, is_sound)
        state = hold_anchors(problem, state, anchor)
        is_anchor = (anchor == np.arange(anchor.size)) & (status_code == StatusCode.RELATIVE)
        status_code[is_anchor] = StatusCode.ANCHOR
    outcome = _measured(best, state, status_code, anchor)
    own_offset = own_offsets(users_group, state.model)
    return replace(
        outcome,
        frames=replace(outcome.frames, own_offset=own_offset),
        diagnoses=diagnoses,
        is_matched=best.state.is_matched[: problem.n_detections],
    )


def _measured(best: Candidate, state: State, status_code: Index, anchor: Index | None) -> Outcome:
    """Return the error bars and statistics of the best solution, whose final state is given.

    ``status_code`` and ``anchor`` are (groups,).
    """
    problem, verification = best.problem, best.verification
    survey, model, solution = problem.survey, state.model, state.solution
    settings, group = survey.settings, survey.options.group
    refined, is_anchor = is_refined(status_code)[group], (status_code == StatusCode.ANCHOR)[group]
    frames = FrameOutcome.left_alone(survey.options.index, StatusCode.NO_MATCH)
    frames = replace(frames, status_code=status_code[group], n_sources=survey.counts)
    converged = frames.status_code != StatusCode.UNSETTLED
    frames = replace(frames, error_scale=state.noise.error_scale(), converged=converged)
    if solution is None or not refined.any():
        return Outcome(frames, {})

    pattern = ResidualPattern(*np.zeros((2, group.size)))
    if settings.robust and not state.noise.is_as_given:
        pattern = find_pattern(survey.frames, survey.detections, solution.residuals)
    free_anchor = None if state.priors.held.any() else anchor
    allowance = allowance_for(problem, state, pattern.whole, is_anchor)
    covariance = frame_covariance(state, free_anchor, allowance)
    variance = np.maximum(np.einsum("fii->fi", covariance.blocks), 0)
    blocks = frames.blocks
    if model.distortion:
        blocks = (model.distortion.block_sigma > 0)[model.distortion.owner] & refined[:, None]
        if not survey.has_chosen_polynomial:
            _check_distortion(problem, state, refined)
    is_held = is_anchor & ~blocks.any(axis=1)
    variance[is_held] = 0
    max_variance, good_part = worst_errors(best, state, free_anchor, allowance, refined & ~is_held)

    is_kept = refined[problem.source_frame[state.matches.source[state.matches.first]]]
    rows = is_kept[state.matches.star]
    matches = _matches(problem, state).take(rows)
    freedom = round(2 * solution.residuals.freedom[rows].sum())
    weak = verification.weak_part[group]
    above = survey.frames.bounds.mean(axis=1) + np.array([0, 1])
    above_vector = normalized(survey.frames.centre + survey.frames.jacobian[:, 1])
    frames = replace(
        _with_match_statistics(frames, matches, problem.source_frame[state.matches.source[rows]]),
        mosaic=_mosaic_labels(problem, state),
        rotation=model.pointing.rotation[group],
        centre=model.frame_centres,
        up=model.place(Points(np.arange(group.size), above, above_vector)) - model.frame_centres,
        variance=variance,
        n_fitted=settings.n_terms * refined,
        n_terms=_supported_terms(problem, state)[group],
        blocks=blocks,
        pattern=np.sqrt(np.column_stack(pattern)) * refined[:, None],
        misses_reference=verification.misses_reference[group] & refined,
        weak_part=np.where(refined & (weak >= 0), _lowest_index(survey, weak + 1), -1),
        converged=np.where(refined, state.converged, converged),
        score=best.frame_scores * refined,
        is_unexplained=best.census.is_unexplained & refined,
        max_variance=np.maximum(max_variance, variance[:, 0] + variance[:, 1]),
        good_part=good_part,
        has_unmatched_part=best.census.is_unmatched.any(axis=(1, 2)) & refined,
        group_offset=np.sqrt(displacement_variance(problem, state)) * refined,
    )
    return Outcome(
        frames,
        {},
        matches,
        float(solution.residuals.chi2[rows].sum()),
        max(freedom - _n_unknowns(problem, state, status_code), 0),
        covariance,
        model if settings.n_terms > TERMS["rigid"] or model.corrections else None,
    )


def _n_unknowns(problem: Problem, state: State, status_code: Index) -> int:
    """Count the unknowns of the refined groups.

    Under learned priors, a term counts as far as its stars fix it.
    """
    assert state.solution
    settings, refined = problem.survey.settings, is_refined(status_code)
    n_terms = settings.n_terms * int((refined & (status_code != StatusCode.ANCHOR)).sum())
    if settings.robust and not state.priors.is_given.any():
        n_terms = round(state.solution.fitted_terms[refined].sum())
    return n_terms + state.model.n_free_coefficients


def _check_distortion(problem: Problem, state: State, refined: Mask) -> None:
    survey, detector = problem.survey, problem.survey.options.detector
    examples = where_highest(detector, refined.astype(float), detector.max() + 1)
    examples = examples[refined[examples]]
    error = distortion_error(state, examples)
    if error.max() > _WORST_DISTORTION:
        remedy = "more stars over the whole detector"
        if not survey.settings.absolute:
            remedy = "a reference, or frames at varied roll angles"
        raise UnconstrainedError(
            f"The data cannot constrain distortion={survey.settings.distortion}: on the detector "
            f"of frame {survey.options.index[examples[error.argmax()]]} it is uncertain by "
            f"{error.max():.1f} pixels. Use a lower degree or none, or give {remedy}."
        )


def _matches(problem: Problem, state: State) -> MatchOutcome:
    """Return the offset of each measurement from the mean of the others of its star."""
    assert state.solution
    survey, source, after = problem.survey, state.matches.source, state.solution.residuals
    before = residuals_of(problem, replace(state, vectors=problem.input_vectors), state.matches)
    return MatchOutcome(
        state.matches.star,
        np.append(survey.options.index, -1)[problem.source_frame[source]],
        np.append(survey.detections.row, survey.reference.row)[source],
        (before.offset / before.freedom).T,
        (after.offset / after.freedom).T,
        np.sqrt(after.variance / after.freedom),
    )


def _with_match_statistics(
    frames: FrameOutcome, matches: MatchOutcome, frame: Index
) -> FrameOutcome:
    """Add each frame's counts and rms. ``frame`` is that of each match, as in `source_frame`."""
    star, is_seen = renumbered(matches.star), matches.frame >= 0

    def per_frame(values: Array | Mask) -> Array:
        return total(frame, values, len(frames) + 1)[:-1]

    count = per_frame(is_seen)
    rms_before, rms_after = (
        np.sqrt(per_frame(offset[:, 0] ** 2 + offset[:, 1] ** 2) / np.where(count, count, np.nan))
        for offset in (matches.before, matches.after)
    )
    return replace(
        frames,
        n_relative=per_frame((total(star, is_seen) > 1)[star]).astype(np.intp),
        n_absolute=per_frame((total(star, ~is_seen) > 0)[star]).astype(np.intp),
        rms_before=rms_before,
        rms_after=rms_after,
    )


def _mosaic_labels(problem: Problem, state: State) -> Index:
    """Return for each frame the lowest index of those that are connected to it, and touch it."""
    survey = problem.survey
    label = state.component[survey.options.group]
    if survey.settings.distortion is not None:  # which brings distant fields into one solution
        label = np.unique(label * label.size + touching(survey), return_inverse=True)[1]
    return _lowest_index(survey, label)


def _lowest_index(survey: Survey, label: Index) -> Index:
    index = survey.options.index
    return -highest(label, -index, label.max() + 1, -index.max())[label]


def _supported_terms(problem: Problem, state: State) -> Index:
    """Return how many terms each group's own stars determine. Its prior supplies the others."""
    survey, n_groups, matches = problem.survey, problem.survey.n_groups, state.matches
    # A source can be in several of the user's stars, and a star in several frames of a group.
    source = np.flatnonzero(np.bincount(matches.source)[: problem.n_detections])
    if n_groups < len(survey.frames):
        key = matches.star * (n_groups + 1) + problem.source_group[matches.source]
        source = np.intersect1d(source, matches.source[np.unique(key, return_index=True)[1]])
    group = problem.source_group[source]
    count, supported = np.bincount(group, minlength=n_groups), np.zeros(n_groups, np.intp)
    for fit, needed in _STARS_NEEDED.items():
        supported[count >= needed] = min(TERMS[fit], survey.settings.n_terms)
    if survey.settings.n_terms == TERMS["affine"]:
        place = np.einsum("nij,nj->ni", state.model.pointing.axes[group, :2], state.vectors[source])
        place -= (total(group, place, n_groups) / np.maximum(count, 1)[:, None])[group]
        moments = total(group, (place[:, :, None] * place[:, None]).reshape(-1, 4), n_groups)
        thickness2 = np.linalg.eigvalsh(moments.reshape(-1, 2, 2))[:, 0] / np.maximum(count, 1)
        in_a_line = thickness2 < _THINNEST**2 * survey.group_maximum(survey.frames.area)
        supported[in_a_line] = np.minimum(supported[in_a_line], TERMS["similarity"])
    return supported
