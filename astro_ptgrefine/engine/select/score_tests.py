"""A quick test of a rigid solution, so that good headers do not pay for the choice of a model."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc

from ...core.arrays import Index
from ...core.pairs import Plane, as_plane, squared
from ...core.segments import total
from ...core.sphere import Array, dot
from ..problem import Problem
from ..state import State
from .sample import SAMPLE_GROUPS

_CHANCE = 1e-4  # of a false alarm from each of some twenty tests. An alarm only costs time.
# Variances that the residuals have raised by this factor can hide a pattern from the tests.
# So the choice is then made in any case, unless the mosaic is very large.
_HIDING = 1.2


def fails_score_tests(problem: Problem, state: State) -> bool:
    """Return whether the residuals suggest a scale, a skew, a chip's place or a distortion.

    These are score tests. A field ``f`` of displacements has the score ``sum w f . r`` over the
    residuals r of weights w. Its variance is ``sum w f**2``, less ``(sum w f)**2 / sum w`` of
    each star. That is taken for each frame, and for each detector. Complex numbers stand for
    vectors on the detector.
    """
    if state.solution is None:
        return False
    survey, residuals, noise = problem.survey, state.solution.residuals, state.noise
    matches, frames = residuals.matches, survey.frames
    may_hide = survey.n_groups <= SAMPLE_GROUPS and noise.most_widening > _HIDING
    if may_hide or _is_stretched(problem, state):
        return True
    rows = np.flatnonzero(matches.source < problem.n_detections)
    star, source, weight = matches.star[rows], matches.source[rows], 1 / residuals.variance
    frame = survey.detections.frame[source]
    star_weight, weight = total(matches.star, weight), weight[rows]

    rotation = state.model.pointing.rotation[survey.options.group]
    x_axis = (rotation @ frames.jacobian[:, 0, :, None])[..., 0]
    along = [dot(x_axis[frame], axis[star]) for axis in (residuals.east, residuals.north)]
    turn, pull = (along[0] + 1j * along[1]) / np.hypot(*along), as_plane(residuals.pull.T[rows])
    is_mirrored = (np.linalg.det(np.hstack([frames.jacobian, frames.centre[:, None]])) < 0)[frame]
    turn, pull = (np.where(is_mirrored, z.conj(), z) for z in (turn, pull))
    pull *= turn.conj()

    of_frame = survey.options.detector
    pair, pair_star, pair_detector = _pairs(star, of_frame[frame])
    from_middle = survey.detections.pixel[source] - frames.bounds.mean(axis=1)[frame]
    place = from_middle / frames.size[frame]
    free_weight, turned_weight = weight * residuals.freedom[rows], weight * turn
    scatter = max(residuals.chi2.sum() / (2 * residuals.freedom.sum()), 1.0)
    for fields, axes in _patterns(2 * as_plane(place)):
        by_frame, by_detector = [], []
        for field in fields:
            score, size2 = total(frame, field.conj() * pull, len(frames)), squared(field)
            by_frame.append(_chi2(score, total(frame, free_weight * size2, len(frames)), axes))
            absorbed = squared(total(pair, turned_weight * field)) / star_weight[pair_star]
            whole = total(of_frame, total(frame, weight * size2, len(frames)))
            variance = np.maximum(whole - total(pair_detector, absorbed, whole.size), 1e-9 * whole)
            by_detector.append(_chi2(total(of_frame, score), variance, axes))
        dof = len(fields) * len(axes)
        if any(_stands_out(np.sum(c, axis=0) / scatter, dof) for c in (by_frame, by_detector)):
            return True
    return False


def _is_stretched(problem: Problem, state: State) -> bool:
    """Return whether the mosaic as a whole has another scale or skew than the reference.

    Frames that are all too large alike agree well with each other, once they have moved apart.
    """
    assert state.solution
    residuals = state.solution.residuals
    rows = np.flatnonzero(residuals.matches.source >= problem.n_detections)
    if not rows.size:
        return False
    star, weight = residuals.matches.star[rows], (residuals.freedom / residuals.variance)[rows]
    away = residuals.position[star] - np.average(residuals.position[star], 0, weight)
    z = dot(away, residuals.east[star]) + 1j * dot(away, residuals.north[star])
    pull, label = as_plane(residuals.pull.T[rows]), np.zeros_like(rows)
    variance = total(label, weight * squared(z))
    scale, skew = (total(label, field.conj() * pull) for field in (z, z.conj()))
    return _stands_out(_chi2(scale, variance, [1]) + _chi2(skew, variance, [1, 1j]), 3)


def _pairs(star: Index, detector: Index) -> tuple[Index, Index, Index]:
    """Return a label for each row's (star, detector), and the star and detector of each label."""
    if not detector.any():
        return star, np.arange(star[-1] + 1), np.zeros(star[-1] + 1, np.intp)
    key, pair = np.unique(star * (detector.max() + 1) + detector, return_inverse=True)
    return pair, *np.divmod(key, detector.max() + 1)


def _patterns(z: Plane) -> Iterator[tuple[list[Plane], list[complex]]]:
    """Yield fields that are orthogonal on a square, with the factors that each is tested with."""
    u, v, both = z.real + 0j, z.imag + 0j, [1, 1j]
    uu, vv = u * u - 1 / 3, v * v - 1 / 3
    yield [np.ones_like(u)], both  # a chip's place
    yield [z], [1]  # a scale
    yield [z], [1j]  # a chip's twist
    yield [z.conj()], both  # skews
    yield [uu, u * v, vv], both
    yield [u * (u * u - 3 / 5), uu * v, u * vv, v * (v * v - 3 / 5)], both


def _chi2(score: Plane, variance: Array, axes: list[complex]) -> Array:
    """Return the chi-square of the score along ``axes``, for the labels that have any rows."""
    seen = variance > 0
    return np.sum([(score[seen] / axis).real ** 2 for axis in axes], axis=0) / variance[seen]


def _stands_out(chi2: Array, dof: int) -> bool:
    """Return whether (n,) chi-squares, each on ``dof``, are too large together or one alone."""
    chance = min(chdtrc(dof * chi2.size, chi2.sum()), chi2.size * chdtrc(dof, chi2.max(initial=0)))
    return bool(chi2.size and chance < _CHANCE)
