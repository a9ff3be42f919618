"""Chips that disagree with their group are found, and left out of it."""

from dataclasses import replace

import numpy as np
from scipy.special import bdtr

from ..core.arrays import Index, Mask
from ..core.pairs import quick_tree
from ..core.segments import highest, ranges, total, where_highest
from ..core.sphere import Array, dot, norm
from ..matching.field import TIED
from .aligner import Aligner
from .allowance import chip_offsets
from .conclusion import ENOUGH_REFERENCES, conclude
from .outcome import Outcome, Verdict
from .survey import Survey

_SIGNIFICANT = 4.0  # sigma
_LEAST_PIXELS = 0.25


def align(survey: Survey) -> Outcome:
    aligner = _run(survey)
    if not (tried := _to_try_alone(aligner)).any():
        return conclude(aligner)
    trial = _run(_set_free(survey, tried))
    disagreement = _disagreement(survey, trial)
    outcast = (disagreement > 0) | (tried & _should_have_matched(aligner, trial))
    if not outcast.any():
        return conclude(aligner)
    outcome = conclude(_run(_set_free(survey, outcast, keep=~outcast[survey.detections.frame])))
    frames = replace(
        outcome.frames,
        verdict=np.where(outcast, Verdict.LEAVES_GROUP, outcome.frames.verdict),
        disagreement=np.where(disagreement > 0, disagreement, np.nan),
        n_sources=survey.counts,
    )
    return replace(outcome, frames=frames)


def _run(survey: Survey) -> Aligner:
    aligner = Aligner(survey)
    aligner.run()
    return aligner


def _set_free(survey: Survey, chips: Mask, keep: Mask | None = None) -> Survey:
    every = np.arange(chips.size)
    unit = np.where(chips, survey.n_units + every, survey.options.unit)
    return replace(survey, options=replace(survey.options, unit=unit)).subset(every, keep)


def _match_counts(aligner: Aligner) -> tuple[Index, Index]:
    """For each frame, its matches, and those among them that have a reference star."""
    seen, matches, n = aligner.survey.detections, aligner.matches, len(aligner.survey.frames)
    is_seen = matches.source < len(seen)
    frame = seen.frame[matches.source[is_seen]]
    absolute = (total(matches.star, ~is_seen) > 0)[matches.star[is_seen]]
    return np.bincount(frame, minlength=n), np.bincount(frame[absolute], minlength=n)


def _to_try_alone(aligner: Aligner) -> Mask:
    """The chips to solve by themselves, to see where their own stars put them."""
    survey, unit = aligner.survey, aligner.survey.options.unit
    if aligner.solution is None or not survey.settings.robust:
        return np.zeros(unit.size, bool)
    grouped = (np.bincount(unit) > 1)[unit] & aligner.solution.active[unit]
    if survey.settings.distortion is None:
        return grouped
    # A distortion takes up a chip's usual place, so only chips that still do not fit are tried.
    suspect = chip_offsets(aligner) > 0
    for found in _match_counts(aligner):
        found = np.minimum(found, survey.counts)
        best_share = highest(unit, found / (survey.counts + 1), survey.n_units)[unit]
        suspect |= bdtr(found, survey.counts, 0.6 * best_share) < 0.02
    return grouped & suspect


def _disagreement(survey: Survey, trial: Aligner) -> Array:
    """For the chips that part from the majority of their group, by how much; else zero."""
    frames, group, unit = survey.frames, survey.options.unit, trial.survey.options.unit
    if trial.solution is None:
        return np.zeros(len(frames))
    model, label = trial.solver.model, trial.label[unit]
    chips = np.flatnonzero(trial.solution.active[unit])
    chips = chips[np.argsort(group[chips], kind="stable")]
    size = np.bincount(group[chips])
    a, b = ranges((np.cumsum(size) - size)[group[chips]], size[group[chips]])
    a, b = chips[a], chips[b]

    # The centre and corners of chip b, by the solutions for chip a and for itself.
    points = np.concatenate([frames.centre[:, None], frames.corners], axis=1)[b].reshape(-1, 3)
    there, here = (model.place(np.repeat(f, 5), None, points) for f in (a, b))
    slops = (trial.solver.slop(trial.solution, np.repeat(unit[f], 5), here)[1] for f in (a, b))
    variance, apart2 = np.add(*slops).reshape(-1, 5), dot(there - here, there - here).reshape(-1, 5)
    least2 = np.maximum(
        2 * _SIGNIFICANT**2 * variance, (_LEAST_PIXELS * frames.pixel_scale[b, None]) ** 2
    )
    differs = (apart2 > least2).any(axis=1) & (label[a] == label[b])

    # A vague solution agrees with everything, so it may not lead. Among equals the header decides.
    vagueness = total(a, variance.mean(axis=1), len(frames))
    sharpest = -highest(group[chips], -vagueness[chips], survey.n_units)[group[chips]]
    company = total(a, (label[a] == label[b]) & ~differs, len(frames))[chips]
    moved = norm(model.place(chips, None, frames.centre[chips]) - frames.centre[chips])
    merit = company - moved + size.max(initial=0) * (vagueness[chips] < 3 * sharpest)
    leader = np.append(chips, -1)[where_highest(group[chips], merit, survey.n_units)]
    led = differs & (a == leader[group[a]])
    return total(b[led], np.sqrt(apart2[led].mean(axis=1)), len(frames))


def _should_have_matched(aligner: Aligner, trial: Aligner) -> Mask:
    """Chips that match nothing, alone or in their group, though there is much to match."""
    survey, n = aligner.survey, len(aligner.survey.frames)
    frames, unit, seen = survey.frames, survey.options.unit, survey.detections
    matched = _match_counts(aligner)[0]
    label = trial.label[trial.survey.options.unit]
    alone = (np.bincount(trial.label)[label] == 1) & (label != TIED) & (survey.matches is None)
    if not alone.any() or not (good := np.flatnonzero(~alone & (matched > 0))).size:
        return np.zeros(n, bool)

    rows = np.flatnonzero(alone[seen.frame])
    k = list(range(1, min(good.size, 4) + 1))
    distance, nearest = quick_tree(frames.centre[good]).query(aligner.solver.vectors[rows], k)
    over = (np.pi * distance**2 < 0.8 * frames.area[good][nearest]).any(axis=1)
    covered = total(seen.frame[rows], over, n)
    if len(survey.reference):
        covered = np.maximum(
            covered, np.minimum(aligner.matcher.references_within(), survey.counts)
        )
    share = total(unit, matched * ~alone) / np.maximum(total(unit, survey.counts * ~alone), 1)
    expected = covered * share[unit]
    return alone & (expected >= ENOUGH_REFERENCES) & (matched <= 0.15 * expected)
