"""The method: search, match and solve until stable; then audit, and if need be try again."""

import logging
import zlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.matches import MatchedPairs, Matches
from ..core.segments import total
from ..core.sphere import ARCSEC, Array, dot
from ..core.survey import Survey
from .match.rematch import confirm_hot_pixels, rematch
from .problem import Problem
from .search.near import find_pairs
from .search.schedule import Effort
from .solve.model import Model
from .solve.robust import add_pairs, agreeing, solve_robustly
from .solve.steps import SETTLED, settle, solve, tolerance
from .state import TIED, State, initial_state
from .verify.rejections import Plan, next_plan
from .verify.verification import Verification, verify

log = logging.getLogger(__name__)

_MOST_ROUNDS = 20
_EDGE_SHARE = 0.01  # of the matches, which may come and go at the edge of the gate for ever
_CYCLE_CHANGE = 1.0  # sigma: matches that come round again are stable if they differ by less
# Matching again would find the same stars if the solve has moved them by under this chi-square on
# average, and has moved under this share of the groups by more than this.
_MEAN_MOVE_CHI2, _MOVED_SHARE, _GROUP_MOVE_CHI2 = 0.5, 0.001, 8


class Alignment(NamedTuple):
    """A state that has passed its audit."""

    problem: Problem
    state: State
    plan: Plan
    verify: Verification


class _Round(NamedTuple):
    """What a round starts from."""

    matches: Matches
    places: Array  # (sources, 3)


def align(
    survey: Survey,
    pairs: MatchedPairs | None = None,
    model: Model | None = None,
    *,
    may_exit_early: bool = False,
) -> Alignment:
    """Iterate from any links and model given; audit; after an objection, restart from the rest."""
    problem = Problem(survey)
    plan = replace(
        Plan.first(problem),
        pairs=pairs or MatchedPairs.joined(),
        model=model,
        may_exit_early=may_exit_early,
    )
    if survey.matches is not None:
        state = solve_given(problem, survey.matches, model)
        return Alignment(problem, state, plan, Verification.of_nothing(survey.n_groups))
    while True:
        state = iterate(problem, plan)
        found = verify(problem, state)
        _log_verification(problem, found)
        if not found.unverified.any():
            return Alignment(problem, state, plan, found)
        plan = next_plan(problem, state, found, plan)
        del state  # two factors at once are too large for some runs


def iterate(problem: Problem, plan: Plan) -> State:
    """Search, match and solve, until the matches are stable and no set can be joined to another.

    A search is costly for frames that never lock. So it runs only when sets have just been joined,
    and once more, in full, when the priors and errors have settled.
    """
    state = confirm_hot_pixels(problem, initial_state(problem, plan.model))
    effort = Effort.EARLY_EXIT if plan.may_exit_early else Effort.UNTIL_FOUND
    pairs = plan.pairs or find_pairs(problem, state, plan.distrusted, effort)
    was_whole = not pairs
    fewest_components, was_stable, earlier = state.n_loose_components, False, list[int]()
    for number in range(1, _MOST_ROUNDS + 1):
        state = replace(state, factored=None)  # two factors at once are too large for some runs
        if len(pairs):
            state = add_pairs(problem, state, pairs)
        before, was_easy = _Round(state.matches, state.vectors), False
        if len(state.matches):
            state, was_easy = rematch(problem, confirm_hot_pixels(problem, state))
        change, is_stable = 0.0, True
        if len(state.matches):
            state = state.unsolved()
            state, change = solve(problem, state)
            is_stable = _is_stable(problem, state, change, before, earlier, was_easy=was_easy)
        _log_round(number, len(pairs), state, change)
        earlier.append(_fingerprint(state.matches))

        has_joined = state.n_loose_components < fewest_components
        pairs = MatchedPairs.joined()
        if (len(state.matches) or not was_whole) and (has_joined or (is_stable and not was_stable)):
            state, was_whole = confirm_hot_pixels(problem, state), is_stable
            effort = Effort.WHOLE if is_stable else Effort.SHALLOW
            pairs = find_pairs(problem, state, plan.distrusted, effort)
        if is_stable and not len(pairs):
            break
        fewest_components, was_stable = min(state.n_loose_components, fewest_components), is_stable
    else:
        log.debug("stopped at the limit of %d rounds", _MOST_ROUNDS)
        state = replace(state, converged=is_stable)
    return settle(problem, state) if change > tolerance(problem) else state


