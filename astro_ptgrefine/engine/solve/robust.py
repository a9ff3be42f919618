"""Solving with matches of which some may be wrong."""

from dataclasses import replace

import numpy as np

from ...core.arrays import Mask
from ...core.ellipses import mean_variance
from ...core.matches import MatchedPairs, Matches
from ...core.segments import linked_sets, total
from ...core.sphere import Array
from ..problem import Problem
from ..state import TIED, State
from .steps import (
    normal_equations,
    residuals_of,
    solve,
    solved,
    take_step,
    with_learned_noise,
    with_learned_priors,
)
from .uncertainty import position_variance

_WRONG_CHI2 = 25.0  # five sigma, which rejects a match
_SOFT_CHI2 = 9.0  # three sigma, where its weight starts to fall
_MEDIAN_CHI2 = 2 * np.log(2)  # of two degrees of freedom
_MOST_STEPS = 15
# Weights first fall as 1 / chi2, which is slow but sure to start in the right place, and after
# these steps by this higher power, which removes the outliers.
_GENTLE_STEPS, _HARSH_POWER = 3, 1.5
_SMALL_STEP = 0.5  # sigma
# Frames that match one reference star are at first solved apart, which is far quicker. That
# counts the star's error once for each frame, which matters only if there are more than these.
_FEW_FRAMES = 24
_MATCHES_PER_TERM = 2  # with fewer, a group depends on its priors
# A wrong match pulls its star, and makes the others look wrong. So only those within this share of
# the star's worst chi-square go at a time.
_WORST_SHARE = 0.7
_OFFSET_TERMS = 4  # an accepted offset has a shift, a twist and a scale
_MOST_LEVERAGE = 0.5  # past this, a match counts for more at its own place than all the others do


def add_pairs(problem: Problem, state: State, pairs: MatchedPairs) -> State:
    """Join the matched pairs to the known stars, and solve for the groups that they connect."""
    if state.solution is not None and problem.survey.settings.robust:
        state = replace(state, priors=state.priors.loosened(_may_move_far(problem, state, pairs)))
    matches = _merged(problem, state.matches, pairs)
    extra_variance = np.zeros(problem.source_group.size)
    extra_variance[pairs.first] = extra_variance[pairs.second] = pairs.scatter / 2
    state = solve_robustly(problem, state.with_matches(problem, matches), extra_variance)
    may_bend = len(state.matches) and (
        problem.survey.settings.n_terms > _OFFSET_TERMS or state.model.corrections
    )
    if may_bend and (unchecked := _unchecked(problem, state, extra_variance)).any():
        state = state.with_matches(problem, state.matches.keeping(~unchecked))
        state = solve_robustly(problem, state, extra_variance)
    # That solution was under wide priors. A group of few stars is then so uncertain that matching
    # would let in a chance star, so the priors that have been learned are applied first.
    n_matches = np.bincount(problem.source_group[state.matches.source])[: state.component.size]
    n_needed = _MATCHES_PER_TERM * state.model.pointing.values.shape[1]
    if ((n_matches > 0) & (n_matches < n_needed)).any():
        state = state.unsolved()
        state = solve(problem, state)[0]
    return state


def _unchecked(problem: Problem, state: State, extra_variance: Array) -> Mask:
    """Return the rows of the matches that lie so far from the rest that nothing tests them.

    Under a skew or a distortion an offset holds only on a strip or a patch, and a pair outside that
    is likely a chance star. The model would bend to fit it and shut out the true ones. Matching
    finds a true pair again. The leverage is the variance of the solution at a match, over that of
    the match itself. A star of the reference is also tested as a whole, however many frames see it.
    """
    matches, n_groups = state.matches, problem.survey.n_groups
    variance = mean_variance(state.noise.ellipse[matches.source]) + extra_variance[matches.source]
    is_seen = matches.source < problem.n_detections
    on_sky, local = np.zeros((2, len(matches)))
    on_sky[is_seen], local[is_seen] = position_variance(problem, state, matches.source[is_seen])
    against_entry = 1 / total(matches.star, is_seen / variance) + variance[matches.last]
    is_listed = is_seen & ~is_seen[matches.last][matches.star]

    group, unchecked = problem.source_group[matches.source], np.zeros(len(matches), bool)
    tests = (is_seen, local / variance), (is_listed, on_sky / against_entry[matches.star])
    for among, leverage in tests:
        is_far = leverage > _MOST_LEVERAGE
        has_others = total(group, among & ~is_far, n_groups + 1) >= _OFFSET_TERMS
        unchecked |= among & is_far & has_others[group]
    return unchecked


