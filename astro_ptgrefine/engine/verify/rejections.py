"""The hypothesis that follows a failed verification."""

from dataclasses import replace

import numpy as np

from ...core.arrays import Index, Mask
from ...core.matches import MatchedPairs
from ..hypothesis import Exclusions, Hypothesis
from ..outcome import StatusCode
from ..problem import Problem
from ..state import State
from .comparison import Decision
from .edges import strongest_tree
from .verification import Rejection, Verification

# After the first number of attempts a group that is still unverified is refused, and after the
# second its whole component, so that the attempts soon end.
_MOST_RETRIALS, _MOST_ATTEMPTS = 3, 7


def without_rejected(
    problem: Problem, state: State, found: Verification, hypothesis: Hypothesis
) -> Hypothesis:
    """Return the next hypothesis, which keeps the verified matches.

    An unverified group takes its competitor, is searched for again, or is refused.
    """
    before = hypothesis.exclusions
    part, unverified, n_detections = found.part, found.unverified, problem.n_detections
    if before.n_revisions >= _MOST_ATTEMPTS:
        unverified = np.isin(state.component, state.component[unverified])
    taken, is_retried = _competitors_to_take(found, before.n_revisions)
    of_part = np.full(part.size, np.nan)
    for first, second, competitor in found.rejections:
        of_part[part[[first, second]]] = competitor.distance
    distance = np.where(unverified, of_part[part[:-1]], np.nan)
    has_competitor, misses = np.isfinite(distance), unverified & found.misses_reference

    # A refused group loses all its sources, and one that misses the reference those that misled it.
    refused = (has_competitor & ~is_retried) | (unverified & (before.n_revisions >= _MOST_RETRIALS))
    group = problem.source_group[:n_detections]
    excluded = before.detections | refused[group]
    excluded |= (misses & ~is_retried)[group] & state.is_matched[:n_detections]
    for _, _, competitor in taken:
        if competitor.decision is Decision.BEATEN:
            excluded[competitor.losers[competitor.losers < n_detections]] = True

    verified_pairs = _verified_pairs(problem, state, part, refused)
    competing_pairs = [rejection.competitor.competing for rejection in taken]
    reason = np.select(
        [misses, has_competitor], [StatusCode.MISSES_REFERENCE, StatusCode.AMBIGUOUS], before.reason
    )
    distance = np.where(has_competitor, distance, before.distance)
    if start := hypothesis.start:
        terms = start.pointing.values * ~unverified[:, None]
        start = replace(start, pointing=start.pointing.with_values(terms))
    return replace(
        hypothesis,
        exclusions=Exclusions(excluded, reason, distance, before.n_revisions + 1),
        pairs=MatchedPairs.joined([verified_pairs, *competing_pairs]),
        start=start,
    )


def _competitors_to_take(found: Verification, attempt: int) -> tuple[list[Rejection], Mask]:
    """Return at most one rejection across each gap, and the (groups,) that these let try again.

    A competitor is taken if it has beaten the accepted offset. One that matches other sources is
    also tried once where the two are even, since other frames may then decide for it.
    """
    worth_trying = [
        rejection
        for rejection in found.rejections
        if (rejection.competitor.decision is Decision.BEATEN and attempt < _MOST_RETRIALS)
        or (rejection.competitor.is_disjoint and attempt == 0)
    ]
    ends = np.array([rejection[:2] for rejection in worth_trying], np.intp).reshape(-1, 2)
    a, b = found.part[ends.T]
    decision = np.array([rejection.competitor.decision for rejection in worth_trying], np.intp)
    taken = [worth_trying[k] for k in strongest_tree(a, b, decision)]
    return taken, np.isin(found.part[:-1], [a, b])


def _verified_pairs(problem: Problem, state: State, part: Index, refused: Mask) -> MatchedPairs:
    """Return the matches within each ``part``, as pairs of successive sources of each star."""
    star, source = state.matches.star, state.matches.source
    order = np.lexsort((part[problem.source_group[source]], star))
    star, source, group = star[order], source[order], problem.source_group[source[order]]
    keep = (star[1:] == star[:-1]) & (group[1:] != group[:-1])
    keep &= part[group[1:]] == part[group[:-1]]
    keep &= ~np.append(refused, False)[group[:-1]]
    return MatchedPairs(source[:-1][keep], source[1:][keep], np.zeros(keep.sum()))