def _is_stable(
    problem: Problem,
    state: State,
    change: float,
    before: _Round,
    earlier: list[int],
    *,
    was_easy: bool,
) -> bool:
    """Whether another round would bring nothing new, with this ``change`` still to come.

    ``earlier`` has the fingerprints of the matches of the earlier rounds.
    """
    if change < SETTLED:
        is_same = _are_alike(before.matches, state.matches)
        if is_same or (was_easy and _hardly_moved(problem, state, before.places)):
            return True
    return change < _CYCLE_CHANGE and _fingerprint(state.matches) in earlier[:-1]


def _fingerprint(matches: Matches) -> int:
    return zlib.crc32(matches.source.tobytes())


def solve_given(problem: Problem, given: Matches, model: Model | None = None) -> State:
    """Solve with the user's matches, without those that contradict the rest unless not robust."""
    state = initial_state(problem, model).with_matches(problem, given)
    if len(given) and problem.survey.settings.robust:
        state = settle(problem, solve_robustly(problem, state, np.zeros(len(state.vectors))))
        if len(state.matches):
            state = state.with_matches(problem, agreeing(problem, state, given))
    return settle(problem, state)


def _are_alike(before: Matches, after: Matches) -> bool:
    """Whether the later matches use the sources of the earlier ones, but for a few."""
    size = max(before.source.max(), after.source.max()) + 1
    changed = np.bincount(before.source, minlength=size) != np.bincount(
        after.source, minlength=size
    )
    return bool(changed.sum() <= _EDGE_SHARE * len(after))


def _hardly_moved(problem: Problem, state: State, places: Array) -> bool:
    """Whether the matched sources are still about at the (sources, 3) places of their matching."""
    assert state.solution
    source = state.matches.source
    step = state.vectors.take(source, 0) - places.take(source, 0)
    chi2 = dot(step, step) / state.solution.residuals.variance
    has_moved = total(problem.source_group[source], chi2 - _GROUP_MOVE_CHI2) > 0
    return bool(chi2.mean() < _MEAN_MOVE_CHI2 and has_moved.mean() < _MOVED_SHARE)


def _log_round(number: int, n_pairs: int, state: State, change: float) -> None:
    if state.solution is None:
        log.debug("round %d: %d new links, and no match holds", number, n_pairs)
    elif log.isEnabledFor(logging.DEBUG):
        residuals = state.solution.residuals
        log.debug(
            "round %d: %d new links; %d of %d groups locked, %d to the reference; %d stars; "
            "residuals %.3g arcsec, chi-square %.3g each; next change %.2g sigma",
            number,
            n_pairs,
            state.is_connected.sum(),
            state.component.size,
            (state.component == TIED).sum(),
            state.matches.n_stars,
            np.sqrt(np.mean(residuals.offset**2)) / ARCSEC,
            residuals.chi2.sum() / (2 * residuals.freedom.sum()),
            change,
        )


def _log_verification(problem: Problem, found: Verification) -> None:
    counts = found.unverified.sum(), found.misses_reference.sum()
    log.debug("audit: %d groups in doubt, %d miss the reference", *counts)
    if found.rejections and log.isEnabledFor(logging.DEBUG):
        options = problem.survey.options
        index = options.index[np.unique(options.group, return_index=True)[1]]
        names = [*(f"frame {i}" for i in index), "the reference"]
        for first, second, competitor in found.rejections:
            log.debug(
                "  the lock of %s to %s is %s: a rival of %d stars lies %.3g arcsec away",
                names[first],
                names[second],
                competitor.decision.name.lower(),
                len(competitor.competing),
                competitor.distance / ARCSEC,
            )
