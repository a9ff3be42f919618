"""Position errors, measured from how well the frames agree, before anything is matched.

A detection's nearest neighbour in an overlapping frame is either the same object or chance. The
first kind piles up near zero, and the width of that pile is the error. It is measured in bins,
because it depends on brightness and because stated errors tend to lack a systematic floor.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..core.arrays import Index, Rows
from ..core.sphere import Array
from .bayes import layered, nearest

_SAMPLE = 10_000
_WINDOW_PIXELS = 8.0
_SMALLEST_BIN = 30
_FEWEST_TO_OVERRULE = 15
_EVIDENCE = 8.0  # log likelihood ratio of a pile against chance alone
_GUESS_PIXELS = 0.3
# A typical variance is too small for half of the sources, and too small does the more harm.
_UNSTATED_MARGIN = 2.0


@dataclass(frozen=True)
class Measurements(Rows):
    """The detections of one mosaic."""

    frame: Index
    vector: Array
    variance: Array  # per axis, as stated; NaN if not
    flux: Array
    pixel_area: Array
    density: Array  # of detections in its frame


class Variances(NamedTuple):
    best: Array  # NaN where it is neither stated nor measurable
    matching: Array


@dataclass(frozen=True)
class _Pairs(Rows):
    i: Index
    j: Index
    distance2: Array
    window2: Array  # pairs were kept out to this squared distance


def estimate_variances(data: Measurements) -> Variances:
    """Fill in missing variances, and enlarge those that are clearly too small."""
    stated = np.isfinite(data.variance)
    best = matching = data.variance
    if np.ptp(data.frame):
        pairs, resolved2 = _nearest_pairs(data)
        if stated.any():
            best = best * _excess(best, pairs.take(stated[pairs.i] & stated[pairs.j]))
            # Scatter as wide as the gaps within one frame comes from neighbours, not errors.
            matching = np.maximum(matching, np.minimum(best, resolved2 / 3**2))
        if not stated.all():
            best = np.where(stated, best, _unstated(data, pairs.take(~stated[pairs.i])))
            matching = np.where(stated, matching, _UNSTATED_MARGIN * best)
    return Variances(best, guess_missing(matching, data.pixel_area))


def variances_from_residuals(
    data: Measurements, rows: Index, square: Array, fallback: Variances
) -> Variances:
    """The same, from the squared residuals of some detections, each enlarged to its whole error.

    Unstated variances that these are too few to measure are those of ``fallback``.
    """
    stated, best = np.isfinite(data.variance), data.variance
    # A residual is as a pair of two like detections, at the root of 2 times its length.
    pairs = _Pairs(rows, rows, 2 * square, _WINDOW_PIXELS**2 * data.pixel_area[rows])
    pairs = pairs.take((pairs.distance2 < pairs.window2) & (square > 1e-10 * data.pixel_area[rows]))
    if stated.any():
        best = best * _excess(best, pairs.take(stated[pairs.i]))
    if not stated.all():
        best = np.where(stated, best, _unstated(data, pairs.take(~stated[pairs.i])))
    matching = np.where(stated, best, _UNSTATED_MARGIN * best)
    return Variances(*np.where(np.isnan(best), fallback, (best, matching)))


def guess_missing(variance: Array, pixel_area: Array) -> Array:
    return np.where(variance > 0, variance, _GUESS_PIXELS**2 * pixel_area)


def _nearest_pairs(data: Measurements) -> tuple[_Pairs, float]:
    """Pairs across frames, and the squared distance that one frame's closest sources reach."""
    sample = np.random.default_rng(0).permutation(len(data))[:_SAMPLE]
    place = KDTree(layered(data.vector, data.frame), balanced_tree=False)
    i, j, distance2 = nearest(place.data[sample], place, 2, 2.0)
    beside, gap2 = sample.copy(), np.full(sample.size, np.inf)
    other = sample[i] != j
    beside[i[other]], gap2[i[other]] = j[other], distance2[other]

    # The partner frame is one that is seen at the source next door. Choosing by the source
    # itself would pick, in a deep stack, the frame that happens to agree best.
    i, j, _ = nearest(data.vector[beside], data.vector, 4, 2.0)
    i, partner = sample[i], data.frame[j]
    other = data.frame[i] != partner
    i, first = np.unique(i[other], return_index=True)
    k, j, distance2 = nearest(layered(data.vector[i], partner[other][first]), place, 1, 2.0)
    i = i[k]

    area = np.maximum(data.pixel_area[i], data.pixel_area[j])
    window2 = np.minimum(_WINDOW_PIXELS**2 * area, 0.5 / (np.pi * data.density[j]))
    # Positions that were copied from one list to another say nothing about errors.
    keep = (distance2 < window2) & (distance2 > 1e-10 * area)
    return _Pairs(i, j, distance2, window2).take(keep), np.sort(gap2)[gap2.size // 20]


def _excess(variance: Array, pairs: _Pairs) -> Array:
    """The factor, at least 1, by which each stated variance is too small."""
    key = np.log(variance)
    keys, log_ratio, count = _measure_bins(pairs, variance, key)
    is_sure = (count >= _FEWEST_TO_OVERRULE) & (log_ratio > 5 / np.sqrt(count))
    if not is_sure.any():
        return np.ones(variance.size)
    floor = np.maximum(keys[0] - key, 0) * is_sure[0]
    return np.exp(np.interp(key, keys, log_ratio * is_sure) + floor)


def _unstated(data: Measurements, pairs: _Pairs) -> Array:
    """Variances by faintness relative to the frame's other sources."""
    known = data.flux > 0
    faintness = -np.log(np.where(known, data.flux, 1))
    typical = np.bincount(data.frame, faintness) / np.maximum(np.bincount(data.frame, known), 1)
    key = np.where(known, faintness - typical[data.frame], faintness.max() - typical.min())
    keys, log_ratio, _ = _measure_bins(pairs, data.pixel_area, key)
    if not keys.size:
        return np.full(len(data), np.nan)
    return data.pixel_area * np.exp(np.interp(key, keys, log_ratio))


def _measure_bins(pairs: _Pairs, variance: Array, key: Array) -> Array:
    """Rows of key, log of measured over given variance, and true pairs; a column for each bin."""
    pair_key = np.maximum(key[pairs.i], key[pairs.j])
    scale = 2 * (variance[pairs.i] + variance[pairs.j])
    order = np.argsort(pair_key, kind="stable")
    found, start = [], 0
    while start < order.size:
        # Narrow at the bright end, where a few stars differ from the rest.
        stop = start + max(_SMALLEST_BIN, min(start, order.size // 5))
        stop = stop if order.size - stop >= _SMALLEST_BIN else order.size
        stop = int(np.searchsorted(pair_key[order], pair_key[order[stop - 1]], "right"))
        rows, start = order[start:stop], stop
        width, count = _pile(pairs.distance2[rows] / scale[rows], pairs.window2[rows] / scale[rows])
        if count:
            found.append((np.median(pair_key[rows]), np.log(width), count))
    return np.reshape(found, (-1, 3)).T


def _pile(values: Array, window: Array) -> tuple[float, float]:
    """The mean and the size of an exponential pile on a flat floor; size zero if there is none."""
    order = np.argsort(values)
    values, window = values[order], window[order]
    width, share = values[values.size // 4] / np.log(2), 0.5
    for _ in range(15):
        pile = share * np.exp(-values / width) / width
        both = pile + (1 - share) / window
        total = np.cumsum(pile / both)
        # A median, since close neighbours and poor centroids make the tail heavy.
        width = values[np.searchsorted(total, total[-1] / 2)] / np.log(2)
        share = min(total[-1] / values.size, 0.99)
    return width, total[-1] if np.log(both * window).sum() > _EVIDENCE else 0.0
