"""Finding which groups are held in their connected component by verified edges.

Every cut through a component crosses its strongest spanning tree, so only that tree is examined at
first. Where an edge is rejected, others across the same gap are examined, since other frames may
decide. A part is a subset of a component that the verified edges join.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ...core.arrays import Index, Mask
from ...core.segments import linked_sets, scrambled, where_highest
from ...core.survey import TWIST
from ..problem import Problem
from ..search.footprints import Boxes
from ..state import TIED, State
from .comparison import MANY_STARS, Decision
from .competitors import Competitor, find_competitors, search_reference
from .edges import (
    Edges,
    EdgesToVerify,
    are_weak,
    edges_to_verify,
    frame_boxes,
    list_edges,
    stays_put,
    strongest_tree,
)
from .reference import missing_the_reference

_MOST_EDGES_EXAMINED = 4  # across one gap
_DECIDING_STARS = 3  # an edge of fewer could not show a competitor, so it cannot overrule one
_REFERENCE_DEPTH = 500  # the sources of a false match may be the brightest few hundred
_REFERENCE_LEAD = 3  # times the stars that match where the frame lies now, which may be chance
_PRIOR_SIGMAS = 5  # beyond which a prior rules an offset out
# A learned prior may decide if it rests on this many groups, and this share, that are undisputed.
_LEAST_UNDISPUTED, _UNDISPUTED_SHARE = 5, 0.75


class Rejection(NamedTuple):
    """An edge that failed verification, with its competitor."""

    first: int  # its groups; the reference is one past the last
    second: int
    competitor: Competitor


@dataclass(frozen=True)
class Verification:
    part: Index  # (groups + 1,): labels for what the verified edges join, with the reference last
    unverified: Mask  # (groups,): matched, but not joined to the main part of its component
    misses_reference: Mask  # (groups,)
    rejections: list[Rejection]  # those across the gaps between parts
    # (groups,): a label for each part that only weak edges hold to its component; else -1.
    weak_part: Index

    @classmethod
    def of_nothing(cls, n_groups: int) -> Self:
        nothing = np.zeros(n_groups, bool)
        return cls(np.arange(n_groups + 1), nothing, nothing, [], np.full(n_groups, -1))


def verify(problem: Problem, state: State) -> Verification:
    """Join the groups by the edges that pass verification, and report those left unverified."""
    if state.solution is None:
        return Verification.of_nothing(problem.survey.n_groups)
    boxes = frame_boxes(problem, state)
    misses = missing_the_reference(problem, state, boxes)
    rejections = _elsewhere_on_reference(problem, state, boxes, misses)
    overruled, examined = [rejection.first for rejection in rejections], list[Edges]()

    is_unproved = _may_be_turned(problem, state)
    part = firm = np.arange(problem.survey.n_groups + 1)
    for _ in range(_MOST_EDGES_EXAMINED):
        disputed = [group for rejection in rejections for group in rejection[:2]]
        edges = _next_edges(problem, state, part, examined, disputed, overruled)
        if not len(edges):
            break
        a, b = edges.groups(problem)
        checked = edges_to_verify(problem, state, boxes, edges)
        competitors = find_competitors(problem, state, checked)
        disputed += [*a[list(competitors)], *b[list(competitors)]]
        competitors = _decided_by_priors(problem, state, checked, competitors, disputed)
        rejections += [Rejection(a[k], b[k], competitor) for k, competitor in competitors.items()]

        is_accepted = _is_telling(problem, checked, misses, overrules=bool(examined))
        is_accepted[list(competitors)] = False
        is_accepted &= ~(is_unproved[a] | is_unproved[b])
        part = linked_sets(part[a[is_accepted]], part[b[is_accepted]], part.size)[part]
        is_accepted &= ~are_weak(problem, checked)
        firm = linked_sets(firm[a[is_accepted]], firm[b[is_accepted]], firm.size)[firm]
        examined.append(edges)
        if not _unverified(problem, state, part).any():
            break

    unverified = _unverified(problem, state, part)
    rejections += _elsewhere_on_reference(problem, state, boxes, unverified & ~misses)
    rejections = [one for one in rejections if part[one.first] != part[one.second]]
    weak_part = np.where(firm != firm[_leaders(problem, state, firm)], firm, -1)[:-1]
    return Verification(part, unverified, misses, rejections, weak_part)


def _next_edges(
    problem: Problem,
    state: State,
    part: Index,
    examined: list[Edges],
    disputed: list[int],
    overruled: list[int],
) -> Edges:
    """Return the strongest spanning tree over the parts, of edges that have not been examined.

    ``disputed`` has both groups of each rejection so far. The reference has already placed the
    ``overruled`` groups elsewhere, so their edges are cut.
    """
    group = problem.survey.options.group
    # Prefer edges to the frames that are involved in the fewest rejections.
    n_rejections = np.bincount(np.array(disputed, np.intp), minlength=part.size)
    edges = list_edges(problem, state.matches, scrambled(group.size) - n_rejections[group])
    a, b = edges.groups(problem)
    is_open = ~np.isin(a, overruled) & ~np.isin(b, overruled)
    strength = edges.strength
    if examined:
        is_open &= ~np.isin(edges.key, Edges.stacked(examined).key)
        # After a rejection, reference edges come first, as other frames may share the fault.
        is_deciding = (b == part.size - 1) & (strength >= _DECIDING_STARS)
        strength = strength + is_deciding * len(state.matches)
    rows = np.flatnonzero(is_open)
    return edges.take(rows[strongest_tree(part[a[rows]], part[b[rows]], strength[rows])])


def _is_telling(problem: Problem, checked: EdgesToVerify, misses: Mask, *, overrules: bool) -> Mask:
    """Return the (edges,) that count as verified if they have no competitor.

    ``misses`` marks the groups that miss the reference. Their reference stars may be saturated, so
    many stars that move with the sky are better evidence than that; but a few are not.
    """
    (a, b), misses = checked.edges.groups(problem), np.append(misses, False)
    touches = misses[a] | misses[b]
    is_sky = (checked.n_shared >= MANY_STARS) & ~stays_put(problem, checked, touches)
    return (is_sky | ~touches) & (checked.n_shared >= _DECIDING_STARS * overrules)


def _may_be_turned(problem: Problem, state: State) -> Mask:
    """Return the (groups + 1,) with too few stars to show their roll, if any roll was guessed."""
    survey = problem.survey
    n_matched = np.bincount(problem.source_group[state.matches.source], minlength=survey.n_groups)
    is_few = n_matched[: survey.n_groups] < _DECIDING_STARS
    return np.append(is_few & survey.options.is_guessed.any(), False)


def _elsewhere_on_reference(
    problem: Problem, state: State, boxes: Boxes, among: Mask
) -> list[Rejection]:
    """Return a rejection for each group ``among`` that clearly fits the reference elsewhere."""
    survey = problem.survey
    if not (among.any() and len(survey.reference)):
        return []
    merit = np.minimum(problem.references_near, survey.counts).astype(float)
    frame = where_highest(survey.options.group, merit, survey.n_groups)[among]
    edges = Edges(frame, np.full(frame.size, len(survey.frames)), np.zeros_like(frame))
    checked = edges_to_verify(problem, state, boxes, edges)
    return [
        Rejection(
            survey.options.group[frame[k]],
            survey.n_groups,
            replace(found, decision=Decision.BEATEN),
        )
        for k, found in search_reference(problem, state, checked, _REFERENCE_DEPTH).items()
        if len(found.competing) > checked.n_shared[k] * _REFERENCE_LEAD
    ]


def _decided_by_priors(
    problem: Problem,
    state: State,
    checked: EdgesToVerify,
    competitors: dict[int, Competitor],
    disputed: list[int],
) -> dict[int, Competitor]:
    """Return the competitors, after comparing the ambiguous ones again within the priors' range.

    ``disputed`` lists the groups that have a competitor, and so cannot support a learned prior.
    """
    ambiguous = [
        k for k, competitor in competitors.items() if competitor.decision is Decision.AMBIGUOUS
    ]
    if not ambiguous:
        return competitors
    survey, priors, edges = problem.survey, state.priors, checked.edges
    is_disputed = np.isin(np.arange(survey.n_groups), disputed)
    n_undisputed = (state.is_connected & ~is_disputed).sum()
    n_needed = max(_LEAST_UNDISPUTED, _UNDISPUTED_SHARE * state.is_connected.sum())
    is_learned = n_undisputed >= n_needed
    is_known = priors.is_given[:, :TWIST].all(axis=1) | is_learned
    variance = np.where(is_known, priors.spread[:, :TWIST].max(axis=1) ** 2, np.inf)
    # Against the reference, the offset that all frames share counts too.
    variance = np.append(variance[survey.options.group], (priors.shared_mean[:TWIST] ** 2).sum())
    radius = _PRIOR_SIGMAS * np.sqrt(variance[edges.first] + variance[edges.second])
    among = np.isin(np.arange(len(edges)), ambiguous) & (radius < checked.radius)
    near = replace(checked, radius=np.minimum(radius, checked.radius))
    within = find_competitors(problem, state, near, among=among)

    competitors, accepted_is_within = dict(competitors), np.abs(checked.by_header) < radius
    for k in np.flatnonzero(among).tolist():
        if accepted_is_within[k] and k not in within:
            del competitors[k]
        elif not accepted_is_within[k] and k in within:
            competitors[k] = replace(within[k], decision=Decision.BEATEN)
    return competitors


def _unverified(problem: Problem, state: State, part: Index) -> Mask:
    """Return the (groups,) that are matched, but alone or outside their component's main part."""
    is_apart = (part != part[_leaders(problem, state, part)]) | (np.bincount(part)[part] == 1)
    return state.is_connected & is_apart[:-1]


def _leaders(problem: Problem, state: State, part: Index) -> Index:
    """Return for each of (groups + 1,) a member of the main part of its component.

    That part has the reference, the anchor, or else the most groups.
    """
    options, component = problem.survey.options, np.append(state.component, TIED)
    merit = np.bincount(part)[part].astype(float)
    merit[options.group[options.is_anchor]] = merit[-1] = np.inf
    return where_highest(component, merit, component.max() + 1)[component]
