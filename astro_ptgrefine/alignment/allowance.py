"""What the error bars must cover beyond the covariance of the solution."""

import numpy as np

from ..core.arrays import Index
from ..core.segments import highest, total, where_highest
from ..core.sphere import Array, dot
from ..solving.model import TWIST
from ..solving.uncertainty import Allowance
from .aligner import Aligner
from .outcome import Verdict

_DISPLACED = 14  # chi-square


def allow_for(aligner: Aligner, verdict: Index, pattern: Array) -> Allowance:
    """``pattern`` is the variance of the pattern in each frame's residuals."""
    survey, priors, label = aligner.survey, aligner.solver.priors, aligner.label
    frames, unit = survey.frames, survey.options.unit
    systematic = pattern + chip_offsets(aligner)
    if survey.matches is None and not survey.settings.absolute:
        # Whole pixels hide a small offset completely, and leave no residuals.
        systematic = systematic + aligner.matcher.rounding / np.maximum(survey.counts, 1)
    own = np.outer(systematic * (verdict != Verdict.ANCHOR), np.ones(3))
    own[:, 2] /= frames.area / 6  # the mean squared distance from the centre
    if priors.variance.shape[1] > TWIST and survey.settings.robust:
        # Where a twist rests on the prior, n frames do not rule out one in n being far off.
        assert aligner.solution
        weight = aligner.solution.prior_weight[:, TWIST]
        from_stars = 1 / aligner.solution.blocks[:, TWIST, TWIST] - weight
        unseen = 1 / np.maximum(from_stars, aligner.widest_twist**-2) - 16 / weight
        unseen *= (unseen > 0) & ~priors.is_given[:, TWIST] & ~priors.held[:, TWIST]
        own[:, 2] += unseen[unit] / (survey.n_units + 2) * (verdict != Verdict.ANCHOR)
    # Unless priors were given, nothing bounds the error of a set that misses the reference.
    centre = aligner.solver.model.axes[:, 2]
    middle = where_highest(label, dot(centre, total(label, centre)[label]), label.max() + 1)[label]
    loose = np.column_stack(
        [survey.search_radius, survey.search_radius, aligner.widest_twist[unit]]
    )
    untied = survey.settings.absolute & (verdict == Verdict.RELATIVE)
    loose *= untied[:, None] * np.isnan(survey.options.prior) / 2
    return Allowance(priors.common_covariance.copy(), own, middle[unit], loose)


def chip_offsets(aligner: Aligner) -> Array:
    """For each chip of a group, the squared offset of its matches where that is significant."""
    survey, n = aligner.survey, len(aligner.survey.frames)
    if aligner.solution is None or survey.n_units == n or not survey.settings.robust:
        return np.zeros(n)
    residuals, source, unit = (
        aligner.solution.residuals,
        aligner.matches.source,
        survey.options.unit,
    )
    rows = np.flatnonzero(source < len(survey.detections))
    frame = survey.detections.frame[source[rows]]
    weight = total(frame, (residuals.freedom / residuals.variance)[rows], n) + 1e-30
    offset = total(frame, residuals.pull.T[rows], n) / weight[:, None]
    offset2 = dot(offset, offset)
    # The group has followed the chip part of the way, and taken its fellows along.
    offset2 *= (offset2 * weight > _DISPLACED) & (np.bincount(unit) > 1)[unit]
    return offset2 + highest(unit, offset2, survey.n_units)[unit] / 4
