"""Each measurement's residual from the track of its star, where the frames span enough time.

A star has a position, and a motion and a parallax under a normal prior. The prior is the
reference's where that has one, and otherwise that of the star's population. The unknowns are
counted from the prior's mean in units of its sigma, so even an exact prior has a weight of 1.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from ...core.arrays import Index, Mask
from ...core.ellipses import mean_variance
from ...core.segments import pieces, total
from ...core.sphere import Array, dot
from ...core.threads import side_by_side
from ...core.tracks import (
    FASTEST_MOTION,
    MAS,
    N_PARAMETERS,
    as_matrices,
    parallax_factors,
    times,
    track_design,
    track_equations,
)
from ..motions import Motions, Timeline
from .populations import Estimates, Populations
from .residuals import LEAST_FREEDOM, Residuals, inverted

_UNIT_PRIOR = np.diag([0.0, 0.0, 1.0, 1.0, 1.0])
_FLAT_VARIANCE = (10 * FASTEST_MOTION) ** 2  # a prior that says nothing
# Where the reference has a motion and no parallax, that is about this, or this many years of the
# motion, as for a star that crosses at 30 km/s.
_USUAL_PARALLAX, _PARALLAX_PER_MOTION = 1.5 * MAS, 0.16
# What the reference does not give is measured only against the mean of all stars. On the sky, that
# mean is uncertain by the drift of a usual field. With no reference it is zero, as good as exactly.
_MEAN_ON_SKY, _RELATIVE_MEAN = np.array([4 * MAS, 4 * MAS, _USUAL_PARALLAX]), 1e-3 * MAS


@dataclass(frozen=True)
class TrackPriors:
    """The priors on the stars' tracks. Triples are a motion east, one north and a parallax."""

    populations: Populations
    gauge_weight: Array  # (3,): of the prior that holds their overall mean
    is_member: Mask  # (stars,): those whose motion the reference does not give
    estimates: Estimates  # of the members
    population: Index  # (stars,): the largest for the others, which may lack a parallax
    sigma: Array  # (stars, 3)
    by_mean: Array  # (stars, 3, 3): how the prior follows its population's mean, in sigma
    design: Array  # (rows, 2, 5): B, by the position and by the triple in sigma
    expected: Array  # (rows, 2): the offsets that the prior's mean gives


@dataclass(frozen=True)
class TrackResiduals(Residuals):
    """Residuals from tracks. ``mean`` and ``star_ellipse`` hold at each star's own mean date."""

    n_parameters: ClassVar[int] = N_PARAMETERS

    priors: TrackPriors
    root: Array  # (stars, 5, 5): R, where R.T R is the covariance of the parameters
    deviation: Array  # (stars, 3): the fitted triple, from the prior's mean and in its sigma

    def reweighed(self, ellipse: Array) -> Self:
        return replace(self, **_fit(self, self.priors, ellipse))

    def star_roots(self, rows: Index) -> Array:
        star = self.matches.star[rows]
        return self.root.take(star, 0) @ self.priors.design.take(rows, 0).transpose(0, 2, 1)

    @property
    def coupling(self) -> Array:
        star, leverage = self.matches.star, 1 - self.freedom
        in_pairs = total(star, leverage) ** 2 - total(star, leverage**2)
        of_star = total(star, leverage * self.freedom) / np.maximum(in_pairs, 1e-9)
        return np.minimum(of_star, 1)[star]


