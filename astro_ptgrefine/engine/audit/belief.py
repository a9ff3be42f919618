"""Which groups are held in their set by bonds that can be believed.

Every cut through a set crosses its strongest spanning tree, so only that tree is heard at first.
Where a bond fails, others across the same gap are heard: other frames may decide.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ...core.arrays import Index, Mask
from ...core.segments import linked_sets, scrambled, where_highest
from ...core.survey import TWIST
from ..problem import Problem
from ..search.boxes import Boxes
from ..state import TIED, State
from .bonds import Bonds, frame_boxes, list_bonds, strongest_tree
from .contest import MANY_STARS, Ruling
from .docket import Docket, are_thin, make_docket, stays_put
from .reference import missing_the_reference
from .rivals import Hearing, hear, search_reference

_MOST_HEARINGS = 4  # across one gap
_DECIDING_STARS = 3  # a bond of fewer could not show a rival, so it cannot overrule one
_REFERENCE_DEPTH = 500  # the sources of a false lock may be the brightest few hundred
_REFERENCE_LEAD = 3  # times the stars that match where the frame lies now, which may be chance
_PRIOR_SIGMAS = 5  # beyond which a prior rules an answer out
# A learned prior may decide if it rests on this many groups, and this share, that are not in doubt.
_LEAST_WITNESSES, _WITNESS_SHARE = 5, 0.75


class Objection(NamedTuple):
    """A bond that is not believed."""

    first: int  # its groups; the reference is one past the last
    second: int
    hearing: Hearing


@dataclass(frozen=True)
class Audit:
    part: Index  # (groups + 1,): labels for what the believed bonds join, with the reference last
    doubted: Mask  # (groups,): locked, but not joined to the part of its set that stands
    misses_reference: Mask  # (groups,)
    objections: list[Objection]  # those across the gaps between parts
    # (groups,): a label for each part that only thin bonds hold to the rest of its set; else -1.
    thin_part: Index

    @classmethod
    def of_nothing(cls, n_groups: int) -> Self:
        nothing = np.zeros(n_groups, bool)
        return cls(np.arange(n_groups + 1), nothing, nothing, [], np.full(n_groups, -1))


def audit(problem: Problem, state: State) -> Audit:
    """Join the groups by the bonds that are believed, and doubt those that are left over."""
    if state.solution is None:
        return Audit.of_nothing(problem.survey.n_groups)
    boxes = frame_boxes(problem, state)
    misses = missing_the_reference(problem, state, boxes)
    objections = _elsewhere_on_reference(problem, state, boxes, misses)
    overruled, heard = [objection.first for objection in objections], list[Bonds]()

    is_unproved = _may_be_turned(problem, state)
    part = firm = np.arange(problem.survey.n_groups + 1)
    for _ in range(_MOST_HEARINGS):
        disputed = [group for objection in objections for group in objection[:2]]
        bonds = _next_bonds(problem, state, part, heard, disputed, overruled)
        if not len(bonds):
            break
        a, b = bonds.groups(problem)
        docket = make_docket(problem, state, boxes, bonds)
        hearings = hear(problem, state, docket)
        disputed += [*a[list(hearings)], *b[list(hearings)]]
        hearings = _decided_by_priors(problem, state, docket, hearings, disputed)
        objections += [Objection(a[k], b[k], hearing) for k, hearing in hearings.items()]

        believed = _is_telling(problem, docket, misses, overrules=bool(heard))
        believed[list(hearings)] = False
        believed &= ~(is_unproved[a] | is_unproved[b])
        part = linked_sets(part[a[believed]], part[b[believed]], part.size)[part]
        believed &= ~are_thin(problem, docket)
        firm = linked_sets(firm[a[believed]], firm[b[believed]], firm.size)[firm]
        heard.append(bonds)
        if not _doubted(problem, state, part).any():
            break

    doubted = _doubted(problem, state, part)
    objections += _elsewhere_on_reference(problem, state, boxes, doubted & ~misses)
    objections = [o for o in objections if part[o.first] != part[o.second]]
    thin_part = np.where(firm != firm[_leaders(problem, state, firm)], firm, -1)[:-1]
    return Audit(part, doubted, misses, objections, thin_part)


def _next_bonds(
    problem: Problem,
    state: State,
    part: Index,
    heard: list[Bonds],
    disputed: list[int],
    overruled: list[int],
) -> Bonds:
    """The strongest tree over the parts, of bonds that have not been heard.

    ``disputed`` has both groups of each objection so far. The reference has already placed the
    ``overruled`` groups elsewhere, so their bonds are cut.
    """
    group = problem.survey.options.group
    # Frames that have been party to fewest objections make the best witnesses.
    n_objections = np.bincount(np.array(disputed, np.intp), minlength=part.size)
    bonds = list_bonds(problem, state.matches, scrambled(group.size) - n_objections[group])
    a, b = bonds.groups(problem)
    is_open = ~np.isin(a, overruled) & ~np.isin(b, overruled)
    strength = bonds.strength
    if heard:
        is_open &= ~np.isin(bonds.key, Bonds.stacked(heard).key)
        # After an objection the reference is asked first, as other frames may share the fault.
        is_witness = (b == part.size - 1) & (strength >= _DECIDING_STARS)
        strength = strength + is_witness * len(state.matches)
    rows = np.flatnonzero(is_open)
    return bonds.take(rows[strongest_tree(part[a[rows]], part[b[rows]], strength[rows])])


def _is_telling(problem: Problem, docket: Docket, misses: Mask, *, overrules: bool) -> Mask:
    """(bonds,): those that can be believed if they have no rival.

    ``misses`` marks the groups that miss the reference. Their reference stars may be saturated, so
    many stars that move with the sky are better evidence than that; but a few are not.
    """
    (a, b), misses = docket.bonds.groups(problem), np.append(misses, False)
    touches = misses[a] | misses[b]
    is_sky = (docket.n_shared >= MANY_STARS) & ~stays_put(problem, docket, touches)
    return (is_sky | ~touches) & (docket.n_shared >= _DECIDING_STARS * overrules)


def _may_be_turned(problem: Problem, state: State) -> Mask:
    """(groups + 1,): those with too few stars to show their roll, where others had a wrong one."""
    survey = problem.survey
    n_matched = np.bincount(problem.source_group[state.matches.source], minlength=survey.n_groups)
    is_few = n_matched[: survey.n_groups] < _DECIDING_STARS
    return np.append(is_few & survey.options.is_guessed.any(), False)


def _elsewhere_on_reference(
    problem: Problem, state: State, boxes: Boxes, among: Mask
) -> list[Objection]:
    """Those of these groups that match the reference clearly better at another place."""
    survey = problem.survey
    if not (among.any() and len(survey.reference)):
        return []
    merit = np.minimum(problem.references_near, survey.counts).astype(float)
    frame = where_highest(survey.options.group, merit, survey.n_groups)[among]
    bonds = Bonds(frame, np.full(frame.size, len(survey.frames)), np.zeros_like(frame))
    docket = make_docket(problem, state, boxes, bonds)
    return [
        Objection(
            survey.options.group[frame[k]], survey.n_groups, replace(found, ruling=Ruling.BEATEN)
        )
        for k, found in search_reference(problem, state, docket, _REFERENCE_DEPTH).items()
        if len(found.rival) > docket.n_shared[k] * _REFERENCE_LEAD
    ]


def _decided_by_priors(
    problem: Problem,
    state: State,
    docket: Docket,
    hearings: dict[int, Hearing],
    disputed: list[int],
) -> dict[int, Hearing]:
    """The hearings, after the ambiguous ones are held again within the range of their priors.

    ``disputed`` lists the groups that have met a rival, and so cannot vouch for a learned prior.
    """
    ambiguous = [k for k, hearing in hearings.items() if hearing.ruling is Ruling.AMBIGUOUS]
    if not ambiguous:
        return hearings
    survey, priors, bonds = problem.survey, state.priors, docket.bonds
    in_doubt = np.isin(np.arange(survey.n_groups), disputed)
    witnesses = (state.is_locked & ~in_doubt).sum()
    is_learned = witnesses >= max(_LEAST_WITNESSES, _WITNESS_SHARE * state.is_locked.sum())
    is_known = priors.is_given[:, :TWIST].all(axis=1) | is_learned
    variance = np.where(is_known, priors.spread[:, :TWIST].max(axis=1) ** 2, np.inf)
    # Against the reference, the offset that all frames share counts too.
    variance = np.append(variance[survey.options.group], (priors.shared_mean[:TWIST] ** 2).sum())
    radius = _PRIOR_SIGMAS * np.sqrt(variance[bonds.first] + variance[bonds.second])
    among = np.isin(np.arange(len(bonds)), ambiguous) & (radius < docket.radius)
    near = replace(docket, radius=np.minimum(radius, docket.radius))
    within = hear(problem, state, near, among=among)

    hearings, lock_is_within = dict(hearings), np.abs(docket.by_header) < radius
    for k in np.flatnonzero(among).tolist():
        if lock_is_within[k] and k not in within:
            del hearings[k]
        elif not lock_is_within[k] and k in within:
            hearings[k] = replace(within[k], ruling=Ruling.BEATEN)
    return hearings


def _doubted(problem: Problem, state: State, part: Index) -> Mask:
    """(groups,): the locked ones outside the part of their set that stands. None stands alone."""
    is_apart = (part != part[_leaders(problem, state, part)]) | (np.bincount(part)[part] == 1)
    return state.is_locked & is_apart[:-1]


def _leaders(problem: Problem, state: State, part: Index) -> Index:
    """(groups + 1,): one of the part of each one's set that stands.

    That part has the reference, the anchor, or else the most groups.
    """
    options, group_set = problem.survey.options, np.append(state.group_set, TIED)
    merit = np.bincount(part)[part].astype(float)
    merit[options.group[options.is_anchor]] = merit[-1] = np.inf
    return where_highest(group_set, merit, group_set.max() + 1)[group_set]
