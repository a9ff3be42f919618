"""Hot pixels and latent images: detections that stay put on the detector.

They would match dithered frames to each other at no offset. Two detections of different frames on
one pixel are a *same-pixel pair*. The stars of frames that were not dithered form such pairs as
well, so these detections are only *candidates* until they are *confirmed*, by being seen to move on
the sky.
"""

from dataclasses import dataclass
from enum import IntEnum, auto

import numpy as np
from scipy.special import bdtrc, gammainc

from ..core.arrays import Index, Mask
from ..core.ellipses import major_variance
from ..core.pairs import as_plane, quick_tree, window_pairs
from ..core.segments import linked_sets, ranges, total
from ..core.sphere import Array, dot
from ..core.survey import Survey

ECHO_RATIO = 3  # a source this much fainter than another may be its latent image or its ghost

_BLOCK = 24  # frames that are compared with each other, so that the work grows only linearly
_CHANCE = 1e-6  # that two unrelated frames have enough same-pixel pairs to give candidates
_LEAST_REPEATS = 3
_UNKNOWN_VARIANCE = 0.03  # square pixels: generous for a centroid that has no error
# A same-pixel pair lies within four sigma. Stated errors can be far off, so that distance is kept
# between a third of a pixel and the diagonal of one. These are squares.
_SAME_PIXEL_CHI2, _SAME_PIXEL_RANGE2 = 16, np.array([0.1, 2.1])
# Things such as branches flutter by more than their errors. That is measured in rings with these
# edges in pixels, on up to this many pairs of frames.
_RING_EDGES, _FLUTTER_PAIRS = 0.35 * 2.0 ** np.arange(5), 12
# Two measurements of a star are seldom this close, but those of a hot pixel are.
_TIGHT_CHI2, _TIGHT_PIXELS2 = 2, 0.06
# A spot is confirmed once the chi-square of its pairs on the sky exceeds that on the detector by
# this much for each pair, and by as much again.
_MOVED_CHI2 = 3
# A pair whose chi-square on the detector is under the first, which 1 star in 100 manages, is
# confirmed by a chi-square on the sky of only the second.
EXACT_CHI2, _SLIGHT_CHI2 = 0.02, 0.3
# Such pairs are hot pixels if they make up a share of their frame between these: fewer are chance,
# and more are one table given twice. The input WCS confirms them at a dither of this many pixels.
_HOT_SHARES, _HOT_DITHER = (0.04, 0.85), 3
# Within this radius of a pixel's middle lies 1 star in 14, or twice as many if they are sharp. Hot
# pixels crowd there if they make up this share of the candidates, and are at least this many.
_MIDDLE_PIXELS, _MIDDLE_SHARE, _FEWEST_CENTRAL = 0.15, 0.6, 12


class Trust(IntEnum):
    """How far detections that stay put may be used to match frames. Each is tried in turn."""

    NONE = auto()  # candidates take no part
    ELSEWHERE = auto()  # they do, unless the other list has them on the same pixel
    NEARBY = auto()  # and then too, unless they coincide more closely than stars would
    FULL = auto()


@dataclass(frozen=True)
class HotPixelCandidates:
    same_pixel: Index  # (2, pairs): detections of two frames on one pixel
    spot: Index  # (detections,): a label that same-pixel pairs share
    is_candidate: Mask  # (detections,)
    is_exact: Mask  # (detections,): candidates that repeat more exactly than stars could
    is_centred: Mask  # (detections,): candidates that crowd at the middles of their pixels
    pixel_variance: Array  # (detections,): a generous one, in square pixels
    reach2: Array  # (detections,): square pixels; two share a pixel within the sum of theirs
    whole_pixels: Mask  # (frames,)

    def same_pixel_distance2(self, trust: Trust, a: Index, b: Index) -> Array:
        """Return the squared pixels within which these pairs of detections may not match."""
        if trust is Trust.NEARBY:
            variance = self.pixel_variance[a] + self.pixel_variance[b]
            return np.minimum(_TIGHT_CHI2 * variance, _TIGHT_PIXELS2)
        return (self.reach2[a] + self.reach2[b]) * (trust is not Trust.FULL)


def has_whole_pixels(survey: Survey) -> Mask:
    """Return the frames whose positions are whole or half pixels, as a peak finder gives."""
    doubled = 2 * survey.detections.pixel[:, 0]
    fractional = total(survey.detections.frame, np.rint(doubled) != doubled, len(survey.frames))
    return (fractional == 0) & (survey.counts > _LEAST_REPEATS)


