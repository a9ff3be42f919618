"""What the motions and parallaxes of a field are like: the prior on each star's track.

The stars whose motion the reference does not give are a mixture of a few normal populations, such
as a cluster and the field behind it, and a heavy tail of fast and near stars. The means of the
populations are unknowns of the solution, so that a cluster keeps the shape of a mosaic but cannot
pull it along. docs/method.rst has the equations.

Triples are a motion along each of two axes that all stars share, and a parallax.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ...core.arrays import Index, Rows
from ...core.segments import scrambled
from ...core.sphere import Array, dot, east_north, normalized
from ...core.tracks import FASTEST_MOTION, MAS
from ..motions import DRIFT, Motions

_USUAL_SPREAD = np.array([5, 5, 1]) * MAS  # of faint field stars
_DRIFT_SIGMA = np.array([DRIFT, DRIFT, 3 * MAS])  # of a population's mean, about the reference's
_ENOUGH_KNOWN = 5  # motions in the reference, to tell their spread
# Each population counts as having this many more stars, of the usual spread. The frames can absorb
# the motions of a few stars, which would then seem to stand still.
_IMAGINED_STARS = 2
_TAIL_SHARE, _TAIL_VARIANCE = 0.03, 16  # the tail is four times as wide as the field
_PARALLAX_PER_MOTION = 0.3  # years: as for a star that crosses at 16 km/s, and few are slower
_MOST_POPULATIONS = 3
# A population must raise the log likelihood by about the Bayesian information criterion for its
# six numbers. The populations in use have a head start, so that none comes and goes for ever.
_POPULATION_COST, _HEAD_START = 18, 6
_NEW_SHARE, _NEW_PLACES, _NEW_WIDTHS = 0.15, 40, (0.2, 1.0, 3.0)  # tried for a new population
_MOST_STARS = 3000  # which give a spread to 1%
_TELLING_SIGMA = 10 * DRIFT  # a motion that is known no better says nothing
_MOST_STEPS, _SETTLED = 30, 0.02  # the gain in log likelihood at which a fit stops
_MEDIAN_CHI2 = 0.455  # of one degree of freedom


@dataclass(frozen=True)
class Estimates(Rows):
    """What each star's own measurements say of it."""

    value: Array  # (stars, 3)
    variance: Array  # (stars, 3)


class StarPriors(NamedTuple):
    population: Index  # (stars,)
    variance: Array  # (stars, 3): about the mean of that population


@dataclass(frozen=True)
class Populations:
    axis: Array  # (3,): the first of the shared axes, at the middle of the mosaic
    expected: Array  # (3,): the typical star of the reference
    usual_variance: Array  # (3,): the spread to assume where too few stars tell
    centre: Array  # (3,): the median of all stars, and so the centre of the tail
    breadth: Array  # (3,): their variance about it, by the median
    share: Array  # (populations,)
    mean: Array  # (populations, 3)
    variance: Array  # (populations, 3)

    @property
    def overall_mean(self) -> Array:
        return self.share @ self.mean

    @property
    def overall_variance(self) -> Array:
        """Return the (3,) variance of all stars but those of the tail."""
        return self.share @ (self.variance + (self.mean - self.overall_mean) ** 2)

    def turns(self, east: Array, north: Array) -> Array:
        """Return the (n, 3, 3) matrices that bring a triple to these (n, 3) local axes."""
        angle = np.arctan2(north @ self.axis, east @ self.axis)
        turn = np.zeros((angle.size, 3, 3))
        turn[:, 0, 0] = turn[:, 1, 1] = np.cos(angle)
        turn[:, 1, 0], turn[:, 0, 1], turn[:, 2, 2] = np.sin(angle), -np.sin(angle), 1
        return turn

    def mean_step(self, vector: Array, years: Array) -> Array:
        """Return the (n, 3) steps of stars at (n, 3) places in (n,) years, at the mean motion."""
        east, north = east_north(vector)
        rates = self.turns(east, north) @ self.overall_mean * years[:, None]
        return rates[:, :1] * east + rates[:, 1:2] * north

    def prior_on_means(self, gauge_weight: Array) -> tuple[Array, Array]:
        """Return the (3 k, 3 k) prior weight on the k means, and their (3 k,) distance from it.

        The (3,) ``gauge_weight`` also holds the overall mean where it is expected.
        """
        distance = self.mean - self.expected
        weight = np.diag(1 / (_DRIFT_SIGMA**2 + distance**2).ravel())
        weight += np.kron(np.outer(self.share, self.share), np.diag(gauge_weight))
        return weight, distance.ravel()

    def moved(self, step: Array) -> Self:
        """Return the populations with a (3 k,) step added to the means."""
        step = step.reshape(-1, 3)
        return replace(self, mean=self.mean + step, centre=self.centre + self.share @ step)

    def priors_for(self, stars: Estimates) -> StarPriors:
        """Return each star's likeliest population, and a variance that covers the other choices."""
        chance = _memberships(self, stars)[0]
        population = chance[:-1].argmax(axis=0)
        apart2 = (self.mean[:, None] - self.mean[population]) ** 2
        variance = np.einsum("kn,kni->ni", chance[:-1], self.variance[:, None] + apart2)
        beyond_error = (stars.value - self.mean[population]) ** 2 - 4 * stars.variance
        tail = _round(np.clip(beyond_error, 0, FASTEST_MOTION**2)) + _TAIL_VARIANCE * self.breadth
        tail[:, 2] += _PARALLAX_PER_MOTION**2 * tail[:, 0]
        return StarPriors(population, _round(variance) + chance[-1, :, None] * tail)


