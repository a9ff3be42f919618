"""Tracks through sightings, and the evidence that each is one star.

A *sighting* is a star at one epoch: the mean of its detections over a time too short for it to
move. With ``n`` sightings of weights ``w`` and a normal prior of covariance ``L`` on the motion and
parallax, the evidence is

    ln Z = sum ln(w / 2 pi) - chi2 / 2 + ln det(2 pi C) / 2 - ln det(2 pi L) / 2,

where ``C`` is the covariance of the five parameters, and ``chi2`` includes the prior. It is a
density: that of the other ``n - 1`` sightings, given the first.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ...core.arrays import Index, Rows
from ...core.segments import highest, total
from ...core.sphere import Array, dot, east_north
from ...core.tracks import MAS, parallax_factors, times, track_design, track_equations

# Besides the stars of the field there are fast ones and very fast ones, which are also near: their
# shares of all stars, and the sigmas of their motions and parallaxes.
_FAST_SHARES = (0.02, 0.004)
_FAST_SIGMAS = np.array([[100, 100, 40], [500, 500, 150]]) * MAS


@dataclass(frozen=True)
class Sightings(Rows):
    vector: Array  # (n, 3), with the field's mean motion taken out
    variance: Array  # per axis
    years: Array  # after the middle of the dates
    observer: Array  # (n, 3), in au from the barycentre
    epoch: Index  # a track has one sighting from each at most


class Prediction(NamedTuple):
    """Sightings against tracks."""

    chi2: Array
    variance: Array  # per axis, of the sighting and the track together

    def gain(self, density: Array) -> Array:
        """The log odds of the track's star against one of ``density`` strangers a steradian."""
        return -np.log(2 * np.pi * self.variance * density) - self.chi2 / 2


@dataclass(frozen=True)
class Tracks(Rows):
    origin: Array  # (n, 3): where each one's plane touches the sky
    value: Array  # (n, 5)
    covariance: Array  # (n, 5, 5)
    log_evidence: Array

    @classmethod
    def fit(cls, seen: Sightings, track: Index, spread: Array | None = None) -> Self:
        """Through sightings with these labels, which run from zero without gaps.

        Given the (3,) ``spread`` of the field's motions and parallaxes, each track has the prior
        that suits it best, and the evidence is summed over the priors. Otherwise all have the
        widest prior.
        """
        count = track.max() + 1
        origin = seen.vector[highest(track, np.arange(track.size), count, -1)]
        design, offset = _in_planes(seen, origin[track])
        weighted = design / seen.variance[:, None, None]
        normal, rhs = track_equations(track, design, weighted, offset, count)
        of_data = -total(track, np.log(2 * np.pi * seen.variance))
        of_data -= total(track, dot(offset, offset) / seen.variance) / 2

        kinds = [(1.0, _FAST_SIGMAS[-1])]
        if spread is not None:
            kinds = [(1 - sum(_FAST_SHARES), spread), *zip(_FAST_SHARES, _FAST_SIGMAS, strict=True)]
        covariances, evidence = [], []
        for share, sigma in kinds:
            matrix = normal + np.diag(np.append([0, 0], sigma**-2.0))
            covariances.append(covariance := np.linalg.inv(matrix).astype(float, copy=False))
            volume = np.log(2 * np.pi * share / sigma.prod()) - np.linalg.slogdet(matrix)[1] / 2
            evidence.append(of_data + dot(rhs, times(covariance, rhs)) / 2 + volume)
        best = np.array(covariances)[np.argmax(evidence, axis=0), np.arange(count)]
        return cls(origin, times(best, rhs), best, np.logaddexp.reduce(evidence))

    def predict(self, seen: Sightings, track: Index, *, are_members: bool = False) -> Prediction:
        """Each sighting against one track. A member is compared with the track of the others.

        With ``H = B C B.T``, a stranger's residual has the covariance ``V + H``, and a member's
        ``V - H``. Leaving the member out multiplies its residual by ``V inv(V - H)``.
        """
        offset, spread = self.residuals(seen, track)
        sign = -1 if are_members else 1
        xx, yy = (seen.variance + sign * spread[:, axis, axis] for axis in range(2))
        xy, (x, y) = sign * spread[:, 0, 1], offset.T
        determinant = np.maximum(xx * yy - xy**2, (1e-9 * seen.variance) ** 2)
        chi2 = np.maximum(yy * x * x + xx * y * y - 2 * xy * x * y, 0) / determinant
        variance = np.sqrt(determinant)
        return Prediction(chi2, seen.variance**2 / variance if are_members else variance)

    def residuals(self, seen: Sightings, track: Index) -> tuple[Array, Array]:
        """(n, 2) offsets from these tracks, and the (n, 2, 2) covariance of the tracks there."""
        design, offset = _in_planes(seen, self.origin[track])
        spread = design @ self.covariance[track] @ design.transpose(0, 2, 1)
        return offset - times(design, self.value[track]), spread


def _in_planes(seen: Sightings, origin: Array) -> tuple[Array, Array]:
    """The (n, 2, 5) design and the (n, 2) offsets of sightings, about (n, 3) origins."""
    east, north = east_north(origin)
    offset = np.column_stack([dot(seen.vector - origin, axis) for axis in (east, north)])
    return track_design(seen.years, parallax_factors(seen.observer, east, north)), offset
