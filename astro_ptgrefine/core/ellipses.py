"""Error ellipses: symmetric 2 x 2 matrices, each stored as (xx, yy, xy), with x east."""

import numpy as np

from .sphere import Array

ROUND = np.array([1.0, 1.0, 0.0])  # the ellipse of unit variance


def mean_variance(ellipse: Array) -> Array:
    """Half the trace of (n, 3) ellipses: their variance per axis."""
    return (ellipse[:, 0] + ellipse[:, 1]) / 2


def major_variance(ellipse: Array) -> Array:
    """The larger eigenvalue of (n, 3) ellipses."""
    xx, yy, xy = ellipse.T
    return (xx + yy) / 2 + np.sqrt((xx - yy) ** 2 / 4 + xy**2)


def widened(ellipse: Array, variance: Array | float) -> Array:
    """(n, 3) ellipses with this variance, one or (n,), added on each axis."""
    return ellipse + np.multiply.outer(variance, ROUND) if np.any(variance) else ellipse
