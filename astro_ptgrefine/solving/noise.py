"""The errors of the measurements: as given, unless the residuals say otherwise.

A variance is a sum of components with unknown sizes, which are fitted by Rao's MINQUE. A given
error is changed only on significant evidence, so right errors give plain least squares.
"""

from functools import partial

import numpy as np
from scipy.optimize import nnls

from ..core.arrays import Detections, Frames, Index, Mask, Reference
from ..core.segments import medians, total
from ..core.sphere import Array
from .stars import ROUND, Residuals, mean_variance

# The given errors, and a floor under them; for detections without errors, a part that grows for
# faint sources, and a floor; a floor for the reference stars with errors, and for those without.
_START = np.array([1.0, 0.0, 0.5, 0.5, 0.0, 1.0])
_LEAST = np.array([1e-4, 0.0, 0.0, 1e-6, 0.0, 1e-6])
_GIVEN, _FLOOR, _FAINT, _MISSING, _REFERENCE_FLOOR, _REFERENCE_MISSING = range(6)
_GUESS = 0.05  # pixels
_SIGNIFICANT = 3.5  # sigma
_FEW_RESIDUALS = 6
_OUTLIER = 14.0  # no residual counts for more chi-square than this


class Noise:
    """Error ellipses of the sources: the detections, then the reference stars."""

    def __init__(
        self, frames: Frames, detections: Detections, reference: Reference, *, may_shrink: bool
    ) -> None:
        self._n_frames, self._n_detections = len(frames), len(detections)
        self._frame = np.append(detections.frame, np.full(len(reference), len(frames)))
        pixel = frames.pixel_scale
        self._guess = (_GUESS * np.append(pixel, np.median(pixel))) ** 2
        self._given = np.concatenate([detections.ellipse, reference.ellipse])
        self._has_error = np.isfinite(self._given).all(axis=1) & (self._given[:, :2] > 0).all(
            axis=1
        )
        self._given[~self._has_error] = 0
        self._tame_outliers()
        self._faintness = np.zeros(len(self._given))
        if not self._has_error[: len(detections)].all():
            self._faintness[: len(detections)] = _faintness(detections, len(frames))
        self._size = _START.copy()
        self._least = np.where(may_shrink or np.arange(6) != _GIVEN, _LEAST, _START)
        self._fitted = np.isin(np.arange(6), [_FAINT, _MISSING, _REFERENCE_MISSING])
        self._excess = np.zeros(len(frames) + 1)  # of the frames that are noisier than the rest
        self._as_given = self.ellipse = self._ellipse(np.arange(len(self._given)))

    @property
    def doubtful(self) -> bool:
        """Whether the residuals could hide more than the given errors explain."""
        return bool((self.ellipse != self._given).any())

    def error_scale(self) -> Array:
        """For each frame, the errors in use over the given errors."""
        ratio = np.ones(len(self._given))
        if self.ellipse is not self._as_given:
            ratio = np.sqrt(mean_variance(self.ellipse) / mean_variance(self._as_given))
        count = total(self._frame, self._has_error, self._n_frames + 1)
        summed = total(self._frame, ratio * self._has_error, self._n_frames + 1)
        return (summed / np.where(count > 0, count, np.nan))[:-1]

    def learn(self, residuals: Residuals, known: Array | float, n_unknowns: float) -> float:
        """Fit the residuals, which are reweighed, and return the typical relative change.

        ``known`` is variance that the residuals have besides these errors.
        """
        source = residuals.matches.source
        dof = 2 * residuals.freedom.sum()
        if dof - n_unknowns < 2:
            return 0.0
        unfitted, before = 1 - n_unknowns / dof, residuals.variance
        components = self._components(source)
        if self.ellipse is not self._as_given:
            residuals.reweigh(self._ellipse(source) + np.multiply.outer(known, ROUND))
        for _ in range(12):
            previous = residuals.variance
            chi2 = np.minimum(residuals.chi2 / unfitted, _OUTLIER * residuals.freedom)
            chi2 = self._learn_frames(residuals, chi2)
            self._learn_sizes(residuals, chi2, components)
            unchanged = (self._size == _START).all() and not self._excess.any()
            if unchanged and self.ellipse is self._as_given:
                return 0.0
            residuals.reweigh(self._ellipse(source) + np.multiply.outer(known, ROUND))
            if _change(previous, residuals.variance) < 0.005:
                break
        # Errors that rest on a few residuals, and on those that passed a gate, run small.
        caution = 1 + _FEW_RESIDUALS / (dof - n_unknowns)
        self.ellipse = caution * self._ellipse(np.arange(len(self._given)))
        residuals.reweigh(self.ellipse.take(source, 0) + np.multiply.outer(known, ROUND))
        return _change(before, residuals.variance)

    def _tame_outliers(self) -> None:
        """One absurdly small error, or one flat ellipse, must not outweigh all the rest."""
        given, variance = self._given, mean_variance(self._given)
        counted = np.maximum(total(self._frame, self._has_error, self._n_frames + 1), 1)
        logs = np.log(variance, out=np.zeros_like(variance), where=self._has_error)
        typical = np.exp(total(self._frame, logs, self._n_frames + 1) / counted)[self._frame]
        minor = variance - np.hypot((given[:, 0] - given[:, 1]) / 2, given[:, 2])
        lacking = np.maximum(1e-4 * np.maximum(typical, variance) - minor, 0) * self._has_error
        given[:, :2] += lacking[:, None]

    def _components(self, source: Index) -> Array:
        guess, has_error = self._guess[self._frame[source]], self._has_error[source]
        seen = source < self._n_detections
        missing = guess * ~has_error
        return np.array(
            [
                mean_variance(self._given.take(source, 0)) * seen,
                guess * (has_error & seen),
                missing * self._faintness[source],
                missing * seen,
                guess * (has_error & ~seen),
                missing * ~seen,
            ]
        )

    def _ellipse(self, source: Index) -> Array:
        floor = np.einsum("i,in->n", self._size[1:], self._components(source)[1:])
        floor += self._excess[self._frame[source]]
        scale = np.where(source < self._n_detections, self._size[_GIVEN], 1.0)
        return self._given.take(source, 0) * scale[:, None] + floor[:, None] * ROUND

    def _learn_frames(self, residuals: Residuals, chi2: Array) -> Array:
        """Give frames that stand out their own excess. Returns ``chi2`` without that excess."""
        frame = self._frame[residuals.matches.source]
        summed = partial(total, frame, count=self._n_frames + 1)
        dof = 2 * summed(residuals.freedom)
        ratio = summed(chi2) / np.maximum(dof, 1e-9)
        dof[-1] = 0
        if not (tested := dof > 4).any():
            return chi2
        usual = max(float(np.median(ratio[tested])), 1e-12)
        # Wilson & Hilferty's normal form of a chi-square ratio.
        sigmas = (np.cbrt(ratio / usual) - 1) * np.sqrt(4.5 * dof)
        noisy = tested & (ratio > 1.5 * max(usual, 1.0)) & (sigmas > 1.2 * _SIGNIFICANT)
        noisy |= tested & (self._excess > 0)
        if not noisy.any():
            return chi2
        slope = 2 * summed(residuals.freedom**2 / residuals.variance)
        step = (ratio - max(usual, 1.0)) * dof / np.maximum(slope, 1e-9)
        self._excess[noisy] = np.maximum(self._excess + step, self._excess / 4)[noisy]
        self._excess[self._excess * slope < np.maximum(0.2 * dof, 2.5 * np.sqrt(2 * dof))] = 0
        return chi2 * np.where(noisy, usual / np.maximum(ratio, 1e-12), 1.0)[frame]

    def _learn_sizes(self, residuals: Residuals, chi2: Array, components: Array) -> None:
        star, weight = residuals.matches.star, 1 / residuals.variance
        present = np.flatnonzero(components.any(axis=1))
        share = components[present] * weight
        fraction = 1 - residuals.freedom
        of_star = np.array([total(star, row * fraction) for row in share])
        information = np.einsum("in,jn->ij", share * (1 - 2 * fraction), share)
        information = 2 * (information + np.einsum("in,jn->ij", of_star, of_star))
        score = np.einsum("in,n->i", share, chi2 - 2 * residuals.freedom)
        scale = np.sqrt(np.maximum(np.diag(information), 1e-30))
        sigmas = score / (np.sqrt(2) * scale)

        # Only the strongest new sign is followed: the others may be its echo.
        can_shrink = self._size[present] > np.maximum(self._least[present], 0)
        sigmas = np.where(can_shrink, np.abs(sigmas), sigmas) * ~self._fitted[present]
        matters = np.abs(score) > 0.05 * np.einsum("in,n->i", share, 2 * residuals.freedom)
        if (sigmas * matters).max() > _SIGNIFICANT:
            found = present[(sigmas * matters).argmax()]
            self._fitted[[_GIVEN, _FLOOR] if found <= _FLOOR else found] = True
        if not (free := self._fitted[present]).any():
            return

        which, scale = present[free], scale[free]
        matrix = information[np.ix_(free, free)] / np.outer(scale, scale)
        root = np.linalg.cholesky(_nearest_positive(matrix)).T
        least = np.maximum(self._least[which], self._size[which] / 30)
        target = root @ ((self._size[which] - least) * scale)
        target += np.linalg.solve(root.T, score[free] / scale)
        self._size[which] = least + nnls(root, target)[0] / scale


def _nearest_positive(matrix: Array) -> Array:
    """Components that the data cannot tell apart then share a change."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 0.02)) @ vectors.T


def _change(before: Array, after: Array) -> float:
    return float(np.sqrt(np.mean(np.log(after / before) ** 2)))


def _faintness(detections: Detections, n_frames: int) -> Array:
    """A stand-in for the variance of a centroid, free of each frame's zero point."""
    positive: Mask = detections.flux > 0
    flux = np.where(positive, detections.flux, np.nan)
    relative = medians(detections.frame, flux, n_frames)[detections.frame] / flux
    return np.where(positive, np.minimum(relative, 4.0) ** 1.5, 1.0)
