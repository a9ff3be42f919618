"""The matched pairs of sources, and the pairs of images that they join."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from astropy.table import Table

from ..core.arrays import Detections, Index, Mask, Reference
from ..core.sphere import Array


@dataclass(frozen=True)
class Sources:
    """The absolute sources, as frame -1, and then the rows of all source tables."""

    frame: Index
    row: Index
    pixel: Array  # 1-based; NaN for absolute sources
    vector: Array
    ellipse: Array

    @classmethod
    def of(cls, seen: Detections, stars: Reference) -> Self:
        return cls(
            np.append(np.full(len(stars), -1), seen.frame),
            np.append(stars.row, seen.row),
            np.concatenate([np.full((len(stars), 2), np.nan), seen.pixel + 1]),
            np.concatenate([stars.vector, seen.vector]),
            np.concatenate([stars.ellipse, seen.ellipse]),
        )


@dataclass(frozen=True)
class Pairs:
    """Each array is (pairs, 2). An absolute source comes second."""

    frame: Index
    source: Index

    @classmethod
    def of(cls, matches: Table, sources: Sources) -> Self:
        frame, row = (np.asarray(matches[name]).reshape(-1, 2) for name in ("frame", "row"))
        stride = sources.row.max(initial=0) + 1
        source = np.searchsorted(sources.frame * stride + sources.row, frame * stride + row)
        return cls(frame, source)

    @property
    def is_absolute(self) -> Mask:
        return self.frame[:, 1] < 0

    @cached_property
    def overlaps(self) -> tuple[Index, Index]:
        """The correlated pairs of images, and the number of matches of each."""
        return np.unique(self.frame, axis=0, return_counts=True)

    def partners(self, n_images: int) -> Index:
        """With how many other images each is correlated."""
        images = self.overlaps[0]
        return np.bincount(images[images[:, 1] >= 0].ravel(), minlength=n_images)
