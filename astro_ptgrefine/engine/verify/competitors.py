"""The search for a competing offset of an edge, with evidence comparable to the accepted one's.

Real skies give two kinds. Other sources may match at another offset: stars beside the pieces of a
comet, or behind branches. Or the same sources may match again, as in a grid or with ghosts.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...core.arrays import Index, Mask
from ...core.matches import MatchedPairs
from ...core.pairs import as_plane, squared
from ...core.segments import medians, places
from ...core.sphere import Array
from ..hot_pixels import ECHO_RATIO
from ..problem import Problem
from ..search.offsets import Filter, best_offsets
from ..search.schedule import WHERE_EXPECTED
from ..search.voting import Scope, StarList
from ..state import State
from .comparison import MANY_STARS, Decision, Offset, Side, compare_offsets
from .edges import FEWEST_STARS, EdgesToVerify, is_shared, may_have_others, may_repeat

# An offset within this many sigma of the accepted one is the same offset. So is one within a pixel:
# it may be a cluster that has moved against the field, and either is far better than the input WCS.
_SAME_SIGMAS, _SAME_PIXELS = 5, 1.0
_LOOSE_FIT_CHI2 = 4  # a competitor must also lie two sigma of its own scatter away
_DEPTH, _REPEAT_DEPTH = 60, 12  # stars of each list, for a competitor of each kind
_REPEAT_TWIST = 1e-5  # radians: a pattern repeats at the twist that it has


@dataclass(frozen=True)
class Competitor:
    """A competing offset of an edge, and how it compares with the accepted one."""

    decision: Decision
    distance: float  # between the two
    is_disjoint: bool  # they match different sources
    competing: MatchedPairs
    losers: Index  # the sources that only the accepted offset matches


class _Search(NamedTuple):
    """Where to look for one kind of competitor."""

    edges: Mask
    rows: tuple[Mask | bool, Mask | bool]  # which of the probes, and of the targets
    depths: tuple[float, float]  # how many of each: the brightest
    any_twist: bool
    same_pixels: float = _SAME_PIXELS


def find_competitors(
    problem: Problem, state: State, checked: EdgesToVerify, *, among: Mask | bool = True
) -> dict[int, Competitor]:
    """Return the competitors that are not clearly beaten, by row, for the edges ``among``."""
    probes, targets = is_shared(checked.lists)
    others = among & may_have_others(problem, checked)
    repeats = among & may_repeat(problem, checked)
    searches = [
        _Search(others, (~probes, ~targets), (_DEPTH, _DEPTH), any_twist=True),
        _Search(repeats, (probes, True), (_REPEAT_DEPTH, np.inf), any_twist=False),
        _Search(repeats, (True, targets), (np.inf, _REPEAT_DEPTH), any_twist=False),
    ]
    found = [
        pair
        for search in searches
        for pair in _competitors(problem, state, checked, search).items()
    ]
    found.sort(key=lambda pair: pair[1].decision)  # so that the worst for each edge is kept
    return {
        edge: competitor for edge, competitor in found if competitor.decision is not Decision.CLEAR
    }


def search_reference(
    problem: Problem, state: State, checked: EdgesToVerify, depth: int
) -> dict[int, Competitor]:
    """Return any offset that matches elsewhere, for reference edges that share almost nothing."""
    every = np.ones(len(checked.edges), bool)
    search = _Search(every, (True, True), (depth, depth), any_twist=True, same_pixels=0)
    return _competitors(problem, state, checked, search)


def _competitors(
    problem: Problem, state: State, checked: EdgesToVerify, search: _Search
) -> dict[int, Competitor]:
    """Return, by edge, the best offset other than the accepted one, where that beats chance."""
    edge = np.flatnonzero(search.edges)
    if not edge.size:
        return {}
    probes, targets = _star_lists(problem, state, checked, search)
    pixel_scale = problem.survey.frames.pixel_scale[checked.edges.first[edge]]
    least2 = (search.same_pixels * pixel_scale) ** 2
    is_elsewhere = _pair_filter(problem, checked, edge, probes, targets, least2)
    # The range is centred on the input WCS.
    by_header, scope = checked.by_header[edge], _scope(problem, checked, search, probes, targets)
    centred = replace(targets, z=targets.z - by_header[targets.trial])
    offsets = best_offsets(probes, centred, scope, is_elsewhere)

    # A loose fit can gather the pairs on all sides of the accepted offset, and so return it.
    trial, shift = probes.trial[offsets.probe], offsets.shift + by_header
    step = shift[trial] + offsets.turn[trial] * probes.z[offsets.probe]
    is_apart = medians(trial, squared(step), edge.size) > least2 + _LOOSE_FIT_CHI2 * offsets.scatter
    competitors = {}
    for k in np.flatnonzero(is_apart & (offsets.evidence > WHERE_EXPECTED)):
        competing = Offset(shift[k], offsets.turn[k], offsets.scatter[k])
        if competitor := _compare_one(problem, state, checked, edge[k], competing):
            competitors[int(edge[k])] = competitor
    return competitors


def _star_lists(
    problem: Problem, state: State, checked: EdgesToVerify, search: _Search
) -> tuple[StarList, StarList]:
    """Return the probes and targets of a search, with one trial for each of its edges."""
    n_trials, trial_of_edge = search.edges.sum(), np.cumsum(search.edges) - 1
    rank = np.append(problem.brightness[0], problem.reference_brightness[0])

    def ranked(side: StarList, rows: Mask | bool) -> StarList:
        side = side.take(rows & search.edges[side.trial] & _takes_part(state, checked, side))
        side = side.take(np.lexsort((rank[side.source], side.trial)))
        return replace(side, trial=trial_of_edge[side.trial])

    probes, targets = map(ranked, (checked.lists.probes, checked.lists.targets), search.rows)
    is_reference = checked.edges.second[search.edges] == len(problem.survey.frames)
    is_ranked = np.where(is_reference, problem.reference_brightness[1], problem.brightness[1])
    is_ranked |= not search.any_twist  # any few stars will show that a pattern repeats
    return (
        probes.brightest(np.full(n_trials, search.depths[0]), targets.sizes(n_trials), True),
        targets.brightest(np.full(n_trials, search.depths[1]), probes.sizes(n_trials), is_ranked),
    )


def _scope(
    problem: Problem, checked: EdgesToVerify, search: _Search, probes: StarList, targets: StarList
) -> Scope:
    edges, boxes = checked.edges.take(search.edges), checked.boxes.take(search.edges)
    area = problem.survey.frames.area
    n_trials, twist = len(edges), problem.twist_range[edges.groups(problem)[0]]
    # Reference stars are those in the circle round the frame.
    their_area = np.where(
        edges.second < area.size, area.take(edges.second, mode="clip"), np.pi * boxes.radius**2
    )
    sizes = np.maximum([probes.sizes(n_trials), targets.sizes(n_trials)], 1)
    return Scope(
        radius=checked.radius[search.edges],
        twist=twist if search.any_twist else np.full(n_trials, _REPEAT_TWIST),
        lever=boxes.radius,
        shift_variance=np.full(n_trials, np.nan),
        density=(sizes / [boxes.area, their_area]).T,
    )


def _pair_filter(
    problem: Problem,
    checked: EdgesToVerify,
    edge: Index,
    probes: StarList,
    targets: StarList,
    least2: Array,
) -> Filter:
    """Return a filter that drops the pairs at the accepted offset, and their ghosts.

    Those could hide a true competitor. ``edge`` and ``least2``, a squared distance from the
    accepted offset, are (trials,).
    """
    flux = np.append(problem.survey.detections.flux, problem.survey.reference.flux)
    of_probes_partner = _partner_flux(checked, flux, 0, edge[probes.trial], probes.source)
    of_targets_partner = _partner_flux(checked, flux, 1, edge[targets.trial], targets.source)

    def is_elsewhere(i: Index, j: Index) -> Mask:
        is_ghost = of_probes_partner[i] > ECHO_RATIO * np.abs(flux[targets.source[j]])
        is_ghost |= of_targets_partner[j] > ECHO_RATIO * np.abs(flux[probes.source[i]])
        within_errors = _SAME_SIGMAS**2 * (probes.variance[i] + targets.variance[j])
        apart2 = squared(targets.z[j] - probes.z[i])
        return (apart2 > np.maximum(within_errors, least2[probes.trial[i]])) & ~is_ghost

    return is_elsewhere


def _partner_flux(
    checked: EdgesToVerify, flux: Array, side: int, edge: Index, source: Index
) -> Array:
    """Return the flux of each source's partner, or NaN. ``side`` is 0 for probes, 1 for targets."""
    lists, shared = (checked.lists.probes, checked.lists.targets), checked.lists.shared
    own = lists[side].take(shared[side])
    place = places(own.trial * flux.size + own.source, edge * flux.size + source)
    return np.append(flux[lists[1 - side].source[shared[1 - side]]], np.nan)[place]


