"""Anchors: without a reference, each connected component is held to one or more of its groups."""

from dataclasses import replace

import numpy as np

from ...core.arrays import Index, Mask
from ...core.segments import medians, total, where_highest
from ...core.survey import SCALE, TERMS, TWIST
from ..problem import Problem
from ..state import State
from .steps import settle

_GOOD_SHARE = 0.8  # of what the median group has: a little less is only chance


def choose_anchors(problem: Problem, state: State, is_sound: Mask) -> Index:
    """Return the (groups,) anchor of each one's component: the user's, or else a good group.

    Of the good groups it is the best connected, and one that ``is_sound`` if there is any. An
    anchor gives its scale and skew to all, so if those were found to differ, it is the one whose
    header is most typical. Each of the user's anchors is its own, so a component may have several.
    """
    assert state.solution
    options, matches, component = problem.survey.options, state.matches, state.component
    partners = matches.size[matches.star] - 1.0
    merit = total(problem.source_group[matches.source], partners, component.size + 1)[:-1]
    linear = state.model.pointing.values[:, SCALE:]
    if problem.survey.settings.chooses_model and linear.size:
        merit = -np.abs(linear - np.median(linear[state.is_connected], axis=0)).sum(axis=1)
    # Every frame takes on the anchor's own error, so its stars must be many and sharp.
    n_matches = np.bincount(problem.source_group[matches.source], minlength=component.size)
    information = np.einsum("gii->g", state.solution.own_information[:, :TWIST, :TWIST])
    is_good = np.ones(component.size, bool)
    for quality in n_matches[: component.size].astype(float), information:
        typical = medians(component, quality, component.max() + 1)[component]
        is_good &= quality >= _GOOD_SHARE * typical
    # A frame whose WCS is not its own must follow those that have one.
    has_own_wcs = problem.survey.group_total(options.is_guessed) == 0
    merit = np.argsort(np.lexsort((merit, is_good, is_sound, has_own_wcs))).astype(float)
    chosen = options.group[options.is_anchor]
    merit[chosen] = np.inf
    anchor = where_highest(component, merit, component.max() + 1)[component]
    anchor[chosen] = chosen
    return anchor


def hold_anchors(problem: Problem, state: State, anchor: Index) -> State:
    """Return the state with the anchors, given for each group, brought back to their input WCS.

    An anchor's own error is no smaller than that of the rest, so a rigid component that was solved
    freely is only turned as a whole. Other models cannot be moved so, nor can a component with
    several anchors, and given priors are errors against an exact anchor (Masci et al. 2004). These
    are solved again with the anchors' terms held.
    """
    assert state.solution
    model, settings = state.model, problem.survey.settings
    if settings.n_terms >= TERMS["rigid"]:
        back = model.pointing.rotation[anchor].transpose(0, 2, 1)
        pointing = model.pointing.with_rotation(back @ model.pointing.rotation)
        state = state.with_model(problem, replace(model, pointing=pointing))
    is_rigid = settings.n_terms == TERMS["rigid"] and not model.corrections
    has_one_each = np.unique(anchor).size == np.unique(state.component).size
    if is_rigid and has_one_each and not state.priors.is_given.any():
        return state
    priors = state.priors.holding(anchor)
    if settings.robust:
        priors = priors.loosened(state.is_connected)
    return settle(problem, replace(state, priors=priors))
