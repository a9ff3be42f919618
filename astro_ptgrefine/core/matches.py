"""Which sources are the same star. Sources are numbered: the detections, then the reference."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from .arrays import Index, Mask, Rows
from .segments import ROWS_IN_CACHE, renumbered, starts
from .sphere import Array


@dataclass(frozen=True)
class Matches(Rows):
    """A row for each measurement of each star, sorted by star and then by source.

    Stars are numbered from zero without gaps, and each has two rows or more. Its reference star,
    if it has one, is its last row.
    """

    star: Index
    source: Index

    @classmethod
    def of(cls, star: Index, source: Index) -> Self:
        """Return the matches of rows in any order, leaving out stars measured only once."""
        keep = np.bincount(star)[star] > 1
        star, source = star[keep], source[keep]
        order = np.argsort(star * (source.max(initial=0) + 1) + source)
        return cls(renumbered(star[order]), source[order])

    @classmethod
    def empty(cls) -> Self:
        return cls(np.zeros(0, np.intp), np.zeros(0, np.intp))

    def keeping(self, keep: Mask) -> Self:
        return self if keep.all() else self.of(self.star[keep], self.source[keep])

    @property
    def n_stars(self) -> int:
        return int(self.star[-1]) + 1 if len(self) else 0

    @cached_property
    def first(self) -> Index:
        """Return the first row of each star."""
        return np.flatnonzero(starts(self.star))

    @cached_property
    def size(self) -> Index:
        """Return the number of rows of each star."""
        return np.bincount(self.star)

    @property
    def last(self) -> Index:
        """Return the last row of each star."""
        return self.first + self.size - 1

    def in_pieces(self) -> list["Piece"]:
        """Return runs of whole stars, so short that their temporary arrays stay in the cache."""
        if len(self) <= 2 * ROWS_IN_CACHE:
            return [Piece(slice(None), slice(None), self)]
        edges = np.unique(np.append(self.star[::ROWS_IN_CACHE], self.n_stars))
        ends = np.searchsorted(self.star, edges).tolist()
        return [
            Piece(
                slice(a, b), slice(first, stop), Matches(self.star[a:b] - first, self.source[a:b])
            )
            for (a, b), (first, stop) in zip(pairwise(ends), pairwise(edges.tolist()), strict=True)
        ]


class Piece(NamedTuple):
    """Some consecutive stars of a `Matches`."""

    rows: slice  # where they lie in the whole
    stars: slice
    matches: Matches  # with the stars numbered from zero


@dataclass(frozen=True)
class MatchedPairs(Rows):
    """Pairs of sources that an accepted offset takes for one star. ``first`` is a detection."""

    first: Index
    second: Index
    scatter: Array  # the variance per axis of the pair's offset, beyond that of its errors

    @classmethod
    def within(cls, matches: Matches, variance: Array | None = None) -> Self:
        """Return pairs of successive rows of each star, with scatter from a (sources,) variance."""
        row = np.flatnonzero(matches.star[1:] == matches.star[:-1])
        first, second = matches.source[row], matches.source[row + 1]
        scatter = np.zeros(row.size) if variance is None else variance[first] + variance[second]
        return cls(first, second, scatter)

    @classmethod
    def joined(cls, parts: Sequence[Self] = ()) -> Self:
        return cls.stacked([cls(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0)), *parts])