def initial_populations(motions: Motions, frame_centres: Array) -> Populations:
    """Return one population, like the reference stars but broad."""
    axis, second = east_north(normalized(frame_centres.sum(axis=0) + 1e-9))
    expected, usual = np.zeros(3), _USUAL_SPREAD**2
    if motions.is_known.any():
        known = motions.motion[motions.is_known] @ np.column_stack([axis, second])
        expected[:2] = np.median(known, axis=0)
        if len(known) >= _ENOUGH_KNOWN:
            spread = np.median((known - expected[:2]) ** 2) / _MEDIAN_CHI2
            usual[:2] = max(spread, usual[0])
    if motions.has_parallax.any():
        expected[2] = np.median(motions.parallax[motions.has_parallax])
    broad = np.maximum(usual, _DRIFT_SIGMA**2)
    return Populations(
        axis, expected, usual, expected, broad, np.ones(1), expected[None], broad[None]
    )


def learn_populations(old: Populations, stars: Estimates) -> Populations:
    """Return the best fit of: the old populations, one more, one fewer, and a fresh start."""
    stars = stars.take(stars.variance[:, 0] < _TELLING_SIGMA**2)
    if not len(stars):
        return old
    stars = stars.take(np.argsort(scrambled(len(stars)))[:_MOST_STARS])
    centre = np.median(stars.value, axis=0)
    breadth = _round(np.median((stars.value - centre) ** 2, axis=0)) / _MEDIAN_CHI2
    breadth = _floored(breadth - np.median(stars.variance, axis=0), len(stars), old)
    old = replace(old, centre=centre, breadth=breadth)

    kept, likelihood = _fitted(old, stars)
    starts = [replace(old, share=np.ones(1), mean=centre[None], variance=breadth[None])]
    if kept.share.size < _MOST_POPULATIONS:
        starts.append(_with_one_more(kept, stars))
    if kept.share.size > 2:
        starts += [_without(kept, k) for k in range(kept.share.size)]
    fits = [(kept, likelihood + _HEAD_START), *(_fitted(start, stars) for start in starts)]
    return max(fits, key=lambda fit: fit[1] - _POPULATION_COST * fit[0].share.size)[0]


