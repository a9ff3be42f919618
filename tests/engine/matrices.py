"""Error ellipses as plain matrices, and stars as plain sets."""

import numpy as np


def as_matrices(ellipse):
    """(n, 3) rows of xx, yy and xy as (n, 2, 2)."""
    return np.array([[[xx, xy], [xy, yy]] for xx, yy, xy in ellipse])


def random_ellipses(rng, variance):
    """(n, 3): tilted ellipses of about these (n,) variances."""
    xx, yy = variance * rng.uniform(0.5, 2, (2, len(variance)))
    return np.column_stack([xx, yy, rng.uniform(-0.7, 0.7, len(variance)) * np.sqrt(xx * yy)])


def partition(label, member=None):
    """The sets of members, by default rows, that share a label."""
    member = np.arange(len(label)) if member is None else np.asarray(member)
    return {frozenset(member[label == one].tolist()) for one in set(label.tolist())}


def directions(east, north):
    """Unit vectors at small offsets in radians from longitude and latitude zero."""
    vector = np.column_stack([np.ones_like(east), east, north])
    return vector / np.linalg.norm(vector, axis=1, keepdims=True)
