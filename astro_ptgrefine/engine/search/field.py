"""The stars known so far, laid out so that a trial can look up those in its box."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from ...core.arrays import Index, Mask, Rows
from ...core.pairs import ball_members, close_pairs, grid_cells, quick_tree, set_apart
from ...core.segments import ranges, where_highest
from ...core.sphere import Array
from ..problem import Problem
from ..solve.steps import residuals_of
from ..state import TIED, State
from .footprints import Boxes
from .voting import StarList

# Sources from different frames of one component that are this close are copies of one star, as
# where the frames of a group overlap. Copies would look like a dense clump, in which no match is
# significant.
_COPY_PIXELS = 2.0
_FEW_STARS = 200  # in a component: so few are quicker to test one by one than to look up
_CELLS_ACROSS = 16  # that distance, so that no cell holds two resolved sources


@dataclass(frozen=True)
class Stars(Rows):
    source: Index  # the detection or reference star that represents it
    vector: Array  # (n, 3)
    motion: Array  # (n, 3): per year
    variance: Array  # per axis
    star_component: Index


@dataclass(frozen=True)
class Field:
    stars: Stars  # first those that other lists most likely have too
    is_ranked: bool  # whether that order means anything

    @cached_property
    def _tree(self) -> KDTree:
        return quick_tree(set_apart(self.stars.vector, self.stars.star_component))

    def _near(self, boxes: Boxes, component: Index) -> tuple[Index, Index]:
        """Return sorted pairs of a box and a star of its component, including all in the box."""
        size = np.bincount(self.stars.star_component, minlength=component.max(initial=0) + 1)
        count = size[component] * (component >= 0)
        if count.max(initial=0) > _FEW_STARS:
            return ball_members(self._tree, set_apart(boxes.centre, component), boxes.chord)
        box, place = ranges((np.cumsum(size) - size)[component], count)
        return box, np.argsort(self.stars.star_component, kind="stable")[place]

    def count(self, boxes: Boxes, star_component: Index) -> Index:
        """Return an upper limit on the number of stars of the given component in each box."""
        centre = set_apart(boxes.centre, star_component)
        return self._tree.query_ball_point(centre, boxes.chord, return_length=True)

    def inside(self, boxes: Boxes, star_component: Index, years: Array | None = None) -> StarList:
        """Return the stars of the given component in each box, after ``years`` of motion."""
        box, row = self._near(boxes, star_component)
        vector = self.stars.vector.take(row, 0)
        if years is not None and years.any():
            vector += self.stars.motion.take(row, 0) * years[box, None]
        z = boxes.project(box, vector)
        keep = np.flatnonzero(boxes.holds(box, z))
        row = row[keep]
        return StarList(box[keep], self.stars.source[row], z[keep], self.stars.variance[row])


def frame_field(problem: Problem, state: State, usable: Mask) -> Field:
    """Return the stars of the ``usable`` detections, leaving out those matched to the reference."""
    survey, matches, n = problem.survey, state.matches, problem.n_detections
    frame, (place, is_ranked) = survey.detections.frame, problem.brightness
    # The density of the detections that are brighter compares frames of any size.
    rank = (place + 1) / survey.frames.area[frame]
    vector, variance = state.vectors[:n].copy(), state.matching_variance(problem)[:n]
    keep = usable.copy()
    if len(matches):
        # A star is represented by its first detection, preferring those that are not hot-pixel
        # candidates.
        is_last = np.append(
            problem.hot_pixel_candidates.is_candidate, np.ones(len(survey.reference), bool)
        )
        lateness = is_last[matches.source] * len(matches) + np.arange(len(matches))
        leader = matches.source[where_highest(matches.star, -lateness, matches.n_stars)]
        residuals = residuals_of(problem, state, matches)
        vector[leader], variance[leader] = residuals.star_vector, residuals.star_ellipse[:2].max(0)
        # A source that is seen again is no cosmic ray. Without fluxes, only that sets the rank.
        rank[leader] /= matches.size if is_ranked else rank.max() / rank.min()
        keep[matches.source[matches.source < n]] = False
        keep[leader] = usable[leader] & (matches.source[matches.last] < n)
    rows = np.flatnonzero(keep)
    rows = rows[np.argsort(rank[rows])]
    star_component = state.component[problem.source_group[:n]]
    n_frames = np.bincount(state.component[survey.options.group])
    if (some := rows[n_frames[star_component[rows]] > 1]).size:
        apart = _COPY_PIXELS * survey.frames.pixel_scale[frame[some]]
        keep[some] = is_first_copy(
            set_apart(vector[some], star_component[some]), frame[some], apart
        )
        rows = rows[keep[rows]]
    still = np.zeros((rows.size, 3))
    stars = Stars(rows, vector.take(rows, 0), still, variance[rows], star_component[rows])
    return Field(stars, is_ranked)


def reference_field(problem: Problem, state: State) -> Field:
    (key, is_ranked), motions = problem.reference_brightness, problem.motions
    rows = np.argsort(key)
    source = problem.n_detections + rows
    variance, tied = state.matching_variance(problem)[source], np.full(rows.size, TIED)
    stars = Stars(source, motions.reference.vector[rows], motions.motion[rows], variance, tied)
    return Field(stars, is_ranked)


def is_first_copy(points: Array, frame: Index, apart: Array) -> Mask:
    """Return which of (n, 3) points have no earlier point from another frame within ``apart``."""
    # Keep one point per small cell first, since a deep stack would have too many pairs.
    cell = grid_cells(points, apart / _CELLS_ACROSS)
    rows = where_highest(cell, -np.arange(cell.size), cell.max() + 1)
    is_first = np.bincount(rows, minlength=cell.size) > 0
    i, j = (rows[k] for k in close_pairs(points.take(rows, 0), apart[rows] ** 2 / 2))
    is_first[np.maximum(i, j)[frame[i] != frame[j]]] = False
    return is_first
