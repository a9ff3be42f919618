"""The errors of the measurements: as given, unless the residuals say otherwise.

A variance is a sum of known components with unknown sizes, which are fitted by restricted maximum
likelihood (Rao's MINQUE, iterated). A given error is changed only on significant evidence, so
right errors give plain least squares. docs/method.rst has the derivation.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...core.arrays import Detections, Index, Mask
from ...core.ellipses import mean_variance, widened
from ...core.matches import Matches, Piece
from ...core.nonnegative import nonnegative_solution
from ...core.segments import medians, pieces, total, where_highest
from ...core.sphere import Array
from ...core.threads import side_by_side
from ..problem import Problem
from .residuals import Residuals

# The components. For detections with errors: those errors, and a floor under them. For those
# without: a term that grows for faint sources, and a floor. For the reference: a floor for stars
# with errors, and one for those without.
GIVEN, FLOOR, FAINT, MISSING, REFERENCE_FLOOR, REFERENCE_MISSING = range(6)
_START = np.array([1.0, 0.0, 0.5, 0.5, 0.0, 1.0])
_LEAST = np.array([1e-4, 0.0, 0.0, 1e-6, 0.0, 1e-6])  # no variance may vanish
_NOT_GIVEN = np.isin(np.arange(6), [FAINT, MISSING, REFERENCE_MISSING])

_GUESS_PIXELS = 0.05  # a usual centroid error: the size of all components but the first
# A centroid's variance goes as 1 / flux if its own photons dominate, and as 1 / flux**2 if the sky
# does. Sources are seldom found far under the median flux, so their fluxes are then unreliable.
_FAINT_POWER, _FAINTEST = 1.5, 4.0
_THINNEST = 1e-4  # the least variance along any axis, over the usual one of its frame

_SIGNIFICANT = 3.5  # sigma: with six components, one false alarm in about 500 runs
_MATTERS = 0.05  # the least change of a variance that is worth making
_OUTLIER_CHI2 = 14.0  # no residual counts for more than chance gives once in 1,000
_FASTEST_SHRINK = 30  # in one step, since a step is linear
_LEAST_EIGENVALUE = 0.02  # of the scaled information, for components that are nearly alike
_MOST_STEPS, _SETTLED = 12, 0.005
# Errors estimated on n degrees of freedom are enlarged by 1 + this / n. Student's t alone asks for
# 2; the rest is for residuals that had to pass a gate.
_FEW_RESIDUALS = 6

# A frame gets an excess of its own if its variance is this many times the usual one, at this many
# sigma, which 1 frame in 100,000 reaches by chance, on more than this many degrees of freedom.
_NOISY_RATIO, _NOISY_SIGMAS, _NOISY_DOF = 1.5, 4.2, 4
# It loses it when it falls under this share of its variance, or this many sigma.
_KEPT_SHARE, _KEPT_SIGMAS = 0.2, 2.5


@dataclass(frozen=True)
class StatedErrors:
    """What the input says of each source's error. The reference counts as the last frame."""

    frame: Index  # (sources,)
    is_detection: Mask  # (sources,)
    has_error: Mask  # (sources,)
    ellipse: Array  # (sources, 3): zero where there is none
    faintness: Array  # (sources,): a stand-in for the variance of a detection that has none
    guess: Array  # (frames + 1,): the variance of a usual centroid

    def components(self, source: Index) -> Array:
        """Return the (6, n) variance per axis of these sources, for each component at size 1."""
        found = np.empty((_START.size, source.size))
        for part in pieces(source.size):
            found[:, part] = self._components(source[part])
        return found

    def _components(self, source: Index) -> Array:
        guess, has_error = self.guess[self.frame[source]], self.has_error[source]
        seen, missing = self.is_detection[source], guess * ~has_error
        return np.array(
            [
                mean_variance(self.ellipse.take(source, 0)) * seen,
                guess * (has_error & seen),
                missing * self.faintness[source],
                missing * seen,
                guess * (has_error & ~seen),
                missing * ~seen,
            ]
        )

    def ellipses(self, source: Index, size: Array, excess: Array) -> Array:
        """Return the sources' (n, 3) ellipses, for (6,) sizes and a (frames + 1,) excess."""
        floor = np.empty(source.size)
        for part in pieces(source.size):
            floor[part] = np.einsum("i,in->n", size[FLOOR:], self._components(source[part])[FLOOR:])
        factor = np.where(self.is_detection[source], size[GIVEN], 1.0)
        scaled = self.ellipse.take(source, 0) * factor[:, None]
        return widened(scaled, floor + excess[self.frame[source]])


