"""Pointing priors: those that the user gave, and for the rest what the ensemble shows.

Each unit is judged by its cavity, the value and variance that a term would have without its own
prior. The cavities give the spread of the ensemble, and they show which units lie in its tails.
"""

import numpy as np

from ..core.arrays import Mask
from ..core.sphere import Array
from .model import SCALE, TWIST

_POOLS = (slice(0, 2), slice(TWIST, SCALE), slice(SCALE, SCALE + 1), slice(SCALE + 1, 6))
_TAIL_SHARES = 0.0005, 0.02
_TAIL_VARIANCE = 16  # times that of the core
_CONFLICT = 16  # chi-square at which a frame's matches overrule a given prior
_SIGNIFICANT = 9  # chi-square at which an offset common to all frames is believed
_REFITTED = 0.9  # twice the median chi-square of headers that are exactly right
_HELD = 1e-36  # the variance of a term that must not move
_SAMPLE = 10_000


class Priors:
    """Normal priors on every term of every unit: (units, terms) arrays.

    ``given`` is NaN where nothing is known. ``widest`` is the range that is searched, and
    ``usual`` the spread that is assumed where the ensemble is too small to tell.
    """

    def __init__(self, given: Array, widest: Array, usual: Array, *, adapt: bool) -> None:
        self._given, self._widest, self._usual, self._adapt = given, widest, usual, adapt
        self.is_given = np.isfinite(given)
        self.common = np.zeros(given.shape[1])
        self.common_covariance = np.zeros((given.shape[1],) * 2)
        self.spread = np.where(self.is_given, given, widest)
        # Start wide, so that a wrong prior cannot spoil the first solution.
        self._variance = (np.fmax(given, widest) if adapt else self.spread) ** 2
        self._refitted = False
        self.held: Mask = np.zeros(given.shape, bool)

    @property
    def mean(self) -> Array:
        return np.where(self.held, 0.0, self.common)

    @property
    def variance(self) -> Array:
        return np.where(self.held, _HELD, self._variance)

    def loosen(self, units: Mask) -> None:
        """Let units that have just found matches go wherever these take them."""
        if self._adapt:
            self._variance[units] = np.fmax(self._given, self._widest)[units] ** 2

    def learn(
        self,
        terms: Array,
        variance: Array,
        least: Array,
        weight: Array,
        response: Array,
        active: Mask,
    ) -> float:
        """Update from a solution, and return about how many sigma that will move it.

        ``variance`` is that of the solved ``terms`` under priors of this ``weight``, and
        ``least`` what the unit's own stars would give if its neighbours were exact.
        ``response`` (units, terms, terms) is how they follow a change of the common offset.
        """
        free = active[:, None] & ~self.held
        if not self._adapt or not free.any():
            return 0.0
        common, information = self._common_offset(terms, weight * free, response)
        precision = np.maximum(1 / variance - weight, 1e-6 * weight)
        doubt, old_common = 1 / precision, self.common

        def cavity_about(centre: Array) -> Array:
            return (terms + response @ (centre - old_common) - centre) * doubt / variance

        cavity = cavity_about(common)
        for pool in _POOLS:
            self._learn_spread(cavity[:, pool], doubt[:, pool], free[:, pool], pool)
        self._allow_for_refit(cavity[free.all(axis=1)], least[free.all(axis=1)])
        self._adopt(common, information, weight * free, free)
        cavity = cavity_about(self.common)
        self._variance = np.where(
            self.is_given,
            np.where(cavity**2 > _CONFLICT * (doubt + self.spread**2), cavity**2, self.spread**2),
            _equivalent_variance(cavity, doubt, self.spread**2, self._widest**2),
        )
        self._variance[~active] = self.spread[~active] ** 2

        after = precision + 1 / self.variance
        moved = (self.common + cavity * precision / after - terms) ** 2 * after
        resized = np.log(after * variance) ** 2
        return float(np.sqrt(np.quantile((moved + resized)[free], 0.99)))

    def _common_offset(self, terms: Array, weight: Array, response: Array) -> tuple[Array, Array]:
        """The offset that all units share if it is left free, and the information on it."""
        information = np.diag(weight.sum(axis=0)) - np.einsum("ui,uij->ij", weight, response)
        information = (information + information.T) / 2
        # Where nothing ties the frames down, the offset must not run far past their corrections.
        summed = weight.sum(axis=0) + 1e-30
        size2 = (weight * terms**2).sum(axis=0) / summed + 1 / summed
        vague = np.diag(1 / (25 * size2))
        slope = (weight * (terms - self.common)).sum(axis=0) - vague @ self.common
        return self.common + _inverse(information + vague) @ slope, information + vague

    def _learn_spread(self, cavity: Array, doubt: Array, free: Mask, pool: slice) -> None:
        given, spread = self._given[:, pool], self.spread[:, pool]
        if (unknown := free & np.isnan(given)).any():
            usual = float(np.median(self._usual[:, pool][unknown]))
            sigma, chance = _spread_posterior(cavity[unknown], doubt[unknown], usual)
            spread[np.isnan(given)] = np.sqrt(chance @ sigma**2)
        if (known := free & np.isfinite(given)).any():
            unit = given[known]
            ratio, chance = _spread_posterior(cavity[known] / unit, doubt[known] / unit**2, 3.0)
            too_tight = chance[ratio < 1.2].sum() < 1e-4
            factor = np.sqrt(chance @ ratio**2) if too_tight else 1.0
            spread[np.isfinite(given)] = factor * given[np.isfinite(given)]

    def _allow_for_refit(self, cavity: Array, least: Array) -> None:
        """Headers that are as good as the stars can tell may have been fitted to these stars.

        A narrow prior would then count the stars twice.
        """
        if not cavity.size:
            return
        chi2 = cavity**2 / least
        self._refitted |= bool(np.median(chi2[:, :TWIST]) < _REFITTED)
        if self._refitted:
            # What the earlier fit left of the other terms tells how narrow its priors were.
            left = np.clip(np.median(chi2, axis=0) / (_REFITTED / 2), 0.1, 0.4)
            floor = np.minimum(np.sqrt(np.median(least, axis=0) * (1 - left) / left), self._usual)
            floor[:, :TWIST] = self._usual[:, :TWIST]
            self.spread = np.where(self.is_given, self.spread, np.maximum(self.spread, floor))

    def _adopt(self, common: Array, information: Array, weight: Array, free: Mask) -> None:
        """Keep the parts of the common offset that are significant, and allow for the rest."""
        old, new = weight.sum(axis=0) + 1e-30, (free / self.spread**2).sum(axis=0) + 1e-30
        from_data = np.maximum(np.diag(_inverse(information)) - 1 / old, 0)
        chi2 = common**2 / (from_data + 1 / new)
        chi2[:2] = chi2[:2].sum() * 0.75  # the two shifts stand or fall together
        believed = chi2 > _SIGNIFICANT
        self.common = np.where(believed, common, 0.0)
        # The error bars allow for a common offset even where none shows, unless priors were given.
        allowed = believed | (free & ~self.is_given).any(axis=0)
        width = np.maximum(np.median(self.spread, axis=0), np.abs(self.common))
        self.common_covariance = _inverse(information + np.diag(width**-2.0))
        self.common_covariance *= np.outer(allowed, allowed)