def _fitted(populations: Populations, stars: Estimates) -> tuple[Populations, float]:
    """Return the populations fitted by expectation-maximisation, and the log likelihood.

    With memberships ``r`` and ``w = 1 / (variance + v)``, for stars of variance ``v``, the mean is
    weighted by ``r w``, and the variance is the mean of ``distance**2 - v`` under ``r w**2``.
    """
    chance, likelihood = _memberships(populations, stars)
    for _ in range(_MOST_STEPS):
        member = chance[:-1, :, None] + 1e-12
        count, weight = member.sum(axis=1), 1 / (populations.variance[:, None] + stars.variance)
        # Where the stars say nothing, as of parallax between two dates, the mean stays.
        inertia = 1 / _DRIFT_SIGMA**2
        pull = (member * weight * (stars.value - populations.mean[:, None])).sum(axis=1)
        mean = populations.mean + pull / ((member * weight).sum(axis=1) + inertia)
        excess, weight = (stars.value - mean[:, None]) ** 2 - stars.variance, member * weight**2
        variance = (weight * excess).sum(axis=1) / (weight.sum(axis=1) + inertia**2)
        variance = _floored(_round(variance), count, populations)
        share = count[:, 0] / count.sum()
        populations = replace(populations, share=share, mean=mean, variance=variance)
        before, (chance, likelihood) = likelihood, _memberships(populations, stars)
        if abs(likelihood - before) < _SETTLED:
            break
    return populations, likelihood


def _floored(variance: Array, count: Array | int, populations: Populations) -> Array:
    imagined = _IMAGINED_STARS / (count + _IMAGINED_STARS)
    return np.maximum(variance, 0) + imagined * populations.usual_variance


def _round(variance: Array) -> Array:
    """Return triples of variances, with those of the two motions made equal."""
    return variance @ np.array([[0.5, 0.5, 0], [0.5, 0.5, 0], [0, 0, 1]])


def _log_normal(stars: Estimates, mean: Array, variance: Array) -> Array:
    """Return the (k, stars) log density of each estimate under (k, 3) normal populations."""
    summed = variance[:, None] + stars.variance
    chi2 = ((stars.value - mean[:, None]) ** 2 / summed).sum(axis=-1)
    return -(chi2 + np.log((2 * np.pi * summed).prod(axis=-1))) / 2


def _log_densities(populations: Populations, stars: Estimates) -> Array:
    """Return the (populations + 1, stars) log of share times density; the last is a Cauchy tail."""
    core = _log_normal(stars, populations.mean, populations.variance)
    scale2 = _TAIL_VARIANCE * populations.breadth + stars.variance
    distance2 = dot((stars.value - populations.centre) ** 2, 1 / scale2)
    tail = _TAIL_SHARE / (np.pi**2 * np.sqrt(scale2.prod(axis=1)) * (1 + distance2) ** 2)
    return np.vstack([core + np.log((1 - _TAIL_SHARE) * populations.share)[:, None], np.log(tail)])


def _memberships(populations: Populations, stars: Estimates) -> tuple[Array, float]:
    """Return the (populations + 1, stars) chances of membership, and the log likelihood."""
    logs = _log_densities(populations, stars)
    summed = np.logaddexp.reduce(logs)
    return np.exp(logs - summed), float(summed.sum())


def _with_one_more(populations: Populations, stars: Estimates) -> Populations:
    """Return the populations with a new one, on the star and of the spread that explain most."""
    place = np.tile(stars.value[:_NEW_PLACES], (len(_NEW_WIDTHS), 1))
    place[:, 2] = populations.overall_mean[2]
    width = np.repeat(_NEW_WIDTHS, len(place) // len(_NEW_WIDTHS))[:, None]
    variance = width**2 * np.maximum(populations.breadth, populations.usual_variance)
    odds = _log_normal(stars, place, variance)
    odds -= np.logaddexp.reduce(_log_densities(populations, stars))
    best = np.logaddexp(np.log(1 - _NEW_SHARE), np.log(_NEW_SHARE) + odds).sum(axis=1).argmax()
    return replace(
        populations,
        share=np.append((1 - _NEW_SHARE) * populations.share, _NEW_SHARE),
        mean=np.vstack([populations.mean, place[best]]),
        variance=np.vstack([populations.variance, variance[best]]),
    )


def _without(populations: Populations, k: int) -> Populations:
    share, mean, variance = (
        np.delete(values, k, axis=0)
        for values in (populations.share, populations.mean, populations.variance)
    )
    return replace(populations, share=share / share.sum(), mean=mean, variance=variance)
