"""Covariances that do not come straight from a solve.

Each has the frames' own (frames, 3, 3) ``blocks``, and gives the matrix ``between`` some of them.
Triples are east, north and twist, in radians.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from ..core.arrays import Index
from ..core.segments import places
from ..core.sphere import Array, east_north


class FrameCovariance(Protocol):
    @property
    def blocks(self) -> Array: ...

    def between(self, frames: Index) -> Array: ...


def worst_error(blocks: Array, radius: Array) -> Array:
    """Return the largest error over both axes, at the (n,) radii of frames from their centres.

    ``blocks`` has their (n, 3, 3) covariances of east, north and twist.
    """
    with_twist = 2 * radius * np.hypot(blocks[:, 0, 2], blocks[:, 1, 2])
    return np.sqrt(blocks[:, 0, 0] + blocks[:, 1, 1] + with_twist + radius**2 * blocks[:, 2, 2])


def lever(start: Array, end: Array) -> Array:
    """(n, 3, 3): how the pointing at ``end`` follows that at ``start``, if the sky turns rigidly.

    A small rotation ``w`` moves the point ``c`` east by ``w . north`` and north by ``-w . east``,
    and twists it by ``-w . c``.
    """

    def axes(centre: Array) -> Array:
        east, north = east_north(centre)
        return np.stack([north, -east, -centre], axis=1)

    return axes(end) @ axes(start).transpose(0, 2, 1)


def triple_rows(frames: Index) -> Index:
    return (3 * frames[:, None] + np.arange(3)).ravel()


@dataclass(frozen=True)
class Stored:
    """From a file, which has the whole matrix for the ``kept`` frames. The rest is NaN."""

    blocks: Array
    kept: Index
    matrix: Array  # (3 kept, 3 kept)

    def between(self, frames: Index) -> Array:
        is_same = np.kron(frames[:, None] == frames, np.ones((3, 3), bool))
        own = np.tile(self.blocks[frames].reshape(-1, 3), frames.size)
        matrix = np.where(is_same, own, np.nan)
        place = places(self.kept, frames)
        rows, stored = triple_rows(np.flatnonzero(place >= 0)), triple_rows(place[place >= 0])
        matrix[np.ix_(rows, rows)] = self.matrix[np.ix_(stored, stored)]
        return matrix


@dataclass(frozen=True)
class Carried:
    """Of frames that took their corrections from others: ``J C J.T``, plus a variance each."""

    of_sources: Callable[[Index], Array]  # C, for some of the sources
    source: Index
    slope: Array  # (frames, 3, 3): J
    own: Array  # (frames, 3)
    source_blocks: Array  # (frames, 3, 3)

    @property
    def blocks(self) -> Array:
        carried = self.slope @ self.source_blocks @ self.slope.transpose(0, 2, 1)
        return carried + self.own[:, :, None] * np.eye(3)

    def between(self, frames: Index) -> Array:
        slope = sparse.bsr_array(
            (self.slope[frames], np.arange(frames.size), np.arange(frames.size + 1))
        )
        matrix = slope @ (slope @ self.of_sources(self.source[frames])).T
        return matrix + np.kron(frames[:, None] == frames, np.eye(3)) * self.own[frames].ravel()


@dataclass(frozen=True)
class Shared:
    """An error that all frames of one ``label`` have in common: ``root[i] @ root[j].T``."""

    root: Array  # (frames, 3, 3)
    label: Index

    @property
    def blocks(self) -> Array:
        return self.root @ self.root.transpose(0, 2, 1)

    def between(self, frames: Index) -> Array:
        root, label = self.root[frames].reshape(-1, 3), np.repeat(self.label[frames], 3)
        return (label[:, None] == label) * (root @ root.T)
