"""Pointing priors: those that the user gave, and for the rest what the ensemble shows.

Each group is judged by its *cavity*: the value and variance that a term would have without its
own prior. The cavities give the spread of the ensemble, and show which groups lie in its
tail. docs/method.rst has the derivation.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ...core.arrays import Index, Mask
from ...core.sphere import Array
from ...core.survey import SCALE, TWIST
from ..problem import Problem
from .solution import Solution

SCALE_RANGE = 0.02  # the largest error of scale or skew that a fit with those terms looks for

# Terms that share one spread: the shifts, the twist, the scale and the skews.
_POOLS = (slice(0, TWIST), slice(TWIST, SCALE), slice(SCALE, SCALE + 1), slice(SCALE + 1, None))
# The share of groups with a far worse pointing than the rest, as after a lost guide star, and the
# width of that tail over the core's, squared. The spread is also fitted with next to no tail.
_TAIL_SHARE, _LEAST_TAIL_SHARE, _TAIL_VARIANCE = 0.02, 0.0005, 16
_WIDEST_SIGMAS = 5  # no prior is wider than this many search ranges
_SHOWN_CHI2 = 9  # three sigma, beyond which a cavity shows that the spread is not small
_OUTSIDE_CHI2 = 4  # two sigma, within which a term leaves the tail again
_CONFLICT_CHI2 = 16  # four sigma, at which a group's matches overrule its prior
# Given priors are all widened if the chance that they are within this factor is under this.
_TOLERABLE_FACTOR, _TOO_TIGHT_CHANCE = 1.2, 1e-4
_USUAL_FACTOR = 3.0  # the most that they are widened for want of evidence
# Three sigma, at which a shared offset is accepted; and the same chance for the two shifts at once.
_SHARED_CHI2, _SHARED_SHIFT_CHI2 = 9, 12
_MEDIAN_CHI2 = 0.45  # of one degree of freedom
# The share of a header's error that an earlier fit is taken to have left. The limits allow for
# the noise of a median.
_LEFT_BY_REFIT = 0.1, 0.4
_HELD_VARIANCE = 1e-36  # of a term that must not move
_MOST_SAMPLES = 10_000  # cavities, which give a spread to 1%
_GRID_POINTS = 20


@dataclass(frozen=True)
class Priors:
    """A normal prior on every term of every group. Arrays are (groups, terms) unless noted."""

    given: Array  # the user's sigma, or NaN
    widest: Array  # the range that is searched
    usual: Array  # the sigma to assume where the ensemble is too small to tell
    spread: Array  # the sigma of the ensemble's core, or the given one
    own_variance: Array  # the core's, or more for a group in the tail
    shared_mean: Array  # (terms,): the offset that all groups share
    shared_covariance: Array  # (terms, terms): of that offset
    in_tail: Mask  # terms that have been found far outside the core
    held: Mask  # terms that must stay at zero
    refitted: bool  # the headers seem to have been fitted to these same stars

    @cached_property
    def is_given(self) -> Mask:
        return np.isfinite(self.given)

    @property
    def mean(self) -> Array:
        return np.where(self.held, 0.0, self.shared_mean)

    @property
    def variance(self) -> Array:
        return np.where(self.held, _HELD_VARIANCE, self.own_variance)

    def loosened(self, groups: Mask) -> Self:
        """Return priors that let these groups move anywhere in the search range."""
        wide = np.fmax(self.given, self.widest) ** 2
        return replace(self, own_variance=np.where(groups[:, None], wide, self.own_variance))

    def holding(self, groups: Index) -> Self:
        held = self.held.copy()
        held[groups] = True
        return replace(self, held=held)


def initial_priors(problem: Problem) -> Priors:
    """Return priors as wide as the search, so that a wrong one cannot spoil the first solution.

    With ``robust=False``, given priors hold from the start.
    """
    survey, radius = problem.survey, problem.search_radius
    frames, n_terms = survey.frames, survey.settings.n_terms
    scale, unknown = np.full(radius.size, SCALE_RANGE), np.full(radius.size, np.nan)
    # With nothing to go by, expect a twist or scale error that moves a corner by a pixel.
    turn = survey.group_maximum(frames.pixel_scale / frames.radius)
    given = np.column_stack([problem.given_prior, *[unknown] * 3])[:, :n_terms]
    widest = np.column_stack([radius, radius, problem.twist_range, *[scale] * 3])[:, :n_terms]
    usual = np.minimum(np.column_stack([radius, radius, *[turn] * 4])[:, :n_terms], widest)
    spread = np.where(np.isfinite(given), given, widest)
    sigma = np.fmax(given, widest) if survey.settings.robust else spread
    shared = np.zeros(n_terms), np.zeros((n_terms, n_terms))
    none = np.zeros(given.shape, bool)
    return Priors(
        given, widest, usual, spread, sigma**2, *shared, in_tail=none, held=none, refitted=False
    )


def learn_priors(
    priors: Priors, terms: Array, solution: Solution, response: Array, *, is_tied: bool
) -> tuple[Priors, float]:
    """Return the priors that a solution suggests, and about how many sigma they will move it.

    A term solved as ``t`` with variance ``v``, under a prior of mean ``m`` and weight ``w``, has
    a cavity of variance ``c = 1 / (1 / v - w)`` that lies ``(t - m) c / v`` from ``m``.

    Parameters
    ----------
    terms : (groups, terms) ndarray
        The solved values.
    response : (groups, terms, terms) ndarray
        Their derivatives by the shared mean.
    is_tied : bool
        Whether any group is tied to the reference. If none is, nor held, a shared shift cannot
        show, and the noise of its estimate would carry the frames away.
    """
    free = solution.active[:, None] & ~priors.held
    if not free.any():
        return priors, 0.0
    variance, weight = solution.variance, solution.prior_weight
    cavity_variance = 1 / np.maximum(1 / variance - weight, 1e-6 * weight)

    def cavity_about(mean: Array) -> Array:
        moved = terms + response @ (mean - priors.shared_mean)
        return (moved - mean) * cavity_variance / variance

    first = 0 if is_tied or priors.held.any() else TWIST
    mean, information = _shared_offset(priors.shared_mean, terms, weight * free, response, first)
    cavity = cavity_about(mean)
    # Frames that see only each other hide their cavities under a wide prior. So a spread that they
    # have shown stays possible, or it would come and go for ever.
    shown = np.sqrt(np.maximum(cavity**2 - _SHOWN_CHI2 * cavity_variance, 0) * free).max(axis=0)
    new = replace(priors, usual=np.maximum(priors.usual, shown))
    new = replace(new, spread=_spread(new, cavity, cavity_variance, free))
    whole = free.all(axis=1)
    least_variance = 1 / (np.einsum("gii->gi", solution.own_information) + 1e-30)
    new = _allowing_for_refit(new, cavity[whole], least_variance[whole])
    new = _with_shared_offset(new, mean, information, weight * free)

    cavity, core = cavity_about(new.shared_mean), new.spread**2
    overruled = cavity**2 > _CONFLICT_CHI2 * (cavity_variance + core)
    own_variance = np.where(
        new.is_given,
        np.where(overruled, cavity**2, core),
        equivalent_variance(cavity, cavity_variance, core, new.widest**2),
    )
    # Two groups that see only each other have no cavities while both priors are wide, and would go
    # in and out of the tail for ever. So a term stays there while it lies outside the core.
    away2 = (terms - new.shared_mean) ** 2
    stays = priors.in_tail & (away2 > _OUTSIDE_CHI2 * (core + least_variance))
    own_variance = np.where(solution.active[:, None], np.maximum(own_variance, stays * away2), core)
    new = replace(new, own_variance=own_variance, in_tail=(overruled | stays) & free)

    precision = 1 / cavity_variance + 1 / new.variance
    step = new.shared_mean + cavity / (cavity_variance * precision) - terms
    change2 = step**2 * precision + np.log(precision * variance) ** 2
    return new, float(np.sqrt(np.quantile(change2[free], 0.99)))


def _shared_offset(
    old: Array, terms: Array, weight: Array, response: Array, first: int
) -> tuple[Array, Array]:
    """Return the best (terms,) mean of all priors, and the (terms, terms) information on it.

    With prior weights ``W`` and responses ``R``, the marginal likelihood has the slope
    ``sum W (t - old)`` and the curvature ``sum W (I - R)``, so one Newton step finds its peak.
    The terms before the ``first`` have a mean of zero.
    """
    summed = weight.sum(axis=0) + 1e-30
    information = np.diag(summed) - np.einsum("gi,gij->ij", weight, response)
    # Where nothing ties the frames down, the offset must not run far past their corrections.
    correction2 = (weight * terms**2).sum(axis=0) / summed + 1 / summed
    vague = np.diag(1 / (_WIDEST_SIGMAS**2 * correction2))
    information = (information + information.T) / 2 + vague
    slope = (weight * (terms - old)).sum(axis=0) - vague @ old
    step = -old
    shifted_slope = slope + information[:, :first] @ old[:first]
    step[first:] = _inverse(information[first:, first:]) @ shifted_slope[first:]
    return old + step, information


def _with_shared_offset(priors: Priors, mean: Array, information: Array, weight: Array) -> Priors:
    """Adopt the parts of the shared offset that are significant, and allow for the rest.

    ``weight`` is that of the priors under which ``information`` was found, and zero for the terms
    that took no part. The offset's variance is that from the stars, which is the inverse of the
    information less ``1 / sum(weight)``, plus that of a mean of draws from the new spread.
    """
    free = weight > 0
    old, new = (w.sum(axis=0) + 1e-30 for w in (weight, free / priors.spread**2))
    from_stars = np.maximum(np.diag(_inverse(information)) - 1 / old, 0)
    chi2 = mean**2 / (from_stars + 1 / new)
    is_significant = chi2 > _SHARED_CHI2
    is_significant[:TWIST] = chi2[:TWIST].sum() > _SHARED_SHIFT_CHI2
    mean = np.where(is_significant, mean, 0.0)
    # The error bars allow for a shared offset even where none shows, unless priors were given.
    allowed = is_significant | (free & ~priors.is_given).any(axis=0)
    sigma = np.maximum(np.median(priors.spread, axis=0), np.abs(mean))
    covariance = _inverse(information + np.diag(sigma**-2.0)) * np.outer(allowed, allowed)
    return replace(priors, shared_mean=mean, shared_covariance=covariance)


def _spread(priors: Priors, cavity: Array, cavity_variance: Array, free: Mask) -> Array:
    """Return the (groups, terms) ensemble sigma, or the given one times a factor if too tight.

    That factor is never taken back, since under wider priors the cavities may no longer show it.
    """
    spread = priors.spread.copy()
    for pool in _POOLS:
        given, is_given = priors.given[:, pool], priors.is_given[:, pool]
        value, variance = cavity[:, pool], cavity_variance[:, pool]
        if (rows := free[:, pool] & ~is_given).any():
            usual = float(np.median(priors.usual[:, pool][rows]))
            sigma, chance = spread_posterior(value[rows], variance[rows], usual)
            spread[:, pool][~is_given] = np.sqrt(chance @ sigma**2)
        if (rows := free[:, pool] & is_given).any():
            scaled = value[rows] / given[rows], variance[rows] / given[rows] ** 2
            factor, chance = spread_posterior(*scaled, _USUAL_FACTOR)
            too_tight = chance[factor < _TOLERABLE_FACTOR].sum() < _TOO_TIGHT_CHANCE
            widening = np.sqrt(chance @ factor**2) if too_tight else 1.0
            spread[:, pool][is_given] = np.maximum(spread[:, pool], widening * given)[is_given]
    return spread


def _allowing_for_refit(priors: Priors, cavity: Array, least_variance: Array) -> Priors:
    """Widen the spread if the headers may have been fitted to these stars.

    That is so if they are about as good as the stars could tell, which is ``least_variance``. A
    narrow prior would then count the stars twice. Both arrays are (some groups, terms).
    """
    if not cavity.size:
        return priors
    chi2 = cavity**2 / least_variance
    if not (priors.refitted or np.median(chi2[:, :TWIST]) < 2 * _MEDIAN_CHI2):
        return priors
    # A fit under a prior of variance s leaves a share `left = v / (s + v)` of the stars' variance v
    # in the cavities, which tells s for the terms after the shifts.
    left = np.clip(np.median(chi2, axis=0) / _MEDIAN_CHI2, *_LEFT_BY_REFIT)
    floor = np.minimum(np.sqrt(np.median(least_variance, axis=0) * (1 - left) / left), priors.usual)
    floor[:, :TWIST] = priors.usual[:, :TWIST]
    spread = np.where(priors.is_given, priors.spread, np.maximum(priors.spread, floor))
    return replace(priors, spread=spread, refitted=True)


def spread_posterior(cavity: Array, variance: Array, usual: float) -> tuple[Array, Array]:
    """Return a grid of values of the core's sigma, and their probabilities under a flat prior.

    The likelihood is the product of `_core_and_tail` mixtures over the (n,) cavities. Sigma is at
    most ``usual``, or twice the largest cavity's excess over three times its error.
    """
    every = -(-cavity.size // _MOST_SAMPLES) | 1  # odd, so that both terms of a pool are drawn
    cavity, variance = cavity[::every], variance[::every]
    high = max(usual, 2 * np.sqrt(np.maximum(cavity**2 - _SHOWN_CHI2 * variance, 0)).max())
    low = 1e-6 * high
    for _ in range(2):  # a coarse grid, then a fine one round its peak
        sigma = np.geomspace(low, high, _GRID_POINTS)
        core, tail = _core_and_tail(cavity, variance, sigma[:, None] ** 2)
        shares = (_LEAST_TAIL_SHARE, _TAIL_SHARE)
        fits = (np.log(core + share * (tail - core)).sum(axis=1) for share in shares)
        log_chance = np.logaddexp(*fits) + np.log(sigma)  # the grid's steps grow with sigma
        chance = np.exp(log_chance - log_chance.max())
        likely = np.flatnonzero(chance > 1e-6)
        low, high = sigma[max(likely[0] - 1, 0)], sigma[min(likely[-1] + 1, sigma.size - 1)]
    chance[[0, -1]] /= 2  # the trapezoid rule
    return sigma, chance / chance.sum()


def equivalent_variance(cavity: Array, variance: Array, core: Array, widest: Array) -> Array:
    """Return the variance of the normal prior that shrinks a cavity as core and tail do.

    A prior of variance ``s`` shrinks it by ``s / (s + variance)``. The result gives the mean of
    that factor over the core and the tail, by their posterior odds. The tail counts as a normal
    that is wide enough to hold the cavity. All arrays have one shape; ``widest`` is a variance.
    """
    in_core, in_tail = _core_and_tail(cavity, variance, core)
    beyond_error = np.clip(cavity**2 - 4 * variance, 0, _WIDEST_SIGMAS**2 * widest)
    tail = _TAIL_VARIANCE * core + beyond_error
    in_core, in_tail = in_core / (core + variance), _TAIL_SHARE * in_tail / (tail + variance)
    return (in_core * core + in_tail * tail) / (in_core + in_tail)


def _core_and_tail(cavity: Array, variance: Array, core: Array) -> tuple[Array, Array]:
    """Return a cavity's density under a normal of variance ``core``, and under a wider Cauchy."""
    narrow, wide = variance + core, variance + _TAIL_VARIANCE * core
    normal = np.exp(-np.minimum(cavity**2 / narrow, 1000) / 2) / np.sqrt(2 * np.pi * narrow)
    cauchy = 1 / (np.pi * np.sqrt(wide) * (1 + cavity**2 / wide))
    return normal, cauchy


def _inverse(matrix: Array) -> Array:
    """Return the inverse of a symmetric matrix whose rows differ greatly in scale."""
    scale = np.sqrt(np.abs(np.outer(np.diag(matrix), np.diag(matrix))))
    return np.linalg.pinv(matrix / scale, hermitian=True) / scale
