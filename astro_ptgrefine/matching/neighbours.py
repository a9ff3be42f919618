"""Which units are worth comparing with each other."""

import numpy as np

from ..core.arrays import Index, Mask
from ..core.pairs import quick_tree
from ..core.segments import place_in_run, renumbered, scrambled
from ..core.sphere import Array, norm
from .field import Boxes

_PER_PAIR_OF_SETS = 6


def foreign_neighbours(
    boxes: Boxes, label: Index, asking: Mask, offered: Mask, margin: Array, most: int
) -> tuple[Index, Index]:
    """For each asking unit, up to ``most`` overlapping units of other labels, the nearest first.

    Each bit of the labels splits the units in two, and the nearest across each split is a
    candidate. That finds foreign units even from the depths of a stack.
    """
    label = renumbered(label)
    label = np.argsort(scrambled(label.max() + 1))[label]
    radius = boxes.radius
    size_class = np.log2(radius / radius.min()).astype(int)
    found = [np.zeros((2, 0), np.intp)]
    for bit in range(int(label.max()).bit_length()):
        side = (label >> bit) & 1
        for half, size in np.ndindex(2, size_class.max() + 1):
            there = np.flatnonzero(offered & (side == half) & (size_class == size))
            here = np.flatnonzero(asking & (side != half))
            if here.size and there.size:
                k = list(range(1, min(there.size, 3 if bit < 3 else 1) + 1))
                nearest = quick_tree(boxes.centre[there]).query(boxes.centre[here], k)[1]
                found.append(np.array([np.repeat(here, len(k)), there[nearest.ravel()]]))
    a, b = np.concatenate(found, axis=1)
    a, b = np.divmod(np.unique(a * len(label) + b), len(label))

    apart = boxes.centre[b] - boxes.centre[a]
    z = boxes.project(a, boxes.centre[b])
    other = np.einsum("nik,njk->nij", boxes.axes[a], boxes.axes[b])
    room = boxes.half[a] + np.einsum("nij,nj->ni", np.abs(other), boxes.half[b]) + margin[a, None]
    closeness = np.prod(np.maximum(1 - np.abs([z.real, z.imag]) / room.T, 0), axis=0)
    touching = (closeness > 0) & (norm(apart) < radius[a] + radius[b] + margin[a])
    a, b, closeness = a[touching], b[touching], closeness[touching]

    for key, limit in [(a, most), (label[a] * len(label) + label[b], _PER_PAIR_OF_SETS)]:
        order = np.lexsort((-closeness, key))
        closeness[order[place_in_run(key[order]) >= limit]] = 0
    return a[closeness > 0], b[closeness > 0]
