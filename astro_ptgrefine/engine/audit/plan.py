"""What to do after an objection: the plan that the next attempt starts from."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...core.arrays import Index, Mask
from ...core.matches import Links
from ...core.sphere import Array
from ..outcome import Verdict
from ..problem import Problem
from ..solve.model import Model
from ..state import State
from .belief import Audit, Objection
from .bonds import strongest_tree
from .contest import Ruling

# After this many attempts a group that is still in doubt is refused, and after this many its whole
# set, so that the attempts soon end.
_MOST_RETRIALS, _MOST_ATTEMPTS = 3, 7


@dataclass(frozen=True)
class Plan:
    """What the audits so far have decided, and so how the next attempt starts."""

    links: Links  # to start from
    distrusted: Mask  # (detections,): kept out of the search
    doubt: Index  # (groups,): the Verdict that each gets if it stays unlocked, or 0
    distance: Array  # (groups,): to the rival that raised the doubt
    attempt: int = 0
    model: Model | None = None  # to start from, in place of the input WCS
    is_hasty: bool = False  # whether the first search may give up, as the frames may be lost

    @classmethod
    def first(cls, problem: Problem) -> Self:
        n = problem.survey.n_groups
        nothing = np.zeros(problem.n_detections, bool)
        return cls(Links.joined(), nothing, np.zeros(n, np.intp), np.full(n, np.nan))


def next_plan(problem: Problem, state: State, found: Audit, plan: Plan) -> Plan:
    """Keep what is believed. For the rest take the rival, or search again, or refuse."""
    part, doubted, n_detections = found.part, found.doubted, problem.n_detections
    if plan.attempt >= _MOST_ATTEMPTS:
        doubted = np.isin(state.group_set, state.group_set[doubted])
    taken, is_retried = _rivals_to_take(found, plan.attempt)
    of_part = np.full(part.size, np.nan)
    for first, second, hearing in found.objections:
        of_part[part[[first, second]]] = hearing.distance
    distance = np.where(doubted, of_part[part[:-1]], np.nan)
    has_rival, misses = np.isfinite(distance), doubted & found.misses_reference

    # A refused group loses all its sources, and one that misses the reference those that misled it.
    refused = (has_rival & ~is_retried) | (doubted & (plan.attempt >= _MOST_RETRIALS))
    group = problem.source_group[:n_detections]
    distrusted = plan.distrusted | refused[group]
    distrusted |= (misses & ~is_retried)[group] & state.is_matched[:n_detections]
    for _, _, hearing in taken:
        if hearing.ruling is Ruling.BEATEN:
            distrusted[hearing.losers[hearing.losers < n_detections]] = True

    rivals = [objection.hearing.rival for objection in taken]
    return Plan(
        Links.joined([_believed_links(problem, state, part, refused), *rivals]),
        distrusted,
        np.select([misses, has_rival], [Verdict.MISSES_REFERENCE, Verdict.AMBIGUOUS], plan.doubt),
        np.where(has_rival, distance, plan.distance),
        plan.attempt + 1,
        plan.model and replace(plan.model, terms=plan.model.terms * ~doubted[:, None]),
    )


def _rivals_to_take(found: Audit, attempt: int) -> tuple[list[Objection], Mask]:
    """At most one objection across each gap, and the (groups,) that these give another chance.

    A rival is taken if it has beaten the lock. One of other sources is also tried once where the
    two are even, since other frames may then decide for it.
    """
    worth_trying = [
        objection
        for objection in found.objections
        if (objection.hearing.ruling is Ruling.BEATEN and attempt < _MOST_RETRIALS)
        or (objection.hearing.is_disjoint and attempt == 0)
    ]
    a, b = found.part[np.array([o[:2] for o in worth_trying], np.intp).reshape(-1, 2).T]
    ruling = np.array([o.hearing.ruling for o in worth_trying], np.intp)
    return [worth_trying[k] for k in strongest_tree(a, b, ruling)], np.isin(found.part[:-1], [a, b])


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