def _may_move_far(problem: Problem, state: State, pairs: MatchedPairs) -> Mask:
    """Return the (groups,) whose component has two new pairs or more; with one, the prior holds."""
    assert state.solution
    component, group = np.append(state.component, TIED), problem.source_group
    is_lone = np.append(~state.solution.active, False)[group[pairs.second]]
    moving = component[group[np.append(pairs.first, pairs.second[is_lone])]]
    return (np.bincount(moving, minlength=component.size) > 1)[state.component]


def _merged(problem: Problem, matches: Matches, pairs: MatchedPairs) -> Matches:
    """Return the stars that the old matches and the new pairs make together."""
    n_sources = problem.source_group.size
    apart = pairs.second >= problem.n_detections
    if problem.survey.settings.reference_only:
        star, source = matches.star, matches.source
    else:
        uses = np.bincount(np.concatenate([pairs.first, pairs.second, matches.source]))
        apart &= (uses[pairs.second] <= _FEW_FRAMES) & (uses[pairs.first] == 1)
        first = np.append(pairs.first[~apart], matches.source)
        second = np.append(pairs.second[~apart], matches.source[matches.first][matches.star])
        source = np.flatnonzero(np.bincount(np.append(first, second)))
        star = linked_sets(first, second, n_sources)[source]
    pair = n_sources + np.tile(np.arange(apart.sum()), 2)
    source = np.concatenate([source, pairs.first[apart], pairs.second[apart]])
    return Matches.of(np.append(star, pair), source)


def solve_robustly(problem: Problem, state: State, extra_variance: Array) -> State:
    """Solve by iteratively reweighted least squares, then drop the matches that disagree.

    A match's variance is multiplied by ``max(chi2 / 9, 1)``, where chi2 is in units of the median
    if the errors are too small. A group that loses most of its matches loses all: the rest would
    fit whether right or not.

    Parameters
    ----------
    extra_variance : (sources,) ndarray
        Added to each source's error, for misfits that the model or the errors do not yet cover.
    """
    matches, extra_variance = state.matches, extra_variance[state.matches.source]
    variance = mean_variance(state.noise.ellipse.take(matches.source, 0)) + extra_variance
    inflation = np.ones(len(matches))
    for number in range(1, _MOST_STEPS + 1):
        added = extra_variance + variance * (inflation - 1)
        step = take_step(problem, state, normal_equations(problem, state, added), added)
        # Against the rest of the star, as if this match had its full weight.
        freedom = step.residuals.freedom
        chi2 = step.residuals.surprise / (1 - freedom + freedom / inflation)
        chi2 /= max(np.median(chi2) / _MEDIAN_CHI2, 1)
        settled = chi2.max() < _WRONG_CHI2 if number == 1 else step.size < _SMALL_STEP
        if (settled and step.linear_error < 1) or number == _MOST_STEPS:
            state = solved(step)
            del step
            break
        state = step.state.unsolved()
        del step
        power = _HARSH_POWER if number > _GENTLE_STEPS else 1
        inflation = np.maximum(chi2 / _SOFT_CHI2, 1) ** power

    if problem.survey.settings.robust:
        state = with_learned_priors(state)[0]
    good, group = chi2 < _WRONG_CHI2, problem.source_group[matches.source]
    good &= (total(group, good) >= np.bincount(group) / 2)[group]
    state = state.with_matches(problem, matches.keeping(good))
    if not len(state.matches):
        return state
    return with_learned_noise(problem, state, residuals_of(problem, state, state.matches))[0]


def agreeing(
    problem: Problem, state: State, given: Matches, extra_variance: Array | None = None
) -> Matches:
    """Return the matches that agree with a solution, within errors plus a (sources,) variance."""
    assert state.solution
    active = np.append(state.solution.active, True)
    matches = given.keeping(active[problem.source_group[given.source]])
    while len(matches):
        extra = 0.0 if extra_variance is None else extra_variance[matches.source]
        surprise = residuals_of(problem, state, matches, extra).surprise
        worst = np.maximum.reduceat(surprise, matches.first)[matches.star]
        if not (wrong := (surprise > _WRONG_CHI2) & (surprise > _WORST_SHARE * worst)).any():
            break
        matches = matches.keeping(~wrong)
    return matches