@dataclass(frozen=True)
class MeanMotions:
    """The block of parameters that holds the mean motion and parallax of each of k populations.

    It acts on the stars' priors and not on the detections. A star's prior costs ``|u - E m|**2``
    for a step ``m`` of its population's mean, where ``u`` is its deviation and ``E`` is
    ``by_mean``. So its ``G_s`` of `NormalEquations` is ``E``, in the last three rows.
    """

    priors: TrackPriors
    own: Array  # (3 k, 3 k): sum E.T E, plus the weight of the prior on the means
    rhs: Array  # (3 k,)
    by_star: Array  # (stars, 5, 3): R G_s

    @classmethod
    def of(cls, residuals: TrackResiduals) -> Self:
        """Return the block's part of the normal equations for these residuals."""
        priors = residuals.priors
        own, distance = priors.populations.prior_on_means(priors.gauge_weight)
        rhs = -own @ distance
        for k in range(distance.size // 3):
            members, block = priors.population == k, slice(3 * k, 3 * k + 3)
            by_mean = priors.by_mean[members].reshape(-1, 3)
            own[block, block] += by_mean.T @ by_mean
            rhs[block] += by_mean.T @ residuals.deviation[members].ravel()
        return cls(priors, own, rhs, residuals.root[:, :, 2:] @ priors.by_mean)

    def apply(self, step: Array) -> Populations:
        """Return the populations, with a (3 k,) step added to their means."""
        return self.priors.populations.moved(step)


def fit_tracks(
    still: Residuals,
    ellipse: Array,
    motions: Motions,
    when: Timeline,
    populations: Populations,
    *,
    is_anchored: bool,
) -> TrackResiduals:
    """Return the residuals from a track that is fitted to each star.

    Parameters
    ----------
    still : Residuals
        From the stars' mean positions, once the motions and parallaxes of the reference are out.
    ellipse : (rows, 3) ndarray
        The errors with which those were weighed.
    is_anchored : bool
        Whether frames of different dates are held fixed, which makes motions absolute.
    """
    priors = _priors(still, motions, when, populations, is_anchored)
    geometry = still.matches, still.position, still.east, still.north, still.measured
    return TrackResiduals(*geometry, **_fit(still, priors, ellipse), priors=priors)


def _priors(
    still: Residuals, motions: Motions, when: Timeline, populations: Populations, is_anchored: bool
) -> TrackPriors:
    star, n_stars = still.matches.star, still.matches.n_stars
    # Counting from each star's mean date keeps a very good measurement from spoiling the inverse.
    share = 1 / (still.variance * total(star, 1 / still.variance)[star])
    factors = parallax_factors(when.observer, still.east[star], still.north[star])
    levers = np.column_stack([when.years, factors])
    levers -= total(star, levers * share[:, None])[star]
    design = track_design(levers[:, 0], levers[:, 1:])

    is_member = ~motions.of_entries(motions.is_known, when.entry)
    turn = populations.turns(still.east, still.north)
    estimates = _estimates(still, design, turn, is_member, populations)
    population, variance = np.full(n_stars, populations.share.argmax()), np.zeros((n_stars, 3))
    population[is_member], variance[is_member] = populations.priors_for(estimates)

    entry = when.entry[~is_member]
    variance[~is_member, :2] = motions.variance[entry, None]
    speed2 = dot(motions.motion[entry], motions.motion[entry])
    variance[~is_member, 2] = _USUAL_PARALLAX**2 + _PARALLAX_PER_MOTION**2 * speed2
    variance[~is_member, 2] += populations.overall_mean[2] ** 2
    has_parallax = motions.of_entries(motions.has_parallax, when.entry)
    variance[has_parallax, 2] = motions.parallax_variance[when.entry[has_parallax]]

    turn[~is_member, :2] = turn[has_parallax, 2] = 0
    expected = times(design[:, :, 2:], times(turn, populations.mean[population])[star])
    sigma = np.sqrt(variance)
    design[:, :, 2:] *= sigma[star, None]
    by_mean = turn / np.where(sigma > 0, sigma, np.inf)[:, :, None]
    is_relative = np.array([*[is_member.all() and not is_anchored] * 2, not has_parallax.any()])
    is_on_sky = is_anchored or (when.entry >= 0).any()
    gauge = is_relative / (_MEAN_ON_SKY if is_on_sky else _RELATIVE_MEAN) ** 2
    return TrackPriors(
        populations, gauge, is_member, estimates, population, sigma, by_mean, design, expected
    )


def _estimates(
    still: Residuals, design: Array, turn: Array, chosen: Mask, populations: Populations
) -> Estimates:
    """Return each chosen star's motion given a usual parallax, and parallax given a usual motion.

    Both at once could not be told from two dates. ``turn`` is (stars, 3, 3), from the shared axes.
    """
    weighted = as_matrices(still.weight.T) @ design
    normal, rhs = track_equations(
        still.matches.star, design, weighted, still.offset.T, still.matches.n_stars
    )
    normal, rhs, turn = normal[chosen], rhs[chosen], turn[chosen]
    # The position is eliminated. Residuals from the mean position leave no right-hand side for it.
    cross = normal[:, :2, 2:]
    of_position = cross.transpose(0, 2, 1) @ np.linalg.solve(normal[:, :2, :2], cross)
    information = normal[:, 2:, 2:] - of_position
    information = turn.transpose(0, 2, 1) @ information @ turn
    usual = populations.overall_mean
    score: Array = times(turn.transpose(0, 2, 1), rhs[:, 2:]) - information @ usual
    value, variance = np.empty((2, len(normal), 3))
    for wanted in (slice(0, 2), slice(2, 3)):
        prior = populations.overall_variance.copy()
        prior[wanted] = _FLAT_VARIANCE
        covariance = np.linalg.inv(information + np.diag(1 / prior)).astype(float, copy=False)
        value[:, wanted] = (usual + times(covariance, score))[:, wanted]
        variance[:, wanted] = np.abs(np.einsum("nii->ni", covariance))[:, wanted]
    return Estimates(value, variance)


def _fit(residuals: Residuals, priors: TrackPriors, ellipse: Array) -> dict[str, Any]:
    """Return the fields of `TrackResiduals` that depend on the (rows, 3) error ellipses."""
    matches, design = residuals.matches, priors.design
    weight = inverted(np.ascontiguousarray(ellipse.T))
    blocks = as_matrices(weight.T)
    weighted, measured = blocks @ design, residuals.measured.T - priors.expected
    normal, rhs = track_equations(matches.star, design, weighted, measured, matches.n_stars)
    root = np.linalg.inv(np.linalg.cholesky(normal + _UNIT_PRIOR))
    covariance = root.transpose(0, 2, 1) @ root
    fitted = times(covariance, rhs)

    def left_by_fit(part: slice) -> Array:
        star = matches.star[part]
        offset = measured[part] - times(design[part], fitted.take(star, 0))
        leverage = np.einsum("nij,nij->n", design[part] @ covariance.take(star, 0), weighted[part])
        return np.column_stack([offset, times(blocks[part], offset), leverage / 2])

    left = np.vstack([np.zeros((0, 5)), *side_by_side(left_by_fit, pieces(len(design)))])
    offset, pull, leverage = left[:, :2], left[:, 2:4], left[:, 4]
    return {
        "variance": mean_variance(ellipse),
        "weight": weight,
        "star_ellipse": covariance[:, [0, 1, 0], [0, 1, 1]].T,
        "mean": fitted[:, :2].T,
        "offset": offset.T,
        "pull": pull.T,
        "chi2": dot(pull, offset),
        "freedom": np.maximum(1 - leverage, LEAST_FREEDOM),
        "root": root,
        "deviation": fitted[:, 2:],
    }