def _takes_part(state: State, checked: EdgesToVerify, side: StarList) -> Mask:
    """Return the rows of ``side`` to use: confirmed hot pixels count only on edges of few stars.

    If the accepted offset has only a few stars, the supposed hot pixels may be the true stars.
    """
    row = np.minimum(side.source, state.is_hot_pixel.size)
    is_hot_pixel = np.append(state.is_hot_pixel, False)[row]
    return ~is_hot_pixel | (checked.n_shared < MANY_STARS)[side.trial]


def _compare_one(
    problem: Problem, state: State, checked: EdgesToVerify, edge: int, competing: Offset
) -> Competitor | None:
    """Return the comparison on the whole lists of one edge; None if too few pairs compete."""
    seen, reference, sides, sources = problem.survey.detections, problem.survey.reference, [], []
    for whole in (checked.lists.probes, checked.lists.targets):
        side = whole.take(np.arange(*np.searchsorted(whole.trial, [edge, edge + 1])))
        side = side.take(_takes_part(state, checked, side))
        if side.source[0] < len(seen):
            flux, pixel = seen.flux[side.source], as_plane(seen.pixel[side.source])
        else:
            flux, pixel = reference.flux[side.source - len(seen)], np.full(len(side), np.nan + 0j)
        sides.append(Side(side.z, side.variance, flux, pixel))
        sources.append(side.source)
    comparison = compare_offsets(sides[0], sides[1], competing, checked.by_header[edge])
    (i, j), accepted = comparison.competing_pairs, comparison.accepted_pairs
    if i.size < FEWEST_STARS - 1:
        return None
    of_scale = abs(competing.turn.real * checked.boxes.radius[edge]) ** 2
    scatter = np.full(i.size, competing.scatter + of_scale)
    pairs = MatchedPairs(sources[0][i], sources[1][j], scatter)
    in_accepted = np.append(sources[0][accepted[0]], sources[1][accepted[1]])
    distance = np.median(np.abs(sides[1].z[j] - sides[0].z[i]))
    losers = np.setdiff1d(in_accepted, np.append(pairs.first, pairs.second))
    return Competitor(comparison.decision, float(distance), comparison.is_disjoint, pairs, losers)
