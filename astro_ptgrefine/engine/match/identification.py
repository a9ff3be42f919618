"""Finding the reference star, if any, of each star in the frames."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ...core.arrays import Index, Rows
from ...core.pairs import quick_tree
from ...core.segments import highest, total
from ...core.sphere import Array, norm
from ..motions import Motions, parallax_step
from .gates import CLEAR_MARGIN, WIDEST_GATE, gate, is_sharp

_NEAREST = 3  # entries that are weighed for each star
_USUAL_QUANTILE = 0.999  # of the variances, so that a few huge errors do not widen every look-up
_MOST_ERAS = 40  # dates for which the reference is laid out, which bounds the work


@dataclass(frozen=True)
class Sightings(Rows):
    """Stars of the frames, as they are compared with the reference."""

    vector: Array  # (n, 3)
    variance: Array  # of the star's own position, per axis
    pointing_variance: Array  # of its frames on the sky; infinite if they are not tied
    density: Array  # of its frames' detections or of the reference, whichever is higher
    n_detections: Array
    competes_in: Index  # only stars with one label compete for an entry


def identify(tree: KDTree, entry_variance: Array, stars: Sightings) -> tuple[Index, Index]:
    """Return the stars and reference entries that are clearly each other's best candidate.

    A pair's score is twice its log likelihood, ``2 ln(n_detections / variance) - chi2``. It must
    lie within its gate, and beat every other pair of its star or its entry by `CLEAR_MARGIN`.

    Parameters
    ----------
    tree : KDTree
        Of the entries' directions.
    entry_variance : (entries,) ndarray
    """
    rows = np.flatnonzero(is_sharp(stars.pointing_variance, stars.density))
    if not rows.size or not tree.n:
        return rows[:0], rows[:0]
    variance = stars.variance + stars.pointing_variance
    widest = sum(np.quantile(v, _USUAL_QUANTILE) for v in (variance[rows], entry_variance))
    reach = np.sqrt((WIDEST_GATE + CLEAR_MARGIN) * widest)
    distance, entry = tree.query(stars.vector[rows], _NEAREST, distance_upper_bound=reach)
    found = np.isfinite(distance)
    star, entry = np.repeat(rows, found.sum(axis=1)), entry[found]
    summed = variance[star] + entry_variance[entry]
    chi2 = distance[found] ** 2 / summed
    score = 2 * np.log(stars.n_detections[star] / summed) - chi2

    keep = chi2 < gate(summed, stars.density[star])
    contested = np.unique(entry + tree.n * stars.competes_in[star], return_inverse=True)[1]
    for label in (star, contested):
        close = score > highest(label, score, label.max(initial=0) + 1)[label] - CLEAR_MARGIN
        keep &= close & (total(label, close)[label] == 1)
    return star[keep], entry[keep]


def moving_entries(motions: Motions, entry_variance: Array, seen: Sightings, frame: Index) -> Index:
    """Return for (n,) detections in these frames the entry that was there at the time, or -1.

    Dates are taken in eras, so short that the fastest star moves by about a centroid error.
    """
    found, years = np.full(len(seen), -1), motions.years[frame]
    # The observer goes round once a year.
    speed = norm(motions.motion) + 2 * np.pi * np.abs(motions.parallax)
    if not (speed.any() and years.any()):
        return found
    length = max(np.sqrt(np.median(seen.variance)) / speed.max(), np.ptp(years) / _MOST_ERAS)
    era, vector = np.rint(years / length), motions.reference.vector
    for one in np.unique(era if motions.are_fitted else era[era != 0]):
        rows = np.flatnonzero(era == one)
        step = motions.motion * years[rows].mean()
        step += parallax_step(vector, motions.parallax, motions.observer[frame[rows]].mean(axis=0))
        variance = entry_variance + speed**2 * years[rows].var()
        star, entry = identify(quick_tree(vector + step), variance, seen.take(rows))
        found[rows[star]] = entry
    return found
