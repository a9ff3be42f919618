"""Is there another answer for a bond, with comparable evidence?

Real skies give two kinds. Other sources may match at another offset: stars beside the pieces of a
comet, or behind branches. Or the same sources may match again, as in a grid or with ghosts.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...core.arrays import Index, Mask
from ...core.matches import Links
from ...core.pairs import Plane, as_plane, squared
from ...core.segments import medians, place_in_run, ranges
from ...core.sphere import Array
from ..problem import Problem
from ..search.boxes import Boxes
from ..search.lists import Scope, StarList
from ..search.locks import find_locks
from ..search.schedule import WHERE_EXPECTED
from ..state import State
from .bonds import BondLists, Bonds, is_shared, lists_of
from .contest import MANY_STARS, Answer, Ruling, Side, hold_contest, is_fixed, outnumbers

_FEWEST_STARS = 3  # that can make a rival
# An offset within this many sigma of the lock is the lock itself. So is one within a pixel: it may
# be a cluster that has moved against the field, and either is far better than the input WCS.
_SAME_SIGMAS, _SAME_PIXELS = 5, 1.0
_LOOSE_FIT_CHI2 = 4  # a rival must also lie two sigma of its own scatter away
_DEPTH, _REPEAT_DEPTH = 60, 12  # stars of each list, for a rival of each kind
_REPEAT_TWIST = 1e-5  # radians: a pattern repeats at the twist that it has
# A frame may repeat itself if this many of its brightest matched sources are sampled, and
# `_FEWEST_STARS` of them have a neighbour at one offset, in bins of this many pixels.
_SAMPLE, _REPEAT_PIXELS = 5, 1.5


@dataclass(frozen=True)
class Hearing:
    """What became of one bond."""

    ruling: Ruling = Ruling.CLEAR
    distance: float = np.nan  # from the lock to its rival
    is_disjoint: bool = False
    rival: Links | None = None
    losers: Index | None = None  # the sources that only the lock matches


@dataclass(frozen=True)
class Docket:
    """Some bonds, with all that is needed to hear them. Arrays are (bonds,)."""

    bonds: Bonds
    boxes: Boxes  # of their first frames
    lists: BondLists
    n_shared: Index
    n_unshared: Index  # sources in the overlap that have no partner, on the side that has fewer
    by_header: Plane  # the shift that would put the probes where the input WCS have them
    radius: Array  # of the search, about there


def make_docket(problem: Problem, state: State, boxes: Boxes, bonds: Bonds) -> Docket:
    """``boxes`` are those of all frames."""
    survey, n_bonds = problem.survey, len(bonds)
    lists, own = lists_of(problem, state, boxes, bonds), boxes.take(bonds.first)
    probes, targets, shared = lists.probes, lists.targets, is_shared(lists)
    is_reference = bonds.second == len(survey.frames)
    second = np.where(is_reference, bonds.first, bonds.second)

    rows = np.flatnonzero(~shared[0])
    frame = second[probes.trial[rows]]
    rows = rows[
        boxes.holds(frame, boxes.project(frame, state.vectors.take(probes.source[rows], 0)))
    ]
    n_probes = np.bincount(probes.trial[rows], minlength=n_bonds)
    on_first = ~shared[1] & own.holds(targets.trial, targets.z)
    n_targets = np.bincount(targets.trial[on_first], minlength=n_bonds)

    # What undoes the corrections of both ends, at the centre of the first.
    back = state.model.rotation[survey.options.group].transpose(0, 2, 1)
    undo = back[bonds.first] - np.where(is_reference[:, None, None], np.eye(3), back[second])
    by_header = own.project(np.arange(n_bonds), np.einsum("nij,nj->ni", undo, own.centre))
    radius = np.maximum(survey.search_radius[bonds.first], survey.search_radius[second])
    n_shared = np.bincount(probes.trial[shared[0]], minlength=n_bonds)
    n_unshared = np.minimum(n_probes, n_targets)
    return Docket(
        bonds, own, lists, n_shared, n_unshared, by_header, np.maximum(radius, np.abs(by_header))
    )


def stays_put(problem: Problem, docket: Docket, among: Mask) -> Mask:
    """(bonds,): those of ``among`` whose shared stars are on the same pixels of two frames."""
    probes, targets, (i, j) = docket.lists.probes, docket.lists.targets, docket.lists.shared
    pixel, fixed = _pixels(problem), np.zeros(len(docket.bonds), bool)
    steps = pixel[probes.source[i]] - pixel[targets.source[j]]
    ends = np.cumsum(docket.n_shared)
    for bond in np.flatnonzero(among & (docket.bonds.second < len(problem.survey.frames))):
        fixed[bond] = is_fixed(steps[ends[bond] - docket.n_shared[bond] : ends[bond]])
    return fixed


def repeating_frames(problem: Problem, state: State) -> Mask:
    """(frames + 1,): those whose matched sources have companions at one offset, or may have."""
    survey, n_frames = problem.survey, len(problem.survey.frames)
    frame, pixel = survey.detections.frame, as_plane(survey.detections.pixel)
    is_matched = np.bincount(state.matches.source, minlength=frame.size)[: frame.size] > 0
    by_rank = np.empty(frame.size, np.intp)
    by_rank[survey.first_detection[frame] + problem.brightness[0]] = np.arange(frame.size)
    sample = by_rank[is_matched[by_rank]]
    sample = sample[place_in_run(frame[sample]) < _SAMPLE]
    which, other = ranges(survey.first_detection[frame[sample]], survey.counts[frame[sample]])
    step = (pixel[other] - pixel[sample][which]) / _REPEAT_PIXELS
    x, y = (np.rint(part).astype(np.int64) for part in (step.real, step.imag))
    # One number for the frame and the bin, in which each axis has 16 bits.
    key = np.sort(((frame[other] << 32) | ((x & 0xFFFF) << 16) | (y & 0xFFFF))[(x | y) != 0])
    again = key[_FEWEST_STARS - 1 :]
    return np.bincount(again[again == key[: again.size]] >> 32, minlength=n_frames + 1) > 0


def hear(
    problem: Problem, state: State, docket: Docket, repeating: Mask, *, among: Mask | None = None
) -> dict[int, Hearing]:
    """The bonds, by row, that have a rival which the lock does not clearly beat.

    Only the bonds that could have such a rival are searched, and only those ``among`` some.
    ``repeating`` is from `repeating_frames`.
    """
    bonds, lists = docket.bonds, docket.lists
    among = np.ones(len(bonds), bool) if among is None else among
    has_others = among & (docket.n_unshared >= _FEWEST_STARS)
    beats_all = outnumbers(docket.n_shared, docket.n_unshared)
    has_others &= ~beats_all | stays_put(problem, docket, has_others & beats_all)
    repeats = among & (repeating[bonds.first] | repeating[bonds.second])

    shared, found = is_shared(lists), []
    twist = problem.twist_range[problem.survey.options.group[bonds.first]]
    if has_others.any():
        found += _search(
            problem, state, docket, has_others, (~shared[0], ~shared[1]), (_DEPTH,) * 2, twist
        )
    if repeats.any():
        every, no_twist = (
            [np.ones(m.size, bool) for m in shared],
            np.full(len(bonds), _REPEAT_TWIST),
        )
        depth = _REPEAT_DEPTH, np.inf
        found += _search(problem, state, docket, repeats, (shared[0], every[1]), depth, no_twist)
        found += _search(
            problem, state, docket, repeats, (every[0], shared[1]), depth[::-1], no_twist
        )
    hearings: dict[int, Hearing] = {}
    for bond, rival in found:
        hearing = _hear_one(problem, state, docket, bond, rival)
        if hearing.ruling > hearings.get(bond, Hearing()).ruling:
            hearings[bond] = hearing
    return hearings


def search_reference(
    problem: Problem, state: State, docket: Docket, depth: int
) -> dict[int, Hearing]:
    """For bonds to the reference that share next to nothing: any lock that there is elsewhere."""
    every = tuple(np.ones(len(side), bool) for side in (docket.lists.probes, docket.lists.targets))
    twist = problem.twist_range[problem.survey.options.group[docket.bonds.first]]
    chosen, depths = np.ones(len(docket.bonds), bool), (depth, depth)
    found = _search(problem, state, docket, chosen, every, depths, twist, same_pixels=0)
    return {bond: _hear_one(problem, state, docket, bond, rival) for bond, rival in found}


def _search(
    problem: Problem,
    state: State,
    docket: Docket,
    chosen: Mask,
    rows: tuple[Mask, ...],
    depths: tuple[float, ...],
    twist: Array,
    same_pixels: float = _SAME_PIXELS,
) -> list[tuple[int, Answer]]:
    """The best answer other than the lock, for those ``chosen`` bonds where it beats chance.

    ``rows`` marks the probes and the targets to use, and ``depths`` tells how many of each.
    """
    bond, survey = np.flatnonzero(chosen), problem.survey
    trial_of_bond, boxes = np.cumsum(chosen) - 1, docket.boxes.take(bond)
    rank = np.append(problem.brightness[0], problem.reference_brightness[0])
    is_reference = docket.bonds.second[bond] == len(survey.frames)
    is_ranked = np.where(is_reference, problem.reference_brightness[1], problem.brightness[1])
    sides = []
    for side, use in zip((docket.lists.probes, docket.lists.targets), rows, strict=True):
        side = side.take(use & chosen[side.trial] & _takes_part(state, docket, side))
        side = side.take(np.lexsort((rank[side.source], side.trial)))
        sides.append(replace(side, trial=trial_of_bond[side.trial]))
    sizes = [side.sizes(bond.size) for side in sides]
    probes = sides[0].brightest(np.full(bond.size, depths[0]), sizes[1], True)
    targets = sides[1].brightest(np.full(bond.size, depths[1]), sizes[0], is_ranked)

    least2 = (same_pixels * survey.frames.pixel_scale[docket.bonds.first[bond]]) ** 2

    def is_elsewhere(i: Index, j: Index) -> Mask:
        within_errors = _SAME_SIGMAS**2 * (probes.variance[i] + targets.variance[j])
        return squared(targets.z[j] - probes.z[i]) > np.maximum(
            within_errors, least2[probes.trial[i]]
        )

    second = np.minimum(docket.bonds.second[bond], len(survey.frames) - 1)
    areas = boxes.area, np.where(is_reference, np.pi * boxes.radius**2, survey.frames.area[second])
    density = np.maximum([probes.sizes(bond.size), targets.sizes(bond.size)], 1) / np.array(areas)
    no_prior, by_header = np.full(bond.size, np.nan), docket.by_header[bond]
    scope = Scope(docket.radius[bond], twist[bond], boxes.radius, no_prior, density.T)
    locks = find_locks(
        probes, replace(targets, z=targets.z - by_header[targets.trial]), scope, is_elsewhere
    )
    # A loose fit can gather the pairs on all sides of the lock, and be the lock again.
    trial, shift = probes.trial[locks.probe], locks.shift + by_header
    moved2 = medians(
        trial, squared(shift[trial] + locks.turn[trial] * probes.z[locks.probe]), bond.size
    )
    is_rival = (locks.evidence > WHERE_EXPECTED) & (
        moved2 > least2 + _LOOSE_FIT_CHI2 * locks.scatter
    )
    return [
        (int(bond[k]), Answer(shift[k], locks.turn[k], locks.scatter[k]))
        for k in np.flatnonzero(is_rival)
    ]


def _takes_part(state: State, docket: Docket, side: StarList) -> Mask:
    """Sources that a lock has exposed as fixed may be the stars after all, if it has only a few."""
    is_exposed = np.append(state.exposed, False)[np.minimum(side.source, state.exposed.size)]
    return ~is_exposed | (docket.n_shared < MANY_STARS)[side.trial]


def _hear_one(problem: Problem, state: State, docket: Docket, bond: int, rival: Answer) -> Hearing:
    seen, reference, sides, sources = problem.survey.detections, problem.survey.reference, [], []
    for whole in (docket.lists.probes, docket.lists.targets):
        side = whole.take(np.arange(*np.searchsorted(whole.trial, [bond, bond + 1])))
        side = side.take(_takes_part(state, docket, side))
        if side.source[0] < len(seen):
            flux, pixel = seen.flux[side.source], as_plane(seen.pixel[side.source])
        else:
            flux, pixel = reference.flux[side.source - len(seen)], np.full(len(side), np.nan + 0j)
        sides.append(Side(side.z, side.variance, flux, pixel))
        sources.append(side.source)
    contest = hold_contest(sides[0], sides[1], rival, docket.by_header[bond])
    (i, j), lock = contest.rival_pairs, contest.lock_pairs
    if i.size < _FEWEST_STARS - 1:
        return Hearing()
    scatter = np.full(i.size, rival.scatter + abs(rival.turn.real * docket.boxes.radius[bond]) ** 2)
    links = Links(sources[0][i], sources[1][j], scatter)
    locked = np.append(sources[0][lock[0]], sources[1][lock[1]])
    distance = np.median(np.abs(sides[1].z[j] - sides[0].z[i]))
    losers = np.setdiff1d(locked, np.append(links.first, links.second))
    return Hearing(contest.ruling, float(distance), contest.is_disjoint, links, losers)


def _pixels(problem: Problem) -> Plane:
    """(sources,): NaN for the reference."""
    unknown = np.full(len(problem.survey.reference), np.nan + 0j)
    return np.append(as_plane(problem.survey.detections.pixel), unknown)
