"""The one score by which solutions compete: how much likelier than chance they make the sources.

Each source is either a true match or chance (Sutherland & Saunders 1992, MNRAS 259, 413). A star
of k measurements, with variances v per axis and a chi-square about their mean, has the Bayes factor

    ln B = -(k - 1) ln(2 pi rho) - sum ln v - ln sum (1 / v) - chi2 / 2

against k unrelated sources, where rho is the density of the densest of their lists. A list of n
sources, of which a share p are counterparts of those of a denser list, adds

    n p ln p + n (1 - p) ln(1 - p).

Every parameter then pays its Occam factor. So wider errors gain nothing by taking in chance pairs,
and a polynomial gains nothing by bending to them.
"""

from typing import TypeVar

import numpy as np
from scipy.special import entr

from ..core.segments import total, where_highest
from ..core.sphere import Array, dot
from ..core.survey import SCALE
from .problem import Problem
from .state import State

# Two runs that differ only in the matches at the edges of their gates score alike to within this
# much, plus this share of the score. A model that the evidence has called for may lose that much.
_LEAST_TOLERANCE, _TOLERANCE_SHARE = 10.0, 0.005

Score = TypeVar("Score", float, Array)


def frame_scores(problem: Problem, state: State) -> Array:
    """Return each frame's share of the log Bayes factor of a solution; zero if it has no match."""
    survey, n_frames = problem.survey, len(problem.survey.frames)
    if state.solution is None:
        return np.zeros(n_frames)
    residuals = state.solution.residuals
    matches, variance = residuals.matches, residuals.variance
    star, frame = matches.star, problem.source_frame[matches.source]
    is_detection = frame < n_frames

    one_frame = frame[matches.first][star]
    of_reference = problem.reference_density[one_frame]
    density = np.where(is_detection, problem.detection_density[frame % n_frames], of_reference)
    densest = where_highest(star, density, matches.n_stars)
    of_star = -(matches.size - 1) * np.log(2 * np.pi * density[densest])
    of_star -= total(star, np.log(variance) + residuals.chi2 / 2) + np.log(
        total(star, 1 / variance)
    )

    follows = np.ones(len(matches), bool)
    follows[densest] = False
    n_following = np.bincount(frame[follows], minlength=n_frames + 1)
    n_entries = min(len(survey.reference), problem.references_near.sum())
    n_listed = np.maximum(np.append(survey.counts, n_entries), np.maximum(n_following, 1))
    share = n_following / n_listed
    cost_of_each = n_listed * (entr(share) + entr(1 - share)) / np.maximum(n_following, 1)
    of_star -= total(star, follows * cost_of_each[frame])

    of_detection = (of_star / total(star, is_detection))[star]
    scores = total(frame, of_detection, n_frames + 1)[:-1]
    n_matches = np.bincount(frame, minlength=n_frames + 1)[:-1]
    for block, penalty in zip(state.model.blocks, _occam_penalties(state), strict=True):
        of_owner = np.maximum(total(block.owner, n_matches), 1)
        scores -= (penalty / of_owner)[block.owner] * n_matches
    return scores


def score_tolerance(score: Score) -> Score:
    """Return the difference from a score that says nothing of which solution is better."""
    return _LEAST_TOLERANCE + _TOLERANCE_SHARE * abs(score)


def _occam_penalties(state: State) -> list[Array]:
    """Return, for each block, the (owners,) price of the values that were fitted.

    With a prior variance s, a posterior covariance C and values x from the prior's mean, that is
    ``(sum(x**2 / s) - ln det(C / s)) / 2``. Shifts and twists are priced under the whole range of
    the search, so that a solution gains nothing by having started nearer to its answer.
    """
    assert state.solution
    model, solution, priors = state.model, state.solution, state.priors

    def penalty(values: Array, covariance: Array, variance: Array) -> Array:
        sigma = np.sqrt(variance)
        narrowing = np.linalg.slogdet(covariance / (sigma[:, :, None] * sigma[:, None]))[1]
        return (dot(values, values / variance) - narrowing) / 2

    widest, information = priors.widest[:, :SCALE], solution.own_information[:, :SCALE, :SCALE]
    widening = np.eye(widest.shape[1]) + information * widest[:, :, None] * widest[:, None]
    of_groups = np.linalg.slogdet(widening)[1] / 2
    linear = (model.pointing.values - priors.mean)[:, SCALE:]
    if linear.size:
        covariance = solution.covariance[:, SCALE:, SCALE:]
        of_groups += penalty(linear, covariance, 1 / solution.prior_weight[:, SCALE:])
    of_corrections = [
        penalty(block.values, errors.covariance, block.prior(priors)[1])
        for block, errors in zip(model.corrections, solution.corrections, strict=True)
    ]
    return [of_groups, *of_corrections]
