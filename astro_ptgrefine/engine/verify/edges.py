"""Edges: the pairs of frames, or of a frame and the reference, that hold a solution together.

This module lists the edges to verify, with their sources, and has cheap tests that rule out a
competing offset.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree

from ...core.arrays import Index, Mask, Rows
from ...core.matches import Matches
from ...core.pairs import Plane, as_plane, ball_members
from ...core.segments import chunks, place_in_run, ranges, total, where_highest
from ...core.sphere import Array
from ..problem import Problem
from ..search.footprints import Boxes
from ..search.voting import StarList
from ..state import State
from .comparison import MANY_STARS, is_fixed, outnumbers

FEWEST_STARS = 3  # that can make a competitor
# A list may repeat itself if, of this many of its brightest shared sources, `FEWEST_STARS` have a
# neighbour at one offset, in bins of this many pixels.
_SAMPLE, _REPEAT_PIXELS = 5, 1.5
_STEPS_AT_ONCE = 30_000  # so that they are sorted in the cache
_WEAK_RATIO = 3  # of unmatched sources to matched ones, or the other way for what stays put


@dataclass(frozen=True)
class Edges(Rows):
    first: Index  # a frame
    second: Index  # another frame, or one past the last frame for the reference
    strength: Index  # they share at least this many stars

    @property
    def key(self) -> Index:
        """Return one number for each pair."""
        return (self.first << 32) | self.second

    def groups(self, problem: Problem) -> tuple[Index, Index]:
        """Return the groups at both ends. The reference is one past the last."""
        group = np.append(problem.survey.options.group, problem.survey.n_groups)
        return group[self.first], group[self.second]


@dataclass(frozen=True)
class EdgeLists:
    """The sources at both ends of some edges, in the plane of each first frame as it lies now."""

    probes: StarList  # all those of the first frame, in no order
    targets: StarList  # all those of the second, or the reference stars round the first
    shared: Index  # (2, pairs): the rows of the probes and targets that are one star


def list_edges(problem: Problem, matches: Matches, merit: Array) -> Edges:
    """Return enough edges to connect all that the matches connect.

    The frames that see a star are not all joined to each other. Each is joined to the reference,
    and to the one among them of highest (frames,) ``merit``.
    """
    frame, n_frames = problem.source_frame[matches.source], len(problem.survey.frames)
    is_listed = (frame[matches.last] == n_frames)[matches.star]
    best_row = where_highest(matches.star, np.append(merit, -np.inf)[frame], matches.n_stars)
    best_frame, is_seen = frame[best_row][matches.star], frame < n_frames
    is_other, listed = is_seen & (frame != best_frame), frame[is_seen & is_listed]
    a = np.append(frame[is_other], listed)
    b = np.append(best_frame[is_other], np.full(listed.size, n_frames))
    pair_key = np.minimum(a, b) * (n_frames + 1) + np.maximum(a, b)
    key, strength = np.unique(pair_key, return_counts=True)
    first, second = np.divmod(key, n_frames + 1)
    return Edges(first, second, strength)


def strongest_tree(a: Index, b: Index, strength: Index) -> Index:
    """Return the rows of the edges (a, b) that form the spanning forest of greatest strength."""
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
    """Return the footprint of each frame, where it lies now."""
    frames, group = problem.survey.frames, problem.survey.options.group
    rotation = state.model.pointing.rotation[group]
    return Boxes.around(frames, np.arange(len(frames))).rotated(rotation)


def lists_of(problem: Problem, state: State, boxes: Boxes, edges: Edges) -> EdgeLists:
    """Return the sources at both ends of the edges. ``boxes`` are those of all frames."""
    survey, motions, own = problem.survey, problem.motions, boxes.take(edges.first)
    variance, n_frames = state.matching_variance(problem), len(survey.frames)
    first_row, counts = np.append(survey.first_detection, 0), np.append(survey.counts, 0)

    def as_list(edge: Index, source: Index, step: Array | float = 0.0) -> StarList:
        z = own.project(edge, state.vectors.take(source, 0) + step)
        return StarList(edge, source, z, variance[source])

    probes = as_list(*ranges(first_row[edges.first], counts[edges.first]))
    # Between frames of different dates, stars have moved.
    edge, source = ranges(first_row[edges.second], counts[edges.second])
    span = motions.years[edges.first[edge]] - motions.years[edges.second[edge]]
    if (moving := state.populations) is None:
        seen, spread = as_list(edge, source), motions.typical_variance
    else:
        seen = as_list(edge, source, moving.mean_step(state.vectors[source], span))
        spread = moving.overall_variance[:2].max()
    seen = replace(seen, variance=seen.variance + spread * span**2)
    tied = np.flatnonzero(edges.second == n_frames)
    ball, entry = ball_members(problem.reference_tree, own.centre[tied], own.chord[tied])
    step = motions.steps(entry, edges.first[tied[ball]])
    targets = StarList.stacked([seen, as_list(tied[ball], problem.n_detections + entry, step)])
    if len(seen) and entry.size:
        targets = targets.take(np.argsort(targets.trial, kind="stable"))

    # A star goes by its last source, which is its reference star if it has one.
    matches, n_sources = state.matches, len(state.vectors)
    identity = np.arange(n_sources)
    identity[matches.source] = matches.source[matches.last][matches.star]
    own_key, their_key = (s.trial * n_sources + identity[s.source] for s in (probes, targets))
    shared = np.intersect1d(own_key, their_key, assume_unique=True, return_indices=True)[1:]
    return EdgeLists(probes, targets, np.array(shared))


def is_shared(lists: EdgeLists) -> tuple[Mask, Mask]:
    """Return which probes, and which targets, belong to a star that both ends share."""
    masks = np.zeros(len(lists.probes), bool), np.zeros(len(lists.targets), bool)
    masks[0][lists.shared[0]] = masks[1][lists.shared[1]] = True
    return masks


@dataclass(frozen=True)
class EdgesToVerify:
    """Some edges, with all that is needed to verify them. Arrays are (edges,)."""

    edges: Edges
    boxes: Boxes  # of their first frames
    lists: EdgeLists
    n_shared: Index
    n_unshared: Index  # sources in the overlap that have no partner, on the side that has fewer
    by_header: Plane  # the shift that would put the probes where the input WCS have them
    radius: Array  # of the search, about there


def edges_to_verify(problem: Problem, state: State, boxes: Boxes, edges: Edges) -> EdgesToVerify:
    """Return the edges with their sources and search ranges. ``boxes`` are those of all frames."""
    survey, n_edges = problem.survey, len(edges)
    lists, own = lists_of(problem, state, boxes, edges), boxes.take(edges.first)
    probes, targets, shared = lists.probes, lists.targets, is_shared(lists)
    is_reference = edges.second == len(survey.frames)
    second = np.where(is_reference, edges.first, edges.second)

    rows = np.flatnonzero(~shared[0])
    frame = second[probes.trial[rows]]
    z = boxes.project(frame, state.vectors.take(probes.source[rows], 0))
    rows = rows[boxes.holds(frame, z)]
    n_probes = np.bincount(probes.trial[rows], minlength=n_edges)
    on_first = ~shared[1] & own.holds(targets.trial, targets.z)
    n_targets = np.bincount(targets.trial[on_first], minlength=n_edges)

    # What undoes the corrections of both ends, at the centre of the first.
    back = state.model.pointing.rotation[survey.options.group].transpose(0, 2, 1)
    undo = back[edges.first] - np.where(is_reference[:, None, None], np.eye(3), back[second])
    by_header = own.project(np.arange(n_edges), np.einsum("nij,nj->ni", undo, own.centre))
    radius = np.maximum(survey.search_radius[edges.first], survey.search_radius[second])
    n_shared = np.bincount(probes.trial[shared[0]], minlength=n_edges)
    n_unshared = np.minimum(n_probes, n_targets)
    return EdgesToVerify(
        edges, own, lists, n_shared, n_unshared, by_header, np.maximum(radius, np.abs(by_header))
    )


def stays_put(problem: Problem, checked: EdgesToVerify, among: Mask) -> Mask:
    """Return the (edges,) of ``among`` whose shared stars are on the same pixels of both frames."""
    probes, targets, (i, j) = checked.lists.probes, checked.lists.targets, checked.lists.shared
    pixel, fixed = as_plane(problem.survey.detections.pixel), np.zeros(len(checked.edges), bool)
    steps = pixel[probes.source[i]] - pixel.take(targets.source[j], mode="clip")
    ends = np.cumsum(checked.n_shared)
    for edge in np.flatnonzero(among & (checked.edges.second < len(problem.survey.frames))):
        fixed[edge] = is_fixed(steps[ends[edge] - checked.n_shared[edge] : ends[edge]])
    return fixed


def are_weak(problem: Problem, checked: EdgesToVerify) -> Mask:
    """Return the (edges,) that leave so much unmatched that a frame may be turned or mirrored.

    A list that is turned by half a circle matches its own original two stars at a time, and so
    beats chance by a few. Hot pixels match whatever the sky does.
    """
    shared, unshared = checked.n_shared, checked.n_unshared
    is_few = (shared < MANY_STARS) & (unshared > _WEAK_RATIO * shared)
    has_many_left = (unshared >= MANY_STARS) & (_WEAK_RATIO * unshared > shared)
    return is_few | stays_put(problem, checked, has_many_left)


def may_have_others(problem: Problem, checked: EdgesToVerify) -> Mask:
    """Return the (edges,) with enough unmatched sources to support a competing offset."""
    enough = checked.n_unshared >= FEWEST_STARS
    beats_all = outnumbers(checked.n_shared, checked.n_unshared)
    return enough & (~beats_all | stays_put(problem, checked, enough & beats_all))


def may_repeat(problem: Problem, checked: EdgesToVerify) -> Mask:
    """Return the (edges,) whose shared stars have companions at one offset, in either frame."""
    (i, j), lists = checked.lists.shared, checked.lists
    in_frames = j[lists.targets.source[j] < problem.n_detections]
    found = [_repeats(problem, lists.probes, i), _repeats(problem, lists.targets, in_frames)]
    return np.bincount(np.concatenate(found), minlength=len(checked.edges)) > 0


def _repeats(problem: Problem, stars: StarList, shared: Index) -> Index:
    """Return the edges whose brightest ``shared`` rows have neighbours at one pixel offset."""
    survey, pixel = problem.survey, as_plane(problem.survey.detections.pixel)
    shared = shared[np.lexsort((problem.brightness[0][stars.source[shared]], stars.trial[shared]))]
    sample = shared[place_in_run(stars.trial[shared]) < _SAMPLE]
    edge, source = stars.trial[sample], stars.source[sample]
    frame = survey.detections.frame[source]
    pixel, found = pixel / _REPEAT_PIXELS, [np.zeros(0, np.intp)]
    for edges in chunks(total(edge, survey.counts[frame]), _STEPS_AT_ONCE):
        rows = slice(*np.searchsorted(edge, [edges.start, edges.stop]))
        which, other = ranges(survey.first_detection[frame[rows]], survey.counts[frame[rows]])
        x, y = np.rint((pixel[other] - pixel[source[rows]][which]).view(float)).reshape(-1, 2).T
        # One exact number for the edge and the bin, in which each axis has 16 bits.
        offset = x * 2**16 + y
        key = np.sort(((edge[rows] - edges.start)[which] * 2.0**32 + offset)[offset != 0])
        again = key[FEWEST_STARS - 1 :]
        repeated = again[again == key[: again.size]]
        found.append(edges.start + np.rint(repeated / 2**32).astype(np.intp))
    return np.concatenate(found)
