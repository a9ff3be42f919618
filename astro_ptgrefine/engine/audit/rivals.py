"""Is there another answer for a bond, with comparable evidence?

Real skies give two kinds. Other sources may match at another offset: stars beside the pieces of a
comet, or behind branches. Or the same sources may match again, as in a grid or with ghosts.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...core.arrays import Index, Mask
from ...core.matches import Links
from ...core.pairs import as_plane, squared
from ...core.segments import medians, places
from ...core.sphere import Array
from ..fixed_pattern import ECHO_RATIO
from ..problem import Problem
from ..search.lists import Scope, StarList
from ..search.locks import Filter, find_locks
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
    """A bond's lock, weighed against a rival."""

    ruling: Ruling
    distance: float  # between the two
    is_disjoint: bool  # they match different sources
    rival: Links
    losers: Index  # the sources that only the lock matches


class _Hunt(NamedTuple):
    """Where to look for one kind of rival."""

    bonds: Mask
    rows: tuple[Mask | bool, Mask | bool]  # which of the probes, and of the targets
    depths: tuple[float, float]  # how many of each: the brightest
    any_twist: bool
    same_pixels: float = _SAME_PIXELS


def hear(
    problem: Problem, state: State, docket: Docket, *, among: Mask | bool = True
) -> dict[int, Hearing]:
    """The bonds ``among`` some, by row, that have a rival which the lock does not clearly beat."""
    probes, targets = is_shared(docket.lists)
    others, repeats = among & may_have_others(problem, docket), among & may_repeat(problem, docket)
    hunts = [
        _Hunt(others, (~probes, ~targets), (_DEPTH, _DEPTH), any_twist=True),
        _Hunt(repeats, (probes, True), (_REPEAT_DEPTH, np.inf), any_twist=False),
        _Hunt(repeats, (True, targets), (np.inf, _REPEAT_DEPTH), any_twist=False),
    ]
    found = [pair for hunt in hunts for pair in _hearings(problem, state, docket, hunt).items()]
    found.sort(key=lambda pair: pair[1].ruling)  # so that the worst for each bond is kept
    return {bond: hearing for bond, hearing in found if hearing.ruling is not Ruling.CLEAR}


def search_reference(
    problem: Problem, state: State, docket: Docket, depth: int
) -> dict[int, Hearing]:
    """For bonds to the reference that share next to nothing: any lock that there is elsewhere."""
    every = np.ones(len(docket.bonds), bool)
    hunt = _Hunt(every, (True, True), (depth, depth), any_twist=True, same_pixels=0)
    return _hearings(problem, state, docket, hunt)


def _hearings(problem: Problem, state: State, docket: Docket, hunt: _Hunt) -> dict[int, Hearing]:
    """For the bonds where the best answer other than the lock beats chance."""
    bond = np.flatnonzero(hunt.bonds)
    if not bond.size:
        return {}
    probes, targets = _star_lists(problem, state, docket, hunt)
    least2 = (hunt.same_pixels * problem.survey.frames.pixel_scale[docket.bonds.first[bond]]) ** 2
    is_elsewhere = _pair_filter(problem, docket, bond, probes, targets, least2)
    # The range is centred on the input WCS.
    by_header, scope = docket.by_header[bond], _scope(problem, docket, hunt, probes, targets)
    centred = replace(targets, z=targets.z - by_header[targets.trial])
    locks = find_locks(probes, centred, scope, is_elsewhere)

    # A loose fit can gather the pairs on all sides of the lock, and be the lock again.
    trial, shift = probes.trial[locks.probe], locks.shift + by_header
    step = shift[trial] + locks.turn[trial] * probes.z[locks.probe]
    is_apart = medians(trial, squared(step), bond.size) > least2 + _LOOSE_FIT_CHI2 * locks.scatter
    hearings = {}
    for k in np.flatnonzero(is_apart & (locks.evidence > WHERE_EXPECTED)):
        rival = Answer(shift[k], locks.turn[k], locks.scatter[k])
        if hearing := _hear_one(problem, state, docket, bond[k], rival):
            hearings[int(bond[k])] = hearing
    return hearings


