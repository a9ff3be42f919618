"""Is there another answer for a bond, with comparable evidence?

Real skies give two kinds. Other sources may match at another offset: stars beside the pieces of a
comet, or behind branches. Or the same sources may match again, as in a grid or with ghosts.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...core.arrays import Index, Mask
from ...core.matches import Links
from ...core.pairs import as_plane, squared
from ...core.segments import medians, places
from ...core.sphere import Array
from ..fixed_pattern import ECHO_RATIO
from ..problem import Problem
from ..search.lists import Scope, StarList
from ..search.locks import find_locks
from ..search.schedule import WHERE_EXPECTED
from ..state import State
from .bonds import is_shared
from .contest import MANY_STARS, Answer, Ruling, Side, hold_contest
from .docket import FEWEST_STARS, Docket, may_have_others, may_repeat

# An offset within this many sigma of the lock is the lock itself. So is one within a pixel: it may
# be a cluster that has moved against the field, and either is far better than the input WCS.
_SAME_SIGMAS, _SAME_PIXELS = 5, 1.0
_LOOSE_FIT_CHI2 = 4  # a rival must also lie two sigma of its own scatter away
_DEPTH, _REPEAT_DEPTH = 60, 12  # stars of each list, for a rival of each kind
_REPEAT_TWIST = 1e-5  # radians: a pattern repeats at the twist that it has


@dataclass(frozen=True)
class Hearing:
    """What became of one bond."""

    ruling: Ruling = Ruling.CLEAR
    distance: float = np.nan  # from the lock to its rival
    is_disjoint: bool = False
    rival: Links | None = None
    losers: Index | None = None  # the sources that only the lock matches


def hear(
    problem: Problem, state: State, docket: Docket, *, among: Mask | None = None
) -> dict[int, Hearing]:
    """The bonds, by row, that have a rival which the lock does not clearly beat.

    Only the bonds that could have such a rival are searched, and only those ``among`` some.
    """
    bonds, lists = docket.bonds, docket.lists
    among = np.ones(len(bonds), bool) if among is None else among
    has_others, repeats = (
        among & may_have_others(problem, docket),
        among & may_repeat(problem, docket),
    )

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

    flux = np.append(survey.detections.flux, survey.reference.flux)
    of_partner = [
        _partner_flux(docket, flux, k, bond[s.trial], s.source)
        for k, s in enumerate((probes, targets))
    ]

    def is_elsewhere(i: Index, j: Index) -> Mask:
        """Whether pairs are neither the lock nor its ghosts, which could hide a true rival."""
        is_ghost = of_partner[0][i] > ECHO_RATIO * np.abs(flux[targets.source[j]])
        is_ghost |= of_partner[1][j] > ECHO_RATIO * np.abs(flux[probes.source[i]])
        within_errors = _SAME_SIGMAS**2 * (probes.variance[i] + targets.variance[j])
        apart2 = squared(targets.z[j] - probes.z[i])
        return (apart2 > np.maximum(within_errors, least2[probes.trial[i]])) & ~is_ghost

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


def _partner_flux(docket: Docket, flux: Array, side: int, bond: Index, source: Index) -> Array:
    """For sources among the probes (side 0) or targets (1), the flux of their partners, or NaN."""
    lists, shared = (docket.lists.probes, docket.lists.targets), docket.lists.shared
    own = lists[side].take(shared[side])
    place = places(own.trial * flux.size + own.source, bond * flux.size + source)
    return np.append(flux[lists[1 - side].source[shared[1 - side]]], np.nan)[place]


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
    if i.size < FEWEST_STARS - 1:
        return Hearing()
    scatter = np.full(i.size, rival.scatter + abs(rival.turn.real * docket.boxes.radius[bond]) ** 2)
    links = Links(sources[0][i], sources[1][j], scatter)
    locked = np.append(sources[0][lock[0]], sources[1][lock[1]])
    distance = np.median(np.abs(sides[1].z[j] - sides[0].z[i]))
    losers = np.setdiff1d(locked, np.append(links.first, links.second))
    return Hearing(contest.ruling, float(distance), contest.is_disjoint, links, losers)
