"""Hot pixels and latent images: detections that stay put on the detector.

They would lock dithered frames together at no offset. The stars of frames that were not dithered
stay put as well, so such detections are only suspects until they are seen to move on the sky.
"""

from enum import IntEnum, auto

import numpy as np
from scipy.special import gammainc

from ..core.arrays import Detections, Frames, Index, Mask
from ..core.pairs import quick_tree
from ..core.segments import linked_sets, total
from ..core.sphere import Array, dot

_BLOCK = 24  # frames that are compared with each other
_CHANCE = 1e-6
_LATENT_RATIO = 3  # a source this much brighter than its twin is the star that burnt it in


def is_rounded(detections: Detections, n_frames: int) -> Mask:
    """The frames whose positions are whole pixels, as those of a peak finder are."""
    fractional = np.rint(2 * detections.pixel[:, 0]) != 2 * detections.pixel[:, 0]
    counts = np.bincount(detections.frame, minlength=n_frames)
    return (total(detections.frame, fractional, n_frames) == 0) & (counts > 3)


class Trust(IntEnum):
    """How far detections that stay put may lock frames together. Each is tried in turn."""

    NONE = auto()
    ELSEWHERE = auto()  # suspects may match, but not on their own spot
    NEARBY = auto()  # and there too, unless they coincide more closely than stars would
    FULL = auto()

    def tolerance(self, variance: Array) -> Array:
        """Squared pixels within which two detections of this summed variance may not match."""
        if self is Trust.NEARBY:
            return np.minimum(2 * variance, 0.06)
        return np.clip(16 * variance, 0.1, 2.1) * (self is not Trust.FULL)


class FixedPattern:
    def __init__(
        self, frames: Frames, detections: Detections, variance: Array, rounded: Mask
    ) -> None:
        """``variance`` is a generous one for each detection, in square pixels."""
        self._frames, self._detections, self.variance = frames, detections, variance
        self.rounded = rounded
        place = np.argsort(quick_tree(frames.centre).indices)
        self._pairs = self._coincidences(place // _BLOCK, place % _BLOCK)
        if self._pairs.size and len(frames) > _BLOCK:  # distant frames settle the matter
            n_blocks = -(-len(frames) // _BLOCK)
            distant = self._coincidences(place % n_blocks, place // n_blocks)
            self._pairs = np.concatenate([self._pairs, distant], axis=1)
        self._spot = linked_sets(self._pairs[0], self._pairs[1], len(detections))
        flux = detections.flux[self._pairs]
        self._exposed: Mask = np.zeros(len(detections), bool)
        self.suspect: Mask = np.zeros(len(detections), bool)
        self.suspect[self._pairs[~(flux > _LATENT_RATIO * np.abs(flux[::-1]))]] = True

    def exposed(self, vector: Array, variance: Array, label: Index, slack: Array) -> Mask:
        """Suspects on a spot of the detector whose detections are further apart on the sky.

        Frames of one ``label`` are aligned; others may be off by their ``slack``.
        """
        i, j = self._pairs
        frame, pixel = self._detections.frame, self._detections.pixel
        on_sky, on_chip = (v.take(i, 0) - v.take(j, 0) for v in (vector, pixel))
        a, b, distance2 = frame[i], frame[j], dot(on_sky, on_sky)
        judged = (label[a] == label[b]) | (distance2 > (slack[a] + slack[b]) ** 2)
        variance = variance[i] + variance[j]
        on_chip2 = dot(on_chip, on_chip) * self._frames.pixel_scale[a] ** 2
        excess = (distance2 - on_chip2) / variance - 3
        # Twins far closer than their errors allow tell of a smaller dither than that.
        twins = (on_chip2 < 0.02 * variance) & (distance2 > 0.3 * variance) & ~self.rounded[a]
        excess[twins] = np.maximum(excess[twins], 6)
        moves = total(self._spot[i], excess * judged, self._spot.size) > 3
        # For good: any that came back would pull the frames towards letting in the rest.
        self._exposed |= self.suspect & moves[self._spot]
        return self._exposed

    def _coincidences(self, block: Index, seat: Index) -> Index:
        """Detections on the same pixel, in pairs of frames that have more of them than chance."""
        frame, pixel = self._detections.frame, self._detections.pixel
        if not len(frame):
            return np.zeros((2, 0), np.intp)
        apart = pixel.copy()
        apart[:, 0] += block[frame] * (np.ptp(pixel[:, 0]) + 2)
        widest = np.sqrt(Trust.NONE.tolerance(2 * self.variance.max()))
        pairs = quick_tree(apart).query_pairs(widest, output_type="ndarray").T
        i, j = pairs
        step = pixel.take(i, 0) - pixel.take(j, 0)
        tolerance = Trust.NONE.tolerance(self.variance[i] + self.variance[j])
        near = (dot(step, step) < tolerance) & (frame[i] != frame[j])
        pairs, (a, b) = pairs[:, near], frame[pairs[:, near]]

        edge = a * _BLOCK + seat[b]
        found = np.bincount(edge)[edge]
        count, area = np.bincount(frame), self._frames.size.prod(axis=1)
        expected = np.pi * widest**2 * count[a] * count[b] / np.maximum(area[a], area[b])
        enough = np.flatnonzero(found >= 3)
        return pairs[:, enough[gammainc(found[enough], expected[enough]) < _CHANCE]]
