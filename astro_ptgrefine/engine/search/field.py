"""The stars known so far, laid out so that a trial can look up those in its box."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from ...core.arrays import Index, Mask, Rows
from ...core.pairs import ball_members, close_pairs, grid_cells, quick_tree, set_apart
from ...core.segments import where_highest
from ...core.sphere import Array
from ..problem import Problem
from ..solve.steps import residuals_of
from ..state import TIED, State
from .boxes import Boxes
from .lists import StarList

# Sources of one set that are closer than this would count one chance match several times.
_ONE_STAR_PIXELS = 2.0
_CELLS_ACROSS = 16  # that distance, so that no cell holds two resolved sources


@dataclass(frozen=True)
class Stars(Rows):
    source: Index  # the detection or reference star that stands for it
    clump: Index
    vector: Array  # (n, 3)
    motion: Array  # (n, 3): per year
    variance: Array  # per axis
    star_set: Index


@dataclass(frozen=True)
class Field:
    stars: Stars  # first those that other lists most likely have too
    is_ranked: bool  # whether that order means anything
    tree: KDTree

    @classmethod
    def of(cls, stars: Stars, *, is_ranked: bool) -> Self:
        return cls(stars, is_ranked, quick_tree(set_apart(stars.vector, stars.star_set)))

    def count(self, boxes: Boxes, star_set: Index) -> Index:
        """An upper limit on the stars of a set in each box."""
        centre = set_apart(boxes.centre, star_set)
        return self.tree.query_ball_point(centre, boxes.chord, return_length=True)

    def inside(self, boxes: Boxes, star_set: Index, years: Array | None = None) -> StarList:
        """The stars of a set that lie in each box, after ``years`` of motion."""
        box, row = ball_members(self.tree, set_apart(boxes.centre, star_set), boxes.chord)
        vector = self.stars.vector.take(row, 0)
        if years is not None and years.any():
            vector += self.stars.motion.take(row, 0) * years[box, None]
        z = boxes.project(box, vector)
        keep = np.flatnonzero(boxes.holds(box, z))
        row = row[keep]
        stars = self.stars
        return StarList(
            box[keep], stars.source[row], stars.clump[row], z[keep], stars.variance[row]
        )


def frame_field(problem: Problem, state: State, usable: Mask) -> Field:
    """One row for each star of the ``usable`` detections, unless the reference stands for it."""
    survey, matches, n = problem.survey, state.matches, problem.n_detections
    frame, (place, is_ranked) = survey.detections.frame, problem.brightness
    # The density of the detections that are brighter compares frames of any size.
    rank = (place + 1) / survey.frames.area[frame]
    vector, variance = state.vectors[:n].copy(), state.matching_variance(problem)[:n]
    keep = usable.copy()
    if len(matches):
        residuals, leader = residuals_of(problem, state, matches), matches.source[matches.first]
        vector[leader], variance[leader] = residuals.star_vector, residuals.star_ellipse[:2].max(0)
        rank[leader] /= matches.size  # a source that is seen again is no cosmic ray
        keep[matches.source[matches.source < n]] = False
        keep[leader] = usable[leader] & (matches.source[matches.last] < n)
    rows = np.flatnonzero(keep)
    rows = rows[np.argsort(rank[rows])]
    star_set = state.group_set[problem.source_group[:n]]
    apart = _ONE_STAR_PIXELS * survey.frames.pixel_scale[frame[rows]]
    kept, clump = thin(set_apart(vector.take(rows, 0), star_set[rows]), frame[rows], apart)
    rows, clump = rows[kept], rows[clump]
    still = np.zeros((rows.size, 3))
    stars = Stars(rows, clump, vector.take(rows, 0), still, variance[rows], star_set[rows])
    return Field.of(stars, is_ranked=is_ranked)


def reference_field(problem: Problem, state: State) -> Field:
    (key, is_ranked), motions = problem.reference_brightness, problem.motions
    rows = np.argsort(key)
    source = problem.n_detections + rows
    variance, tied = state.matching_variance(problem)[source], np.full(rows.size, TIED)
    stars = Stars(
        source, source, motions.reference.vector[rows], motions.motion[rows], variance, tied
    )
    return Field.of(stars, is_ranked=is_ranked)


def thin(points: Array, frame: Index, apart: Array) -> tuple[Index, Index]:
    """Deal with (n, 3) points, best first, that have an earlier point within ``apart``.

    If that is from another frame, the later one is a copy of the same star, as where the frames of
    a group overlap, and is dropped. Within one frame they are a double, or pieces, and both stay.

    Returns
    -------
    The rows that stay, in order; and for each, the earliest row of its clump.
    """
    if not len(points):
        return frame, frame
    # One point for each small cell comes first, as a deep pile would have too many pairs.
    cell = grid_cells(points, apart / _CELLS_ACROSS)
    rows = np.sort(where_highest(cell, -np.arange(cell.size), cell.max() + 1))
    earlier, later = np.sort(close_pairs(points.take(rows, 0), apart[rows] ** 2 / 2), axis=0)
    clump = rows.copy()
    np.minimum.at(clump, later, rows[earlier])
    copies = later[frame[rows[earlier]] != frame[rows[later]]]
    return np.delete(rows, copies), np.delete(clump, copies)
