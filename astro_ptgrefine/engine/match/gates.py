"""When two sources are near enough, and alone enough, to be taken for the same star."""

import numpy as np

from ...core.arrays import Mask
from ...core.sphere import Array

CLEAR_MARGIN = 4.0  # in chi-square, by which the best candidate must beat the next: odds of 7 to 1
# In chi-square. The first keeps 95% of true pairs, and the second all but 1 in 20,000.
NARROWEST_GATE, WIDEST_GATE = 6.0, 20.0
_CONFUSION = 0.05  # unrelated sources under an error ellipse, over which neighbours are in doubt


def gate(variance: Array, density: Array) -> Array:
    """The chi-square out to which a neighbour is likelier the same star than a chance one.

    That is where ``exp(-chi2 / 2) / (2 pi variance)`` falls to the ``density`` of sources per
    steradian. ``variance`` is that of the pair's offset, per axis.
    """
    return np.clip(-2 * np.log(2 * np.pi * variance * density), NARROWEST_GATE, WIDEST_GATE)


def is_sharp(variance: Array, density: Array) -> Mask:
    """Whether a position is known well enough for the nearest neighbour to be the right one."""
    return 2 * np.pi * variance * density < _CONFUSION


def fluxes_differ(a: Array, b: Array, tolerance: float) -> Mask:
    """Whether the difference over the mean is past the tolerance. Never for an unknown flux."""
    return np.abs(a - b) > tolerance * np.abs(a + b) / 2