def _star_lists(
    problem: Problem, state: State, docket: Docket, hunt: _Hunt
) -> tuple[StarList, StarList]:
    """The probes and targets of a hunt, with one trial for each of its bonds."""
    n_trials, trial_of_bond = hunt.bonds.sum(), np.cumsum(hunt.bonds) - 1
    rank = np.append(problem.brightness[0], problem.reference_brightness[0])

    def ranked(side: StarList, rows: Mask | bool) -> StarList:
        side = side.take(rows & hunt.bonds[side.trial] & _takes_part(state, docket, side))
        side = side.take(np.lexsort((rank[side.source], side.trial)))
        return replace(side, trial=trial_of_bond[side.trial])

    probes, targets = map(ranked, (docket.lists.probes, docket.lists.targets), hunt.rows)
    is_reference = docket.bonds.second[hunt.bonds] == len(problem.survey.frames)
    is_ranked = np.where(is_reference, problem.reference_brightness[1], problem.brightness[1])
    return (
        probes.brightest(np.full(n_trials, hunt.depths[0]), targets.sizes(n_trials), True),
        targets.brightest(np.full(n_trials, hunt.depths[1]), probes.sizes(n_trials), is_ranked),
    )


def _scope(
    problem: Problem, docket: Docket, hunt: _Hunt, probes: StarList, targets: StarList
) -> Scope:
    bonds, boxes, area = (
        docket.bonds.take(hunt.bonds),
        docket.boxes.take(hunt.bonds),
        problem.survey.frames.area,
    )
    n_trials, twist = len(bonds), problem.twist_range[bonds.groups(problem)[0]]
    # Reference stars are those in the circle round the frame.
    their_area = np.where(
        bonds.second < area.size, area.take(bonds.second, mode="clip"), np.pi * boxes.radius**2
    )
    sizes = np.maximum([probes.sizes(n_trials), targets.sizes(n_trials)], 1)
    return Scope(
        radius=docket.radius[hunt.bonds],
        twist=twist if hunt.any_twist else np.full(n_trials, _REPEAT_TWIST),
        lever=boxes.radius,
        shift_variance=np.full(n_trials, np.nan),
        density=(sizes / [boxes.area, their_area]).T,
    )


def _pair_filter(
    problem: Problem,
    docket: Docket,
    bond: Index,
    probes: StarList,
    targets: StarList,
    least2: Array,
) -> Filter:
    """Lets pass the pairs that are neither the lock nor its ghosts, which could hide a true rival.

    ``bond`` and ``least2``, a squared distance from the lock, are (trials,).
    """
    flux = np.append(problem.survey.detections.flux, problem.survey.reference.flux)
    of_probes_partner = _partner_flux(docket, flux, 0, bond[probes.trial], probes.source)
    of_targets_partner = _partner_flux(docket, flux, 1, bond[targets.trial], targets.source)

    def is_elsewhere(i: Index, j: Index) -> Mask:
        is_ghost = of_probes_partner[i] > ECHO_RATIO * np.abs(flux[targets.source[j]])
        is_ghost |= of_targets_partner[j] > ECHO_RATIO * np.abs(flux[probes.source[i]])
        within_errors = _SAME_SIGMAS**2 * (probes.variance[i] + targets.variance[j])
        apart2 = squared(targets.z[j] - probes.z[i])
        return (apart2 > np.maximum(within_errors, least2[probes.trial[i]])) & ~is_ghost

    return is_elsewhere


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


def _hear_one(
    problem: Problem, state: State, docket: Docket, bond: int, rival: Answer
) -> Hearing | None:
    """The contest on the whole lists of one bond. None if the rival then falls apart."""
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
        return None
    scatter = np.full(i.size, rival.scatter + abs(rival.turn.real * docket.boxes.radius[bond]) ** 2)
    links = Links(sources[0][i], sources[1][j], scatter)
    locked = np.append(sources[0][lock[0]], sources[1][lock[1]])
    distance = np.median(np.abs(sides[1].z[j] - sides[0].z[i]))
    losers = np.setdiff1d(locked, np.append(links.first, links.second))
    return Hearing(contest.ruling, float(distance), contest.is_disjoint, links, losers)
