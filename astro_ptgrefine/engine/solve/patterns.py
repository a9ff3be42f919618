"""Residuals that vary smoothly across a frame: the sign of a model with too few terms."""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from ...core.arrays import Detections, Frames, Index, Mask
from ...core.segments import total
from ...core.sphere import Array
from .distortion import monomials
from .residuals import Residuals

_DEGREE = 3
_TERMS = np.array([3, 6, 10])  # of polynomials up to the first, second and third degree
_LEAST_MATCHES = 2.5  # for each term
_CHANCE = 1e-7  # of a false alarm for one frame, so that 100,000 frames seldom raise one
# A pattern is too small to matter under this share of the variance about it, or under these pixels.
_LEAST_VARIANCE, _LEAST_PIXELS = 0.5, 0.03
_COMMON_SHARE = 0.25  # of the frames: if more show a pattern, the rest are taken to have it too


class ResidualPattern(NamedTuple):
    """For each frame, the variance per axis of its pattern, or zero."""

    whole: Array
    curved: Array  # the part that no affine map removes


def find_pattern(frames: Frames, detections: Detections, residuals: Residuals) -> ResidualPattern:
    """Return the larger of the patterns against the reference and against all other sources.

    Frames with small dithers agree with each other however distorted they are.
    """
    star, source = residuals.matches.star, residuals.matches.source
    offset, variance, freedom = residuals.offset, residuals.variance, residuals.freedom
    rows = np.flatnonzero(source < len(detections))
    misfit, weight = (offset / freedom)[:, rows], (freedom / variance)[rows]
    relative = _fit(frames, detections, source[rows], misfit, weight)
    last = residuals.matches.last[star[rows]]
    rows, entry = (index[source[last] >= len(detections)] for index in (rows, last))
    misfit, weight = offset[:, rows] - offset[:, entry], 1 / (variance[rows] + variance[entry])
    absolute = _fit(frames, detections, source[rows], misfit, weight)
    return ResidualPattern(*np.where(absolute.whole > relative.whole, absolute, relative))


def _fit(
    frames: Frames, detections: Detections, source: Index, offset: Array, weight: Array
) -> ResidualPattern:
    """Fit each frame's (2, n) offsets, of (n,) weights, with the polynomial that its stars support.

    If a polynomial of k terms for each axis lowers chi-square by ``gain`` and leaves ``scatter``
    for each degree of freedom, the pattern's variance is
    ``(gain - 2 k scatter) / (2 sum of weights)``.
    """
    n_frames = len(frames)
    frame = detections.frame[source]
    place = (detections.pixel[source] - frames.bounds.mean(axis=1)[frame]) / frames.size[frame]
    powers = monomials(2 * place[:, 0], 2 * place[:, 1], _DEGREE).T
    normal = np.zeros((n_frames, len(powers), len(powers)))
    for i, j in zip(*np.tril_indices(len(powers)), strict=True):
        normal[:, i, j] = total(frame, weight * powers[i] * powers[j], n_frames)
    summed = np.maximum(normal[:, 0, 0], 1.0)
    root = np.linalg.cholesky(normal + 1e-9 * summed[:, None, None] * np.eye(len(powers)))
    rhs = np.stack([total(frame, (weight * axis * powers).T, n_frames) for axis in offset], -1)
    # Chi-square explained by the first 1, 2, ... terms.
    explained = np.cumsum((np.linalg.solve(root, rhs) ** 2).sum(axis=-1), axis=1)

    count = np.bincount(frame, minlength=n_frames)
    degree = np.searchsorted(_LEAST_MATCHES * _TERMS, count, "right")
    tested, n_terms = degree > 0, _TERMS[np.maximum(degree - 1, 0)]
    gain = explained[np.arange(n_frames), n_terms - 1]
    left = total(frame, weight * (offset**2).sum(axis=0), n_frames) - gain
    dof = 2 * np.maximum(count - n_terms, 1)
    if not tested.any():
        return ResidualPattern(np.zeros(n_frames), np.zeros(n_frames))
    scatter = np.maximum(left, 1e-9 * gain + 1e-30) / dof
    excess = (gain - 2 * n_terms * scatter) * tested
    curved = (gain - explained[:, 2] - 2 * (n_terms - 3) * scatter) * tested
    least = 2 * np.maximum(
        _LEAST_VARIANCE * count * scatter, summed * (_LEAST_PIXELS * frames.pixel_scale) ** 2
    )
    evidence = np.array([gain, 2 * n_terms, scatter * dof, dof, excess - least])
    alone = tested & _stands_out(*evidence)
    # Frames that show nothing one by one may do so together, or share what many others show.
    is_common = alone.sum() > max(_COMMON_SHARE * tested.sum(), 1)
    rest = tested if is_common or (alone == tested).all() else tested & ~alone
    together = is_common or _stands_out(*evidence[:, rest].sum(axis=1))
    whole, curved = (
        np.maximum(alone * part / summed, together * part[rest].sum() / summed[rest].sum())
        for part in (excess, curved)
    )
    return ResidualPattern(np.maximum(whole, 0) / 2, np.maximum(curved, 0) / 2)


def _stands_out(gain: Array, terms: Array, left: Array, dof: Array, surplus: Array) -> Mask:
    """Return whether ``gain`` on ``terms`` passes an F test against ``left`` on ``dof``.

    Only a pattern that is large enough to matter, with a positive ``surplus``, passes.
    """
    return (fdtrc(terms, dof, (gain / terms) / (left / dof)) < _CHANCE) & (surplus > 0)