def find_hot_pixel_candidates(survey: Survey) -> HotPixelCandidates:
    frames, seen, whole_pixels = survey.frames, survey.detections, has_whole_pixels(survey)
    variance = major_variance(seen.ellipse) / frames.pixel_scale[seen.frame] ** 2
    variance = np.where(np.isnan(variance), _UNKNOWN_VARIANCE, variance)
    variance = np.maximum(variance, whole_pixels[seen.frame] / 12)

    place = np.argsort(quick_tree(frames.centre).indices)  # neighbours have nearby places
    reach2 = np.clip(_SAME_PIXEL_CHI2 * variance, *_SAME_PIXEL_RANGE2 / 2)
    reach2 = np.maximum(reach2, _flutter(survey, np.argsort(place)) ** 2 / 2)
    same_pixel = _same_pixel_pairs(survey, reach2, place // _BLOCK, place % _BLOCK)
    if same_pixel.size and len(frames) > _BLOCK:  # distant frames confirm them soonest
        n_blocks = -(-len(frames) // _BLOCK)
        distant = _same_pixel_pairs(survey, reach2, place % n_blocks, place // n_blocks)
        same_pixel = np.concatenate([same_pixel, distant], axis=1)
    flux, is_candidate = seen.flux[same_pixel], np.zeros(len(seen), bool)
    # The much brighter of a pair is a star, and the other is its latent image.
    is_candidate[same_pixel[~(flux > ECHO_RATIO * np.abs(flux[::-1]))]] = True
    spot = np.arange(len(seen))
    if same_pixel.size:
        spot = linked_sets(same_pixel[0], same_pixel[1], len(seen))
    is_subpixel = is_candidate & ~whole_pixels[seen.frame]
    is_exact = _are_hot(survey, same_pixel, spot, variance) & is_subpixel
    is_centred = _crowd_at_middles(survey, is_subpixel)
    return HotPixelCandidates(
        same_pixel, spot, is_candidate, is_exact, is_centred, variance, reach2, whole_pixels
    )


def _are_hot(survey: Survey, same_pixel: Index, spot: Index, variance: Array) -> Mask:
    """Return the detections on spots whose pairs mostly coincide far within their errors."""
    seen, (i, j) = survey.detections, same_pixel
    if not i.size:
        return np.zeros(spot.size, bool)
    exact = _apart2(seen.pixel, same_pixel) < EXACT_CHI2 * (variance[i] + variance[j])
    exact &= np.isfinite(seen.ellipse[i, 0])
    is_exact = (total(spot[i], 2.0 * exact - 1, spot.size) > 0)[spot]
    share = total(seen.frame, is_exact, survey.counts.size) / np.maximum(survey.counts, 1)
    return is_exact & ((share > _HOT_SHARES[0]) & (share < _HOT_SHARES[1]))[seen.frame]


def _crowd_at_middles(survey: Survey, among: Mask) -> Mask:
    """Return those of some detections that lie at the middle of a pixel, where most of them do.

    Stars fall anywhere in a pixel, so these are hot pixels even if no frame was dithered.
    """
    seen, n_frames = survey.detections, len(survey.frames)
    phase = seen.pixel - np.rint(seen.pixel)
    is_central = among & (dot(phase, phase) < _MIDDLE_PIXELS**2)
    n_central, n_all = (np.bincount(seen.frame[k], minlength=n_frames) for k in (is_central, among))
    is_crowded = (n_central > _MIDDLE_SHARE * n_all) & (n_central >= _FEWEST_CENTRAL)
    return is_central & is_crowded[seen.frame]


def _flutter(survey: Survey, order: Index) -> float:
    """Return the pixels out to which sources crowd round those of another frame, or 0.

    That is the edge of the widest ring on the detector which is significantly denser than the next,
    of four times its area. A dither puts stars in one clump, so only the two emptiest quadrants of
    a ring count, and no ring inside it may be empty. ``order`` lists the frames so that those half
    the list apart are far apart on the sky.
    """
    half, pixel = order.size // 2, as_plane(survey.detections.pixel)
    first = np.unique(np.linspace(0, half - 1, min(half, _FLUTTER_PAIRS)).astype(np.intp))
    (pair, a), (other_pair, b) = (
        ranges(survey.first_detection[frames], survey.counts[frames])
        for frames in (order[first], order[first + half])
    )
    i, j = window_pairs(pair, pixel[a], other_pair, pixel[b], np.full(first.size, _RING_EDGES[-1]))
    step = pixel[b[j]] - pixel[a[i]]
    ring = np.searchsorted(_RING_EDGES, np.abs(step))
    count = np.zeros((first.size, _RING_EDGES.size + 1, 4), int)
    np.add.at(count, (pair[i], ring, 2 * (step.real > 0) + (step.imag > 0)), 1)
    count = np.sort(count)[:, 1:-1, :2].sum(axis=(0, 2))
    is_denser = bdtrc(count[:-1] - 1, count[:-1] + count[1:], 1 / 5) < _CHANCE
    density = count[:-1] / _RING_EDGES[1:-1] ** 2
    is_denser &= np.minimum.accumulate(density) >= density / 2
    return float(_RING_EDGES[1:-1][is_denser].max(initial=0))


def _same_pixel_pairs(survey: Survey, reach2: Array, block: Index, place_in_block: Index) -> Index:
    """Return the (2, pairs) same-pixel pairs, of frames that have more of them than by chance.

    Only frames of one ``block`` are compared, and ``place_in_block`` numbers the frames within it.
    """
    seen, frames = survey.detections, survey.frames
    if not len(seen) or len(frames) < 2:
        return np.zeros((2, 0), np.intp)
    widest2 = 2 * reach2.max()
    blocks_side_by_side = seen.pixel.copy()
    blocks_side_by_side[:, 0] += block[seen.frame] * (np.ptp(seen.pixel[:, 0]) + _RING_EDGES[-1])
    pairs = quick_tree(blocks_side_by_side).query_pairs(np.sqrt(widest2), output_type="ndarray").T
    (i, j), (a, b) = pairs, seen.frame[pairs]
    on_chip2, limit2 = _apart2(seen.pixel, pairs), reach2[i] + reach2[j]
    keep = (on_chip2 < limit2) & (a != b)
    pairs, a, b = pairs[:, keep], a[keep], b[keep]

    pair_of_frames = a * _BLOCK + place_in_block[b]
    found = np.bincount(pair_of_frames)[pair_of_frames]
    counts, area = survey.counts, frames.size.prod(axis=1)
    by_chance = np.pi * widest2 * counts[a] * counts[b] / np.maximum(area[a], area[b])
    enough = np.flatnonzero(found >= _LEAST_REPEATS)
    return pairs[:, enough[gammainc(found[enough], by_chance[enough]) < _CHANCE]]


def seen_to_move(
    candidates: HotPixelCandidates,
    survey: Survey,
    vector: Array,
    variance: Array,
    pointing: Array,
    frame_component: Index,
) -> Mask:
    """Return the candidates whose pairs are further apart on the sky than on the detector.

    Parameters
    ----------
    vector, variance : (sources, 3) and (sources,) ndarray
        Where the sources lie now, and their variance per axis.
    pointing : (detections,) ndarray
        What the errors of their frames' pointings add to that on the sky.
    frame_component : (frames,) ndarray
        Frames of one component are aligned. Others may be off by their search radii, though exact
        pairs are judged without waiting for that.
    """
    (i, j), (a, b) = candidates.same_pixel, survey.detections.frame[candidates.same_pixel]
    on_sky2, radius = _apart2(vector, candidates.same_pixel), survey.search_radius
    can_tell = (frame_component[a] == frame_component[b]) | (on_sky2 > (radius[a] + radius[b]) ** 2)
    far2 = (_HOT_DITHER * survey.frames.pixel_scale[a]) ** 2
    can_tell |= candidates.is_exact[i] & candidates.is_exact[j] & (on_sky2 > far2)
    on_chip2 = _apart2(survey.detections.pixel, candidates.same_pixel)
    on_chip2 = on_chip2 * survey.frames.pixel_scale[a] ** 2
    chip_variance = variance[i] + variance[j]
    sky_variance = chip_variance + pointing[i] + pointing[j]
    excess = (on_sky2 - on_chip2) / sky_variance - _MOVED_CHI2
    exact = (on_chip2 < EXACT_CHI2 * chip_variance) & (on_sky2 > _SLIGHT_CHI2 * sky_variance)
    exact &= ~candidates.whole_pixels[a]
    excess[exact] = np.maximum(excess[exact], 2 * _MOVED_CHI2)
    moves = total(candidates.spot[i], excess * can_tell, candidates.spot.size) > _MOVED_CHI2
    return candidates.is_candidate & moves[candidates.spot]


def _apart2(points: Array, pairs: Index) -> Array:
    step = points.take(pairs[0], 0) - points.take(pairs[1], 0)
    return dot(step, step)