@dataclass(frozen=True)
class Noise:
    stated: StatedErrors
    least_size: Array  # (6,)
    size: Array  # (6,)
    is_fitted: Mask  # (6,): the components that the residuals have called for
    excess: Array  # (frames + 1,): the variance of the frames that are noisier than the rest
    ellipse: Array  # (sources, 3): the errors in use

    @property
    def is_as_given(self) -> bool:
        """Return whether every source has a stated error, and all are used as they stand."""
        return bool((self.ellipse == self.stated.ellipse).all())

    @property
    def most_widening(self) -> float:
        """Return the largest ratio of a frame's weight by stated errors to that by those used.

        The reference counts as a frame. It is infinite if any source has no stated error.
        """
        if not self.stated.has_error.all():
            return np.inf
        stated, used = (
            total(self.stated.frame, 1 / mean_variance(one.ellipse)) for one in (self.stated, self)
        )
        return float(np.max(stated[used > 0] / used[used > 0]))

    def error_scale(self) -> Array:
        """Return the (frames,) mean ratio of errors in use to those given; NaN if none were."""
        stated, n = self.stated, self.excess.size
        rows = np.flatnonzero(stated.has_error)
        ratio = np.sqrt(mean_variance(self.ellipse)[rows] / mean_variance(stated.ellipse)[rows])
        count = np.bincount(stated.frame[rows], minlength=n)
        return (total(stated.frame[rows], ratio, n) / np.where(count, count, np.nan))[:-1]


def initial_noise(problem: Problem, *, may_shrink: bool) -> Noise:
    """Return the errors as given, and guesses for those that are missing."""
    survey, frame = problem.survey, problem.source_frame
    seen, pixel = survey.detections, survey.frames.pixel_scale
    ellipse = np.concatenate([seen.ellipse, survey.reference.ellipse])
    has_error = np.isfinite(ellipse[:, 2]) & (np.minimum(ellipse[:, 0], ellipse[:, 1]) > 0)
    has_error &= np.isfinite(mean_variance(ellipse))
    ellipse = _tamed(np.where(has_error[:, None], ellipse, 0), has_error, frame)
    faintness = np.zeros(frame.size)
    if not has_error[: len(seen)].all():
        faintness[: len(seen)] = _faintness(seen, pixel.size)
    guess = (_GUESS_PIXELS * np.append(pixel, np.median(pixel))) ** 2
    stated = StatedErrors(frame, frame < pixel.size, has_error, ellipse, faintness, guess)

    least, excess = _LEAST.copy(), np.zeros(guess.size)
    if not may_shrink:
        least[GIVEN] = 1
    if not has_error.all():
        ellipse = stated.ellipses(np.arange(frame.size), _START, excess)
    return Noise(stated, least, _START, _NOT_GIVEN, excess, ellipse)


def _tamed(ellipse: Array, has_error: Mask, frame: Index) -> Array:
    """Return the ellipses, widened so that no tiny or flat one can outweigh all the rest."""
    variance = mean_variance(ellipse)
    logs = np.log(variance, out=np.zeros_like(variance), where=has_error)
    typical = np.exp(total(frame, logs) / np.maximum(total(frame, has_error), 1))[frame]
    minor = variance - np.hypot((ellipse[:, 0] - ellipse[:, 1]) / 2, ellipse[:, 2])
    lacking = np.maximum(_THINNEST * np.maximum(typical, variance) - minor, 0)
    return widened(ellipse, lacking * has_error)


def _faintness(detections: Detections, n_frames: int) -> Array:
    """Return ``(median flux of its frame / flux) ** 1.5``, which needs no zero point."""
    positive = detections.flux > 0
    flux = np.where(positive, detections.flux, np.nan)
    relative = medians(detections.frame, flux, n_frames)[detections.frame] / flux
    return np.where(positive, np.minimum(relative, _FAINTEST) ** _FAINT_POWER, 1.0)


