"""From a finished alignment to its outcome: verdicts, error bars and statistics."""

import numpy as np

from ..core.arrays import Index, Mask
from ..core.overlaps import label_mosaics
from ..core.pairs import quick_tree
from ..core.segments import highest, renumbered, total, where_highest
from ..core.sphere import Array, normalized
from ..matching.field import TIED
from ..solving.distortion import frame_grid
from ..solving.model import SCALE, TERMS
from ..solving.patterns import Pattern, find_pattern
from ..solving.solver import Solution
from ..solving.stars import Residuals
from ..solving.uncertainty import distortion_error, frame_covariance
from .aligner import Aligner
from .allowance import allow_for
from .anchors import choose_anchors, hold
from .outcome import FrameOutcome, MatchOutcome, Outcome, Verdict, is_refined

ENOUGH_REFERENCES = 6  # on some frames, for a failure to match them to mean something
_STARS_NEEDED = {"shift": 0, "rigid": 2, "similarity": 3, "affine": 4}
_THINNEST = 0.03  # of a frame: stars in a narrower band say nothing about skew
_WORST_DISTORTION = 0.5  # pixels


def conclude(aligner: Aligner) -> Outcome:
    survey, solver, settings = aligner.survey, aligner.solver, aligner.survey.settings
    frames, model, unit = survey.frames, solver.model, survey.options.unit
    verdict, relative_to = _verdicts(aligner), None
    if aligner.solution is not None and not settings.absolute:
        anchor = choose_anchors(aligner)
        relative_to = hold(aligner, anchor)
        verdict[(anchor[unit] == unit) & is_refined(verdict)] = Verdict.ANCHOR
    solution, (pattern, variance) = aligner.solution, np.zeros((2, len(frames), 3))
    if solution is None or not is_refined(verdict).any():
        matches = MatchOutcome.empty()
        return Outcome(_frames(aligner, verdict, matches, pattern[:, :2], variance), matches)

    found = Pattern(*np.zeros((2, len(frames))))
    if settings.robust and solver.noise.doubtful:
        found = find_pattern(frames, survey.detections, solution.residuals)
    moves = verdict != Verdict.ANCHOR
    allowance = allow_for(aligner, verdict, found.whole)
    if relative_to is not None:  # a common offset moves the anchors too
        allowance.common[:] = 0
    covariance = frame_covariance(model, solution, relative_to, allowance)
    variance = np.maximum(np.einsum("fii->fi", covariance.blocks), 0)
    if model.distortion:
        _check_distortion(aligner, solution, is_refined(verdict))
    else:
        variance *= moves[:, None]

    kept = is_refined(verdict)[
        survey.detections.frame[aligner.matches.source[aligner.matches.first]]
    ]
    rows = kept[aligner.matches.star]
    matches = _matches(aligner, solution.residuals).take(rows)
    n_unknowns = settings.n_terms * np.unique(unit[is_refined(verdict) & moves]).size
    if settings.robust and not solver.priors.is_given.any():
        n_unknowns = round(solution.fitted_terms[np.unique(unit[is_refined(verdict)])].sum())
    n_unknowns += int((~model.distortion.held).sum()) if model.distortion else 0
    return Outcome(
        _frames(aligner, verdict, matches, np.sqrt(np.column_stack(found)), variance),
        matches,
        float(solution.residuals.chi2[rows].sum()),
        max(2 * int(rows.sum() - kept.sum()) - n_unknowns, 0),
        covariance,
        model if settings.n_terms > SCALE or model.distortion else None,
    )


def _verdicts(aligner: Aligner) -> Index:
    survey = aligner.survey
    unit, label = survey.options.unit, aligner.label
    locked = ((np.bincount(label)[label] > 1) | (label == TIED))[unit]
    label = label[unit]
    verdict = np.where(label == TIED, Verdict.TIED, Verdict.RELATIVE)
    if survey.matches is not None:
        return np.where(locked, verdict, Verdict.NO_GIVEN_MATCH)
    untied = locked & (label != TIED)
    if untied.any() and len(survey.reference):
        verdict[untied & (_references_on_sets(aligner, label, untied) >= ENOUGH_REFERENCES)] = (
            Verdict.MISSES_REFERENCE
        )
    if not locked.all():
        mosaic = label_mosaics(survey.frames)
        mosaics = np.unique(np.array([mosaic, unit])[:, survey.counts > 0], axis=1)[0]
        hope = np.bincount(mosaics, minlength=mosaic.size)[mosaic] > 1
        hope &= not survey.settings.reference_only
        hope = total(unit, hope | (aligner.matcher.references_within() > 0))[unit] > 0
        verdict[~locked] = np.where(hope, Verdict.NO_MATCH, Verdict.NO_OVERLAP)[~locked]
        verdict[total(unit, survey.counts)[unit] == 0] = Verdict.NO_SOURCES
    return verdict


