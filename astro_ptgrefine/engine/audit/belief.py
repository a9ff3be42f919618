"""Which groups are held in their set by bonds that can be believed, and what to do with the rest.

Every cut through a set crosses its strongest spanning tree, so only that tree is heard at first.
Where a bond fails, others across the same gap are heard: other frames may decide.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ...core.arrays import Index, Mask
from ...core.matches import Links
from ...core.segments import linked_sets, scrambled, where_highest
from ...core.sphere import Array
from ...core.survey import TWIST
from ..outcome import Verdict
from ..problem import Problem
from ..search.boxes import Boxes
from ..state import TIED, State
from .bonds import Bonds, frame_boxes, list_bonds, strongest_tree
from .contest import MANY_STARS, Ruling
from .docket import Docket, make_docket, stays_put
from .reference import missing_the_reference
from .rivals import Hearing, hear, search_reference

_MOST_HEARINGS = 4  # across one gap
_DECIDING_STARS = 3  # a bond of fewer could not show a rival, so it cannot overrule one
_REFERENCE_DEPTH = 500  # the sources of a false lock may be the brightest few hundred
_REFERENCE_LEAD = 3  # times the stars that match where the frame lies now, which may be chance
_PRIOR_SIGMAS = 5  # beyond which a prior rules an answer out
# A learned prior may decide if it rests on this many groups, and this share, that are not in doubt.
_LEAST_WITNESSES, _WITNESS_SHARE = 5, 0.75
MOST_RETRIALS = 3  # after these, a group that is still in doubt is refused


@dataclass(frozen=True)
class Plan:
    """What the audits so far have decided, and so how the next attempt starts."""

    links: Links  # to start from
    distrusted: Mask  # (detections,): kept out of the search
    doubt: Index  # (groups,): the Verdict that each gets if it stays unlocked, or 0
    distance: Array  # (groups,): to the rival that raised the doubt
    attempt: int = 0

    @classmethod
    def first(cls, problem: Problem) -> Self:
        n = problem.survey.n_groups
        nothing = np.zeros(problem.n_detections, bool)
        return cls(Links.joined(), nothing, np.zeros(n, np.intp), np.full(n, np.nan))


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


def audit(problem: Problem, state: State) -> Audit:
    survey, n_groups = problem.survey, problem.survey.n_groups
    part, nothing = np.arange(n_groups + 1), np.zeros(n_groups, bool)
    if state.solution is None:
        return Audit(part, nothing, nothing, [])
    group, boxes = np.append(survey.options.group, n_groups), frame_boxes(problem, state)
    misses = np.append(missing_the_reference(problem, state, boxes), False)
    objections = _elsewhere_on_reference(problem, state, boxes, misses[:-1])
    is_overruled = np.isin(part, [objection.first for objection in objections])
    heard = np.zeros(0, np.intp)

    for number in range(_MOST_HEARINGS):
        # Frames that have been party to fewest objections make the best witnesses.
        parties = np.array([o[:2] for o in objections], np.intp).ravel()
        merit = scrambled(group.size) - np.bincount(parties, minlength=part.size)[group]
        bonds = list_bonds(problem, state.matches, merit[:-1])
        a, b, key = group[bonds.first], group[bonds.second], bonds.first * group.size + bonds.second
        rows = np.flatnonzero(~is_overruled[a] & ~is_overruled[b] & ~np.isin(key, heard))
        # After an objection the reference is asked first, as other frames may share the fault.
        is_witness = (b == n_groups) & (bonds.strength >= _DECIDING_STARS) & (number > 0)
        strength = bonds.strength + is_witness * len(state.matches)
        rows = rows[strongest_tree(part[a[rows]], part[b[rows]], strength[rows])]
        if not rows.size:
            break
        a, b, heard = a[rows], b[rows], np.append(heard, key[rows])
        docket = make_docket(problem, state, boxes, bonds.take(rows))
        hearings = hear(problem, state, docket)
        disputed = [*parties, *a[list(hearings)], *b[list(hearings)]]
        hearings = _decided_by_priors(problem, state, docket, hearings, disputed)
        believed = ~np.isin(np.arange(rows.size), list(hearings))
        believed &= (docket.n_shared >= _DECIDING_STARS) | (number == 0)
        # Reference stars can be saturated in one frame alone. Many stars that move with the sky
        # are then better evidence than their absence.
        if (touches := misses[a] | misses[b]).any():
            is_sky = (docket.n_shared >= MANY_STARS) & ~stays_put(problem, docket, touches)
            believed &= is_sky | ~touches
        objections += [Objection(a[k], b[k], hearing) for k, hearing in hearings.items()]
        part = linked_sets(part[a[believed]], part[b[believed]], part.size)[part]
        if believed.all() and not is_overruled.any() and number == 0:
            break

    doubted = state.is_locked & ~_stands(problem, state, part)
    objections += _elsewhere_on_reference(problem, state, boxes, doubted & ~misses[:-1])
    objections = [o for o in objections if part[o.first] != part[o.second]]
    return Audit(part, doubted, misses[:-1], objections)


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
        if found.rival is not None and len(found.rival) > docket.n_shared[k] * _REFERENCE_LEAD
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


def _stands(problem: Problem, state: State, part: Index) -> Mask:
    """(groups,): whether each is in the part of its set that has the reference, the anchor, or
    else the most groups. A group cannot stand by itself.
    """
    options, group_set = problem.survey.options, np.append(state.group_set, TIED)
    size = np.bincount(part)[part]
    merit = size.astype(float)
    merit[options.group[options.is_anchor]] = merit[-1] = np.inf
    leader = where_highest(group_set, merit, group_set.max() + 1)[group_set]
    return ((part == part[leader]) & (size > 1))[:-1]


def next_plan(problem: Problem, state: State, found: Audit, plan: Plan) -> Plan:
    """Keep what is believed; and for the rest take the rival, search again, or refuse.

    A rival is taken if it has beaten the lock. One of other sources is also tried once where the
    two are even, since other frames may then decide for it.
    """
    part, n_detections = found.part, problem.n_detections
    may_retry = plan.attempt < MOST_RETRIALS
    worth_trying = [
        o
        for o in found.objections
        if (o.hearing.ruling is Ruling.BEATEN and may_retry)
        or (o.hearing.is_disjoint and plan.attempt == 0)
    ]
    a, b = part[np.array([o[:2] for o in worth_trying], np.intp).reshape(-1, 2).T]
    ruling = np.array([o.hearing.ruling for o in worth_trying], np.intp)
    taken = [worth_trying[k] for k in strongest_tree(a, b, ruling)]
    is_retried = np.isin(part[:-1], [a, b])

    distance = np.full(part.size, -np.inf)
    for first, second, hearing in found.objections:
        distance[part[[first, second]]] = hearing.distance
    has_rival = np.isfinite(distance[part[:-1]])
    refused = found.doubted & ((has_rival & ~is_retried) | (not may_retry))
    is_cut = found.doubted & found.misses_reference & ~is_retried

    group = problem.source_group[:n_detections]
    is_matched = np.bincount(state.matches.source, minlength=n_detections)[:n_detections] > 0
    distrusted = plan.distrusted | refused[group] | (is_cut[group] & is_matched)
    for _, _, hearing in taken:
        if hearing.ruling is Ruling.BEATEN and hearing.losers is not None:
            distrusted[hearing.losers[hearing.losers < n_detections]] = True

    doubt = np.where(found.doubted & has_rival, Verdict.AMBIGUOUS, plan.doubt)
    doubt = np.where(found.doubted & found.misses_reference, Verdict.MISSES_REFERENCE, doubt)
    rivals = [o.hearing.rival for o in taken if o.hearing.rival is not None]
    return Plan(
        Links.joined([_believed_links(problem, state, part, refused), *rivals]),
        distrusted,
        doubt,
        np.where(found.doubted & has_rival, distance[part[:-1]], plan.distance),
        plan.attempt + 1,
    )


def _believed_links(problem: Problem, state: State, part: Index, refused: Mask) -> Links:
    """The matches within each part, as links from each measurement of a star to the next."""
    star, source = state.matches.star, state.matches.source
    order = np.lexsort((part[problem.source_group[source]], star))
    star, source, group = star[order], source[order], problem.source_group[source[order]]
    keep = (
        (star[1:] == star[:-1]) & (part[group[1:]] == part[group[:-1]]) & (group[1:] != group[:-1])
    )
    keep &= ~np.append(refused, False)[group[:-1]]
    return Links(source[:-1][keep], source[1:][keep], np.zeros(keep.sum()))