def learn_noise(
    noise: Noise,
    residuals: Residuals,
    other_variance: Array | float,
    n_unknowns: float,
    *,
    keep_given: bool = False,
) -> tuple[Noise, Residuals, float]:
    """Fit the errors to the residuals of a solution.

    Parameters
    ----------
    residuals : Residuals
        Weighted by ``noise`` and ``other_variance``.
    other_variance : (rows,) ndarray or 0
        What the residuals hold besides these errors, such as unknown motions.
    n_unknowns : float
        The degrees of freedom that the solution has taken from them, besides the stars'.
    keep_given : bool
        Fit only the errors that are missing.

    Returns
    -------
    The new errors, the residuals weighted by them, and the rms change of the log variances.
    """
    stated, source = noise.stated, residuals.matches.source
    dof = 2 * residuals.freedom.sum() - n_unknowns
    if dof < 2:
        return noise, residuals, 0.0
    left_by_fit, before = dof / (dof + n_unknowns), residuals.variance
    components, frame = stated.components(source), stated.frame[source]
    present = np.flatnonzero(components.any(axis=1))
    components = components[present]

    def reweighed(size: Array, excess: Array) -> Residuals:
        return residuals.reweighed(widened(stated.ellipses(source, size, excess), other_variance))

    def is_untouched(noise: Noise) -> bool:
        return bool((noise.size == _START).all() and not noise.excess.any())

    was_untouched = is_untouched(noise)
    if not was_untouched:  # take off the allowance for few residuals
        residuals = reweighed(noise.size, noise.excess)
    for _ in range(_MOST_STEPS):
        chi2 = np.minimum(residuals.chi2 / left_by_fit, _OUTLIER_CHI2 * residuals.freedom)
        if not keep_given:
            excess, chi2 = _frame_excess(noise.excess, frame, residuals, chi2)
            noise = replace(noise, excess=excess)
        may_add = not keep_given
        noise = _with_fitted_sizes(noise, residuals, chi2, present, components, may_add=may_add)
        if was_untouched and is_untouched(noise):
            return noise, residuals, 0.0
        previous, residuals = residuals.variance, reweighed(noise.size, noise.excess)
        if _change(previous, residuals.variance) < _SETTLED:
            break

    ellipse = stated.ellipses(np.arange(stated.frame.size), noise.size, noise.excess)
    ellipse = ellipse * (1 + _FEW_RESIDUALS / dof)
    if keep_given:
        ellipse = np.where(stated.has_error[:, None], stated.ellipse, ellipse)
    residuals = residuals.reweighed(widened(ellipse.take(source, 0), other_variance))
    return replace(noise, ellipse=ellipse), residuals, _change(before, residuals.variance)


def score_and_information(
    residuals: Residuals, chi2: Array, components: Array
) -> tuple[Array, Array]:
    """Return the slope and curvature of the likelihood in the sizes of (k, rows) components.

    For one axis of one star, let ``P = W - W 1 1.T W / sum(W)``, and let ``Q_i`` be the diagonal
    matrix of component i. Twice the slope is ``r.T W Q_i W r - trace(P Q_i)``, and twice the
    curvature is ``trace(P Q_i P Q_j)``. Both are summed over the axes and the stars.

    Returns
    -------
    score : (k,) ndarray
    information : (k, k) ndarray
        The step to the peak is ``inv(information) @ score``, and the score's variance is twice the
        diagonal.
    """
    coupling = np.broadcast_to(residuals.coupling, chi2.shape)
    by_row = components, chi2, residuals.variance, residuals.freedom, coupling

    def of_piece(piece: Piece) -> tuple[Array, Array]:
        return _sums_over_stars(piece.matches, *(values[..., piece.rows] for values in by_row))

    scores, informations = zip(*side_by_side(of_piece, residuals.matches.in_pieces()), strict=True)
    return np.sum(scores, axis=0), np.sum(informations, axis=0)


def _sums_over_stars(
    matches: Matches,
    components: Array,
    chi2: Array,
    variance: Array,
    freedom: Array,
    coupling: Array,
) -> tuple[Array, Array]:
    """Return `score_and_information` of some stars, from (k, rows) components and (rows,) data."""
    share = components / variance
    score = np.einsum("in,n->i", share, chi2 - 2 * freedom)
    # The off-diagonal part of P gives the sum of x[a] y[b] over the pairs of a star's rows. One row
    # can outweigh the rest by many digits, so it is kept out of the sums and their squares.
    x = share * ((1 - freedom) * np.sqrt(coupling))
    heaviest = where_highest(matches.star, -freedom, matches.n_stars)
    x_heaviest = x[:, heaviest]
    x[:, heaviest] = 0
    x_rest = np.array([total(matches.star, row, matches.n_stars) for row in x])
    gram = partial(np.einsum, "in,jn->ij")
    across = gram(x_heaviest, x_rest)
    pairs = across + across.T + gram(x_rest, x_rest) - gram(x, x)
    return score, 2 * (gram(share * freedom**2, share) + pairs)


