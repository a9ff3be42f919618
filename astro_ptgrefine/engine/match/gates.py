"""Tests of whether two sources are close and isolated enough to be taken for the same star."""

import numpy as np

from ...core.arrays import Index, Mask
from ...core.segments import total
from ...core.sphere import Array

CLEAR_MARGIN = 4.0  # in chi-square, by which the best candidate must beat the next: odds of 7 to 1
# In chi-square. The first keeps 95% of true pairs, and the second all but 1 in 20,000.
NARROWEST_GATE, WIDEST_GATE = 6.0, 20.0
_CONFUSION = 0.05  # unrelated sources under an error ellipse, over which neighbours are confused
_MIXTURE_STEPS = 8  # after which the number of true pairs hardly changes


def gate(variance: Array, density: Array) -> Array:
    """Return the chi-square out to which a neighbour is likelier the same star than chance.

    That is where ``exp(-chi2 / 2) / (2 pi variance)`` falls to the ``density`` of sources per
    steradian. ``variance`` is that of the pair's offset, per axis.
    """
    return np.clip(-2 * np.log(2 * np.pi * variance * density), NARROWEST_GATE, WIDEST_GATE)


def is_sharp(variance: Array, density: Array) -> Mask:
    """Return whether a position is precise enough for the nearest neighbour to be the right one."""
    return 2 * np.pi * variance * density < _CONFUSION


def are_likely_true(label: Index, chi2: Array, variance: Array, by_chance: Array) -> Mask:
    """Return the pairs that are likelier one star than two unrelated sources.

    If T of the pairs with one label are true, a pair at the offset d is one of them with the
    probability ``T N(d) / (T N(d) + C)``, where N is the normal density of its errors and C is that
    of chance pairs. T is the sum of those probabilities, and is found by iteration. So where chance
    pairs abound the gate closes, and the errors cannot grow to take them in.

    Parameters
    ----------
    label, chi2, variance : (pairs,) ndarray
        The variance is that of the offset, per axis.
    by_chance : (pairs,) ndarray
        C: the chance pairs with that label, per steradian of offset.
    """
    odds = np.exp(-chi2 / 2) / (2 * np.pi * variance * by_chance)
    probability = np.ones(label.size)
    for _ in range(_MIXTURE_STEPS):
        probability = 1 - 1 / (1 + total(label, probability)[label] * odds)
    return probability > 0.5


def fluxes_differ(a: Array, b: Array, tolerance: float) -> Mask:
    """Return whether the difference over the mean exceeds the tolerance; False if one is NaN."""
    return np.abs(a - b) > tolerance * np.abs(a + b) / 2
