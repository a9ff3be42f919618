"""Finding the reference star, if any, of each star in the frames."""

import numpy as np
from scipy.spatial import KDTree

from ..core.arrays import Index
from ..core.segments import highest, total
from ..core.sphere import Array
from .association import CLEAR_MARGIN, gate, is_sharp


def identify(
    tree: KDTree,
    reference_variance: Array,
    vector: Array,
    variance: Array,
    slop: Array,
    density: Array,
    *,
    support: Array | float = 1.0,
    rival: Index | int = 0,
) -> tuple[Index, Index]:
    """The stars and reference stars that are clearly each other's best candidate.

    ``support`` counts a star's detections. Stars compete only if their ``rival`` is the same.
    """
    rows = np.flatnonzero(is_sharp(slop, density))
    if not rows.size or not tree.n:
        return rows[:0], rows[:0]
    variance = variance + slop
    widest = np.quantile(variance[rows], 0.999) + np.quantile(reference_variance, 0.999)
    distance, entry = tree.query(vector[rows], 3, distance_upper_bound=np.sqrt(25 * widest))
    found = np.isfinite(distance)
    star, entry = np.repeat(rows, found.sum(axis=1)), entry[found]
    summed = variance[star] + reference_variance[entry]
    chi2 = distance[found] ** 2 / summed
    score = 2 * np.log(np.broadcast_to(support, len(vector))[star] / summed) - chi2

    keep = chi2 < gate(summed, density[star])
    contest = entry + tree.n * np.broadcast_to(rival, len(vector))[star]
    for label in (star, np.unique(contest, return_inverse=True)[1]):
        close = score > highest(label, score, label.max(initial=0) + 1)[label] - CLEAR_MARGIN
        keep &= close & (total(label, close)[label] == 1)
    return star[keep], entry[keep]
