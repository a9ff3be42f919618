"""A first solution from matches of which some may be wrong."""

import numpy as np

from ..core.arrays import Mask
from ..core.segments import total
from ..core.sphere import Array
from .solver import Solution, Solver
from .stars import Matches, mean_variance

WRONG = 25.0  # the chi-square that rejects a match
_MOST_STEPS = 15
_SOFT = 9.0  # where its weight starts to fall
_MEDIAN_CHI2 = 2 * np.log(2)


def solve_robustly(solver: Solver, matches: Matches, slack: Array) -> tuple[Solution, Mask]:
    """Reweighted least squares. Returns the solution, and the matches that agree with it.

    A unit that loses most of its matches loses all: the rest would fit whether right or not.
    """
    variance = mean_variance(solver.noise.ellipse.take(matches.source, 0)) + slack
    unit = solver.unit[matches.source]
    inflation = np.ones(len(matches))
    for attempt in range(_MOST_STEPS):
        solution = solver.step(matches, slack + variance * (inflation - 1))
        residuals = solution.residuals
        chi2 = _against_the_rest(residuals.surprise, residuals.freedom, inflation)
        chi2 /= max(np.median(chi2) / _MEDIAN_CHI2, 1)
        settled = chi2.max() < WRONG if attempt == 0 else solution.step < 0.5
        if settled and solution.curvature < 1:
            break
        if attempt < _MOST_STEPS - 1:
            del solution, residuals  # two at once are too large for the largest runs
        inflation = np.maximum(chi2 / _SOFT, 1) ** (1 if attempt < 3 else 1.5)
    good = chi2 < WRONG
    return solution, good & (total(unit, good) >= np.bincount(unit) / 2)[unit]


def _against_the_rest(surprise: Array, freedom: Array, inflation: Array) -> Array:
    """Chi-square against the rest of the star, as if this match had its full weight."""
    return surprise / (1 - freedom + freedom / inflation)
