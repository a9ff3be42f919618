"""Least squares in a few unknowns that cannot be negative."""

from itertools import combinations

import numpy as np

from .sphere import Array

_DAMPING = 1e-12  # of the diagonal, for unknowns that the data cannot tell apart


def nonnegative_solution(matrix: Array, rhs: Array) -> Array:
    """The x >= 0 that minimises ``x @ matrix @ x / 2 - rhs @ x``.

    Each choice of the free unknowns is tried until one has no negative value, and none of the rest
    would gain by rising. That spares every run the import of scipy.optimize.
    """
    scale = np.sqrt(np.diag(matrix)) + 1e-150
    matrix, rhs = matrix / np.outer(scale, scale) + _DAMPING * np.eye(rhs.size), rhs / scale
    best, least = np.zeros(rhs.size), 0.0
    for count in range(rhs.size, 0, -1):
        for free in map(list, combinations(range(rhs.size), count)):
            x = np.zeros(rhs.size)
            x[free] = np.linalg.solve(matrix[free][:, free], rhs[free])
            if (x >= 0).all():
                if (np.delete(rhs - matrix @ x, free) <= 0).all():
                    return x / scale
                if (cost := float(-rhs @ x / 2)) < least:  # in case rounding fails that test
                    best, least = x, cost
    return best / scale