def _references_on_sets(aligner: Aligner, label: Index, among: Mask) -> Index:
    frames, rows = aligner.survey.frames, np.flatnonzero(among)
    distance, nearest = quick_tree(frames.centre[rows]).query(aligner.survey.reference.vector)
    on = rows[nearest][np.pi * distance**2 < frames.area[rows][nearest]]
    return np.bincount(label[on], minlength=label.max() + 1)[label]


def _check_distortion(aligner: Aligner, solution: Solution, refined: Mask) -> None:
    survey, detector = aligner.survey, aligner.survey.options.detector
    examples = where_highest(detector, refined.astype(float), detector.max() + 1)
    examples = examples[refined[examples]]
    error = distortion_error(aligner.solver.model, solution, frame_grid(survey.frames, 9), examples)
    if error.max() > _WORST_DISTORTION:
        remedy = "more stars over the whole detector"
        if not survey.settings.absolute:
            remedy = "a reference, or frames at varied roll angles"
        raise ValueError(
            f"The data cannot constrain distortion={survey.settings.distortion}: on the detector "
            f"of frame {survey.options.index[examples[error.argmax()]]} it is uncertain by "
            f"{error.max():.2g} pixels. Use a lower degree or none, or give {remedy}."
        )


def _matches(aligner: Aligner, after: Residuals) -> MatchOutcome:
    survey, solver, source = aligner.survey, aligner.solver, aligner.matches.source
    before = solver.residuals(aligner.matches, vectors=solver.input_vectors)
    frame = np.append(
        survey.options.index[survey.detections.frame], np.full(len(survey.reference), -1)
    )
    return MatchOutcome(
        aligner.matches.star,
        frame[source],
        np.append(survey.detections.row, survey.reference.row)[source],
        (before.offset / before.freedom).T,
        (after.offset / after.freedom).T,
        np.sqrt(after.variance / after.freedom),
    )


def _frames(
    aligner: Aligner, verdict: Index, matches: MatchOutcome, pattern: Array, variance: Array
) -> FrameOutcome:
    survey, model = aligner.survey, aligner.solver.model
    frames, index, unit = survey.frames, survey.options.index, survey.options.unit
    n, refined, seen = len(frames), is_refined(verdict), matches.frame >= 0
    star = renumbered(matches.star)
    frame = np.argsort(index)[np.searchsorted(np.sort(index), matches.frame[seen])]
    count = np.bincount(frame, minlength=n)
    rms_before, rms_after = (
        np.sqrt(total(frame, (offset[seen] ** 2).sum(axis=1), n) / np.where(count, count, np.nan))
        for offset in (matches.before, matches.after)
    )

    every, middle = np.arange(n), frames.bounds.mean(axis=1)
    centre = model.place(every, middle, frames.centre)
    above = model.place(
        every, middle + np.array([0, 1]), normalized(frames.centre + frames.jacobian[:, 1])
    )
    label = aligner.label[unit]
    return FrameOutcome(
        index=index,
        verdict=verdict,
        mosaic=-highest(label, -index, label.max() + 1, -index.max())[label],
        rotation=model.rotation[unit],
        centre=centre,
        up=above - centre,
        variance=variance,
        n_terms=_supported_terms(aligner)[unit],
        n_sources=survey.counts,
        n_relative=np.bincount(frame[total(star, seen)[star[seen]] > 1], minlength=n),
        n_absolute=np.bincount(frame[total(star, ~seen)[star[seen]] > 0], minlength=n),
        rms_before=rms_before,
        rms_after=rms_after,
        error_scale=aligner.solver.noise.error_scale(),
        pattern=pattern * refined[:, None],
        search=np.column_stack([survey.search_radius, aligner.widest_twist[unit]]),
        disagreement=np.full(n, np.nan),
    )


def _supported_terms(aligner: Aligner) -> Index:
    """How many terms each unit's own stars determine. Its prior supplies the others."""
    survey, solver, n = aligner.survey, aligner.solver, aligner.survey.n_units
    source = aligner.matches.source[aligner.matches.source < len(survey.detections)]
    source = np.flatnonzero(np.bincount(source))
    unit = solver.unit[source]
    count = np.bincount(unit, minlength=n)
    supported = np.zeros(n, np.intp)
    for fit, needed in _STARS_NEEDED.items():
        supported[count >= needed] = min(TERMS[fit], survey.settings.n_terms)
    if survey.settings.n_terms == TERMS["affine"]:
        place = np.einsum("nij,nj->ni", solver.model.axes[unit, :2], solver.vectors[source])
        place -= (total(unit, place, n) / np.maximum(count, 1)[:, None])[unit]
        moments = total(unit, (place[:, :, None] * place[:, None]).reshape(-1, 4), n)
        thickness2 = np.linalg.eigvalsh(moments.reshape(-1, 2, 2))[:, 0] / np.maximum(count, 1)
        thin = thickness2 < _THINNEST**2 * survey.unit_maximum(survey.frames.area)
        supported[thin] = np.minimum(supported[thin], TERMS["similarity"])
    return supported
