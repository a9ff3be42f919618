"""Which boxes of different sets are worth comparing with each other."""

import numpy as np

from ...core.arrays import Index, Mask
from ...core.pairs import quick_tree
from ...core.segments import place_in_run, renumbered, scrambled
from ...core.sphere import Array, norm
from .boxes import Boxes

_PER_PAIR_OF_SETS = 6  # if these, the largest overlaps, do not lock, smaller ones will not
# Across each of the first few splits, this many neighbours are candidates; after that only one.
_FIRST_SPLITS, _NEAREST = 3, 3


def foreign_neighbours(
    boxes: Boxes, box_set: Index, asking: Mask, offered: Mask, margin: Array, most: int
) -> tuple[Index, Index]:
    """Pairs of an asking box and an offered box of another set, which it overlaps.

    Each bit of the sets' numbers splits the boxes in two, and the nearest across each split are
    candidates. That finds foreign boxes even from the depths of a stack.

    Parameters
    ----------
    box_set, asking, offered, margin : (boxes,) ndarray
        Boxes also count as overlapping across a gap of the asking one's margin.
    most : int
        Pairs for each asking box: those that overlap most.
    """
    n = len(boxes)
    box_set = renumbered(box_set)
    box_set = np.argsort(scrambled(box_set.max() + 1))[box_set]
    size_class = np.log2(boxes.radius / boxes.radius.min()).astype(int)
    found = [np.zeros(0, np.intp)]
    for bit in range(int(box_set.max()).bit_length()):
        side = (box_set >> bit) & 1
        for half, size in np.ndindex(2, size_class.max() + 1):
            there = np.flatnonzero(offered & (side == half) & (size_class == size))
            here = np.flatnonzero(asking & (side != half))
            if here.size and there.size:
                k = np.arange(min(there.size, _NEAREST if bit < _FIRST_SPLITS else 1)) + 1
                nearest = quick_tree(boxes.centre[there]).query(boxes.centre[here], k)[1]
                found.append((n * here[:, None] + there[nearest]).ravel())
    a, b = np.divmod(np.unique(np.concatenate(found)), n)

    overlap = _overlap(boxes, a, b, margin[a])
    a, b, overlap = a[overlap > 0], b[overlap > 0], overlap[overlap > 0]
    for key, limit in [(a, most), (box_set[a] * n + box_set[b], _PER_PAIR_OF_SETS)]:
        order = np.lexsort((-overlap, key))
        overlap[order[place_in_run(key[order]) >= limit]] = 0
    return a[overlap > 0], b[overlap > 0]


def _overlap(boxes: Boxes, a: Index, b: Index, margin: Array) -> Array:
    """From 1 for boxes with one centre to 0 for those that cannot touch."""
    z = boxes.project(a, boxes.centre[b])
    cosines = np.abs(np.einsum("nik,njk->nij", boxes.axes[a], boxes.axes[b]))
    room = boxes.half[a] + np.einsum("nij,nj->ni", cosines, boxes.half[b]) + margin[:, None]
    overlap = np.prod(np.maximum(1 - np.abs([z.real, z.imag]) / room.T, 0), axis=0)
    reach = boxes.radius[a] + boxes.radius[b] + margin
    return overlap * (norm(boxes.centre[b] - boxes.centre[a]) < reach)
