"""The error that comes from terms which the model leaves out, and the stars cannot rule out.

Stars on half of a frame may fit a rigid model well, and say little of a lens's distortion on the
other half. So the terms that were left out are averaged over their posterior. Each of a few
families of them, with each of a range of prior sigmas s, is one alternative to having none. With
the likelihood ``exp(h.c - c.A.c / 2)`` of their coefficients c, an alternative has

    C = inv(A + I / s**2),    m = C h,    ln evidence = (h.m + ln det(C / s**2)) / 2,

and its second moment ``C + m m.T`` counts by its posterior probability. That is carried to points
of the frame along with the change that c would bring to all the fitted terms.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...core.arrays import Index, Mask
from ...core.segments import scrambled, total
from ...core.sphere import Array, dot, east_north
from ...core.survey import BLOCK_ORDER, DISTORTION_BLOCKS, Survey
from ..problem import Problem
from ..solve.model import Model
from ..solve.uncertainty import points_on_frames
from ..state import TIED, State
from .evidence import Fit, Trial, scaled_inverse
from .sample import is_too_large
from .spec import ModelSpec

_DEGREE = 3
# The families, and the prior probability that a header lacks each: the true focal length, oblong
# pixels or refraction as well, a lens without or with that focal length, and any distortion.
_FAMILIES = {
    ("scale",): 0.1,
    ("scale", "skew"): 0.1,
    ("radial",): 0.15,
    ("scale", "radial"): 0.15,
    ("scale", "skew", "2", "radial", "3"): 0.03,
}
_SIGMAS = np.geomspace(2e-5, 0.02, 10)  # of the half-width: from unseen to a camera lens
# With this many reference stars, spread as over this share of each detector, the terms that were
# left out are known as well as the rest, and add next to nothing.
_AMPLE_STARS, _AMPLE_SPREAD = 100, 0.8
# More matches between frames than these would take long, and add little that the first do not tell.
_AFFORDABLE_MATCHES, _MATCHES_PER_GROUP = 5000, 10


@dataclass(frozen=True)
class UnsettledTerms:
    """The k coefficients c of each detector that were left out, and what they would move."""

    model: Model  # the fullest
    moment: Array  # (detectors, k, k): the posterior mean of c c.T
    of_terms: Array  # (frames, terms, k): how each frame's pointing would follow c
    of_coefficients: Array  # (detectors, k, k): how all the detector's coefficients would
    is_tied: Mask  # (frames,)

    def variance(self, pixel: Array) -> Array:
        """Return the (frames, n) variance over both axes, at (frames, n, 2) pixels."""
        points = points_on_frames(self.model, pixel)
        axes, detector = east_north(points.vector), self.model.blocks[1].owner
        on_terms, on_coefficients = (
            block.design(self.model, points, *axes).reshape(len(pixel), -1, block.values.shape[1])
            for block in self.model.blocks[:2]
        )
        response = on_terms @ self.of_terms + on_coefficients @ self.of_coefficients[detector]
        variance = dot(response @ self.moment[detector], response).reshape(pixel.shape).sum(axis=2)
        return np.maximum(variance, 0) * self.is_tied[:, None]


def unsettled_terms(
    survey: Survey, problem: Problem, state: State, spec: ModelSpec | None
) -> UnsettledTerms | None:
    """Return the terms that the ``spec`` of a solution leaves out, or None if they do not matter.

    ``survey`` is the user's. They do not if the user set the model. Nor do they without a
    reference, as a distortion that all frames share then parts none of them from another.
    """
    settings, spec = survey.settings, spec or ModelSpec.first(survey)
    is_open = settings.chooses_model and settings.distortion is None and not is_too_large(survey)
    if not (is_open and state.is_tied) or _has_ample_stars(problem, state, spec.detector):
        return None
    trial = Trial(problem, _thinned(problem, state), spec, max(spec.degree, _DEGREE), steps=1)
    fit, is_left_out = trial.weigh(spec), trial.lens.sigma == 0
    moment = _second_moment(fit, is_left_out, spec.is_chip(survey.options.group))

    # With the covariance C, any unknown x follows c by C[x, c] inv(C[c, c]).
    with_group, of_lens = fit.covariances
    both = is_left_out[:, :, None] & is_left_out[:, None]
    inverse = scaled_inverse(np.where(both, of_lens, np.eye(both.shape[1]))) * both
    is_tied = (state.component == TIED)[survey.options.group]
    of_terms = with_group @ inverse[spec.detector]
    return UnsettledTerms(fit.model, moment, of_terms, of_lens @ inverse, is_tied)


def _thinned(problem: Problem, state: State) -> State:
    """Return the state with all its reference stars, and only so many others as are cheap."""
    matches = state.matches
    is_listed = matches.source[matches.last] >= problem.n_detections
    share = max(_AFFORDABLE_MATCHES, _MATCHES_PER_GROUP * problem.survey.n_groups) / len(matches)
    is_kept = is_listed | (scrambled(matches.n_stars) < share)
    return replace(state, matches=matches.keeping(is_kept[matches.star]))


def _second_moment(fit: Fit, is_left_out: Mask, is_chip: Mask) -> Array:
    """Return the (detectors, k, k) posterior mean of ``c c.T``, in square pixels.

    The chips of a camera are weighed together, so one with no stars is judged by the others. It
    may also have any term that they were found to have.
    """
    lens, noise = fit.model.distortion, fit.noise
    assert lens
    block, names = lens.block_of_term, np.array(list(DISTORTION_BLOCKS))
    in_family = np.array([np.isin(names, family)[block] for family in _FAMILIES])
    # A chip also lies elsewhere if the scale of its whole camera is wrong.
    in_family = in_family[:, None] | (is_chip[:, None] & (BLOCK_ORDER[block] == 0))
    sigma = _SIGMAS[:, None, None, None] * lens.half_width[:, None] * in_family / noise
    sigma = np.concatenate([np.zeros((1, *lens.sigma.shape)), *sigma])
    if is_chip.any():
        of_others = np.sqrt(np.mean(lens.sigma[is_chip] ** 2, axis=0))
        sigma = np.hypot(sigma, of_others * is_chip[:, None] / noise)
    sigma *= is_left_out  # (alternatives, detectors, k)
    prior = np.tile(list(_FAMILIES.values()), _SIGMAS.size) / _SIGMAS.size
    prior = np.append(1 - prior.sum(), prior)

    information, pull = fit.likelihood_of(is_left_out)
    scaled = np.eye(block.size) + information * sigma[..., :, None] * sigma[..., None, :]
    covariance = np.linalg.inv(scaled) * sigma[..., :, None] * sigma[..., None, :]
    mean = np.einsum("adij,dj->adi", covariance, pull)
    evidence = (dot(mean, pull) - np.linalg.slogdet(scaled)[1]) / 2
    evidence[:, is_chip] = evidence[:, is_chip].sum(axis=1, keepdims=True)
    chance = prior[:, None] * np.exp(evidence - evidence.max(axis=0))
    moment = covariance + mean[..., :, None] * mean[..., None, :]
    return noise**2 * np.einsum("ad,adij->dij", chance / chance.sum(axis=0), moment)


def _has_ample_stars(problem: Problem, state: State, detector: Index) -> bool:
    """Return whether every detector has many reference stars, all over it."""
    frames, seen, matches = problem.survey.frames, problem.survey.detections, state.matches
    is_listed = matches.source[matches.last] >= problem.n_detections
    rows = is_listed[matches.star] & (matches.source < problem.n_detections)
    source, frame = matches.source[rows], seen.frame[matches.source[rows]]
    # A star that many frames see still has only one entry, so it counts once.
    label, weight = detector[frame], 1 / (matches.size - 1)[matches.star[rows], None]
    n_stars = total(label, weight, detector.max() + 1)
    if (n_stars < _AMPLE_STARS).any():
        return False
    place = (seen.pixel[source] - frames.bounds[frame, 0]) / frames.size[frame]
    x, y = (place - (total(label, weight * place) / n_stars)[label]).T
    xx, yy, xy = (total(label, weight * np.column_stack([x * x, y * y, x * y])) / n_stars).T
    return bool((12 * np.sqrt(np.maximum(xx * yy - xy**2, 0)) > _AMPLE_SPREAD).all())