def _inverse(matrix: Array) -> Array:
    scale = np.sqrt(np.abs(np.outer(np.diag(matrix), np.diag(matrix))))
    return np.linalg.pinv(matrix / scale, hermitian=True) / scale


def _core_and_tail(cavity: Array, doubt: Array, core: Array) -> tuple[Array, Array]:
    """The densities of a normal core and of a Cauchy tail."""
    narrow, wide = doubt + core, doubt + _TAIL_VARIANCE * core
    normal = np.exp(-np.minimum(cavity**2 / narrow, 1000) / 2) / np.sqrt(2 * np.pi * narrow)
    cauchy = 1 / (np.pi * np.sqrt(wide) * (1 + cavity**2 / wide))
    return normal, cauchy


def _spread_posterior(cavity: Array, doubt: Array, usual: float) -> tuple[Array, Array]:
    """Values of the core's sigma with their probabilities, under a flat prior."""
    every = -(-cavity.size // _SAMPLE) | 1
    cavity, doubt = cavity[::every], doubt[::every]
    excess = np.sqrt(np.maximum(cavity**2 - 9 * doubt, 0)).max()
    high = max(usual, 2 * excess)
    low = 1e-6 * high
    for _ in range(2):  # a coarse grid, then a fine one round its peak
        sigma = np.geomspace(low, high, 20)
        core, tail = _core_and_tail(cavity, doubt, sigma[:, None] ** 2)
        # A tail that is not there would take from the core, so the data may do without it.
        fits = (np.log(core + share * (tail - core)).sum(axis=1) for share in _TAIL_SHARES)
        log_chance = np.logaddexp(*fits) + np.log(sigma)
        chance = np.exp(log_chance - log_chance.max())
        likely = np.flatnonzero(chance > 1e-6)
        low, high = sigma[max(likely[0] - 1, 0)], sigma[min(likely[-1] + 1, sigma.size - 1)]
    return sigma, chance / chance.sum()


def _equivalent_variance(cavity: Array, doubt: Array, core: Array, widest: Array) -> Array:
    """The normal prior that shrinks each cavity as far as the core and tail together do."""
    in_core, in_tail = _core_and_tail(cavity, doubt, core)
    tail = _TAIL_VARIANCE * core + np.clip(cavity**2 - 4 * doubt, 0, 25 * widest)
    in_core, in_tail = in_core / (core + doubt), _TAIL_SHARES[1] * in_tail / (tail + doubt)
    return (in_core * core + in_tail * tail) / (in_core + in_tail)
