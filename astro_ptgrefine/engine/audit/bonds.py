"""Bonds: the pairs of frames, or of a frame and the reference, that hold a solution together."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree

from ...core.arrays import Index, Mask, Rows
from ...core.matches import Matches
from ...core.pairs import ball_members
from ...core.segments import ranges, where_highest
from ...core.sphere import Array
from ..problem import Problem
from ..search.boxes import Boxes
from ..search.lists import StarList
from ..state import State


@dataclass(frozen=True)
class Bonds(Rows):
    first: Index  # a frame
    second: Index  # another frame, or one past the last frame for the reference
    strength: Index  # they share at least this many stars

    @property
    def key(self) -> Index:
        """One number for each pair."""
        return (self.first << 32) | self.second

    def groups(self, problem: Problem) -> tuple[Index, Index]:
        """The groups at both ends. The reference is one past the last."""
        group = np.append(problem.survey.options.group, problem.survey.n_groups)
        return group[self.first], group[self.second]


@dataclass(frozen=True)
class BondLists:
    """The sources at both ends of some bonds, in the plane of each first frame as it lies now."""

    probes: StarList  # all those of the first frame, in no order
    targets: StarList  # all those of the second, or the reference stars round the first
    shared: Index  # (2, pairs): the rows of the probes and targets that are one star


def list_bonds(problem: Problem, matches: Matches, merit: Array) -> Bonds:
    """Enough bonds to connect all that the matches connect.

    The frames that see a star are not all bonded to each other, but each to the reference and to
    the one among them of highest (frames,) ``merit``.
    """
    frame, n_frames = problem.source_frame[matches.source], len(problem.survey.frames)
    is_listed = (frame[matches.last] == n_frames)[matches.star]
    hub = frame[where_highest(matches.star, np.append(merit, -np.inf)[frame], matches.n_stars)]
    hub, is_seen = hub[matches.star], frame < n_frames
    spoke, listed = is_seen & (frame != hub), frame[is_seen & is_listed]
    a = np.append(frame[spoke], listed)
    b = np.append(hub[spoke], np.full(listed.size, n_frames))
    key, strength = np.unique(
        np.minimum(a, b) * (n_frames + 1) + np.maximum(a, b), return_counts=True
    )
    first, second = np.divmod(key, n_frames + 1)
    return Bonds(first, second, strength)


def strongest_tree(a: Index, b: Index, strength: Index) -> Index:
    """The rows of the edges (a, b) that connect the same nodes with the greatest total strength."""
    rows = np.flatnonzero(a != b)
    if not rows.size:
        return rows
    n_nodes = max(a.max(), b.max()) + 1
    rows = rows[np.argsort(-strength[rows], kind="stable")]
    low, high = np.minimum(a, b)[rows], np.maximum(a, b)[rows]
    first = np.unique(low * n_nodes + high, return_index=True)[1]
    # An edge's place in order of strength serves as its cost, and tells afterwards which it was.
    ends = low[first].astype(np.int32), high[first].astype(np.int32)
    graph = sparse.csr_array((first + 1.0, ends), (n_nodes, n_nodes))
    return np.sort(rows[minimum_spanning_tree(graph).data.astype(np.intp) - 1])


def frame_boxes(problem: Problem, state: State) -> Boxes:
    """The footprint of each frame, where it lies now."""
    frames, group = problem.survey.frames, problem.survey.options.group
    return Boxes.around(frames, np.arange(len(frames))).rotated(state.model.rotation[group])


def lists_of(problem: Problem, state: State, boxes: Boxes, bonds: Bonds) -> BondLists:
    """``boxes`` are those of all frames."""
    survey, motions, own = problem.survey, problem.motions, boxes.take(bonds.first)
    variance, n_frames = state.matching_variance(problem), len(survey.frames)
    first_row, counts = np.append(survey.first_detection, 0), np.append(survey.counts, 0)

    def as_list(bond: Index, source: Index, step: Array | float = 0.0) -> StarList:
        z = own.project(bond, state.vectors.take(source, 0) + step)
        return StarList(bond, source, z, variance[source])

    probes = as_list(*ranges(first_row[bonds.first], counts[bonds.first]))
    # Between frames of different dates, stars have moved.
    bond, source = ranges(first_row[bonds.second], counts[bonds.second])
    span = motions.years[bonds.first[bond]] - motions.years[bonds.second[bond]]
    if (moving := state.populations) is None:
        seen, spread = as_list(bond, source), motions.typical_variance
    else:
        seen = as_list(bond, source, moving.mean_step(state.vectors[source], span))
        spread = moving.overall_variance[:2].max()
    seen = replace(seen, variance=seen.variance + spread * span**2)
    tied = np.flatnonzero(bonds.second == n_frames)
    ball, entry = ball_members(problem.reference_tree, own.centre[tied], own.chord[tied])
    step = motions.steps(entry, bonds.first[tied[ball]])
    targets = StarList.stacked([seen, as_list(tied[ball], problem.n_detections + entry, step)])
    if len(seen) and entry.size:
        targets = targets.take(np.argsort(targets.trial, kind="stable"))

    # A star goes by its last source, which is its reference star if it has one.
    matches, n_sources = state.matches, len(state.vectors)
    identity = np.arange(n_sources)
    identity[matches.source] = matches.source[matches.last][matches.star]
    own_key, their_key = (s.trial * n_sources + identity[s.source] for s in (probes, targets))
    shared = np.intersect1d(own_key, their_key, assume_unique=True, return_indices=True)[1:]
    return BondLists(probes, targets, np.array(shared))


def is_shared(lists: BondLists) -> tuple[Mask, Mask]:
    """Which of the probes, and which of the targets, are in a star that the bond shares."""
    masks = np.zeros(len(lists.probes), bool), np.zeros(len(lists.targets), bool)
    masks[0][lists.shared[0]] = masks[1][lists.shared[1]] = True
    return masks
