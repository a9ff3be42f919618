"""The verdict on each frame, once no more attempts will be made."""

import numpy as np

from ...core.arrays import Index, Mask
from ...core.overlaps import label_mosaics
from ..outcome import Verdict, is_refined
from ..problem import Problem
from ..state import TIED, State
from .plan import Plan
from .reference import ENOUGH_STARS, references_on_sets
from .sets import conflicting


def verdicts(problem: Problem, state: State, plan: Plan) -> Index:
    """(groups,): a `Verdict` for each. Anchors are not yet marked."""
    survey, is_locked = problem.survey, state.is_locked
    verdict = np.where(state.group_set == TIED, Verdict.TIED, Verdict.RELATIVE)
    if survey.matches is not None:
        return np.where(is_locked, verdict, Verdict.NO_GIVEN_MATCH)
    floats = is_locked & (state.group_set != TIED)
    if floats.any() and len(survey.reference):
        has_stars = references_on_sets(problem, state, floats) >= ENOUGH_STARS
        verdict[floats & has_stars] = Verdict.MISSES_REFERENCE
    if not is_locked.all():
        why_not = np.where(plan.doubt > 0, plan.doubt, _why_unlocked(problem))
        verdict = np.where(is_locked, verdict, why_not)
    verdict[conflicting(problem, state, is_refined(verdict))] = Verdict.CONFLICTS
    return verdict


def _why_unlocked(problem: Problem) -> Index:
    """(groups,): the verdict that each would get for having no lock."""
    survey, group = problem.survey, problem.survey.options.group
    island, has_sources = label_mosaics(survey.frames), survey.counts > 0
    n_frames = np.bincount(island[has_sources], minlength=island.size)[island]
    islands_of_groups = np.unique(np.array([island, group])[:, has_sources], axis=1)[0]
    n_groups = np.bincount(islands_of_groups, minlength=island.size)[island]

    def in_group(holds: Mask) -> Mask:
        return survey.group_total(holds) > 0

    may_match_frames = not survey.settings.reference_only
    reasons = {
        Verdict.NO_SOURCES: ~in_group(has_sources),
        Verdict.NO_MATCH: in_group(
            (problem.references_near > 0) | (n_groups > 1) & may_match_frames
        ),
        Verdict.ONE_GROUP: in_group(n_frames > 1) & (not survey.settings.absolute),
    }
    return np.select(list(reasons.values()), list(reasons), Verdict.NO_OVERLAP)