def _with_fitted_sizes(
    noise: Noise,
    residuals: Residuals,
    chi2: Array,
    present: Index,
    components: Array,
    *,
    may_add: bool,
) -> Noise:
    """Return the noise after one step of the fitted sizes, with any significant new one added.

    ``components`` has a row for each of those that are ``present``.
    """
    score, information = score_and_information(residuals, chi2, components)
    scale = np.sqrt(np.maximum(np.diag(information), 1e-300))

    # One new component is let in at a time, since the signs of the others may be due to it.
    sigmas = score / (np.sqrt(2) * scale)
    can_shrink = noise.size[present] > noise.least_size[present]
    expected = np.einsum("in,n->i", components, 2 * residuals.freedom / residuals.variance)
    is_still_growing = (sigmas[noise.is_fitted[present]] > _SIGNIFICANT).any()
    sigmas = np.where(can_shrink, np.abs(sigmas), sigmas)
    sigmas *= may_add & ~noise.is_fitted[present] & (np.abs(score) > _MATTERS * expected)
    is_fitted = noise.is_fitted.copy()
    if sigmas.max() > _SIGNIFICANT and not is_still_growing:
        found = present[sigmas.argmax()]
        is_fitted[[GIVEN, FLOOR] if found in (GIVEN, FLOOR) else found] = True
    if not (free := is_fitted[present]).any():
        return noise

    # Minimise |root @ (size - peak)|**2 over size >= least, in units of each size's own error.
    which, scale = present[free], scale[free]
    values, vectors = np.linalg.eigh(information[np.ix_(free, free)] / np.outer(scale, scale))
    sqrt_values = np.sqrt(np.maximum(values, _LEAST_EIGENVALUE))
    root = sqrt_values[:, None] * vectors.T
    least = np.maximum(noise.least_size[which], noise.size[which] / _FASTEST_SHRINK)
    # Residuals against a rough reference can hide the errors of the detections altogether. So a
    # size that errors cannot do without shrinks no further than it can be measured.
    measurable = np.minimum(noise.size[which], np.sqrt(2) / scale)
    least = np.maximum(least, measurable * np.isin(which, [GIVEN, MISSING]))
    target = root @ ((noise.size[which] - least) * scale)
    target += vectors.T @ (score[free] / scale) / sqrt_values
    size = noise.size.copy()
    size[which] = least + nonnegative_solution(root.T @ root, root.T @ target) / scale
    return replace(noise, size=size, is_fitted=is_fitted)


def _frame_excess(
    excess: Array, frame: Index, residuals: Residuals, chi2: Array
) -> tuple[Array, Array]:
    """Return the (frames + 1,) excess after one step, for frames noisier than the median.

    Also return the (rows,) ``chi2`` without what that step will take up.
    """
    summed = partial(total, frame, count=excess.size)
    dof = 2 * summed(residuals.freedom)
    ratio = summed(chi2) / np.maximum(dof, 1e-9)
    dof[-1] = 0  # the reference has components of its own
    if not (tested := dof > _NOISY_DOF).any():
        return excess, chi2
    usual = max(float(np.median(ratio[tested])), 1e-12)
    sigmas = (np.cbrt(ratio / usual) - 1) * np.sqrt(4.5 * dof)  # Wilson & Hilferty's normal form
    stands_out = (ratio > _NOISY_RATIO * max(usual, 1.0)) & (sigmas > _NOISY_SIGMAS)
    if not (noisy := tested & (stands_out | (excess > 0))).any():
        return excess, chi2
    chi2_per_excess = 2 * summed(residuals.freedom**2 / residuals.variance)
    step = (ratio - max(usual, 1.0)) * dof / np.maximum(chi2_per_excess, 1e-9)
    excess = np.where(noisy, np.maximum(excess + step, excess / 4), excess)
    least_chi2 = np.maximum(_KEPT_SHARE * dof, _KEPT_SIGMAS * np.sqrt(2 * dof))
    excess[excess * chi2_per_excess < least_chi2] = 0
    return excess, chi2 * np.where(noisy, usual / np.maximum(ratio, 1e-12), 1.0)[frame]


def _change(before: Array, after: Array) -> float:
    return float(np.sqrt(np.mean(np.log(after / before) ** 2)))
