"""Searching, matching and solving under one hypothesis, until the matches are stable."""

import logging
import zlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core.arrays import Mask
from ..core.matches import MatchedPairs, Matches
from ..core.segments import total
from ..core.sphere import ARCSEC, Array, dot
from .hypothesis import Hypothesis
from .match.rematch import confirm_hot_pixels, rematch
from .problem import Problem
from .score import frame_scores
from .search.near import find_pairs
from .search.schedule import Effort
from .solve.model import Model
from .solve.robust import add_pairs, agreeing, solve_robustly
from .solve.steps import SETTLED, settle, solve, tolerance
from .state import TIED, State, initial_state
from .verify.census import Census
from .verify.verification import Verification, verify

log = logging.getLogger(__name__)

_MOST_ROUNDS = 20
_EDGE_SHARE = 0.01  # of the matches, which may come and go at the edge of the gate for ever
_CYCLE_CHANGE = 1.0  # sigma: matches that come round again are stable if they differ by less
# Matching again would find the same stars if the solve has moved them by under this chi-square on
# average, and has moved under this share of the groups by more than this.
_MEAN_MOVE_CHI2, _MOVED_SHARE, _GROUP_MOVE_CHI2 = 0.5, 0.001, 8

# A group has not settled if its matches still change by this share, and by this many.
_UNSETTLED_SHARE, _UNSETTLED_MATCHES = 0.1, 2


@dataclass(frozen=True)
class Candidate:
    """The solution under one hypothesis. What the checks ask of it is worked out when needed."""

    hypothesis: Hypothesis
    problem: Problem
    state: State
    is_unsettled: Mask  # (groups,): their matches were still changing at the last round

    @cached_property
    def frame_scores(self) -> Array:
        return frame_scores(self.problem, self.state)

    @property
    def score(self) -> float:
        return float(self.frame_scores.sum())

    @cached_property
    def census(self) -> Census:
        return Census.of(self.problem, self.state)

    @cached_property
    def verification(self) -> Verification:
        if self.problem.survey.matches is not None:
            return Verification.of_nothing(self.problem.survey.n_groups)
        found = verify(self.problem, self.state)
        _log_verification(self.problem, found)
        return found


class _Round(NamedTuple):
    """What a round starts from."""

    matches: Matches
    places: Array  # (sources, 3)


def match_and_solve(hypothesis: Hypothesis, *, may_exit_early: bool = False) -> Candidate:
    """Return the solution under a hypothesis.

    With ``may_exit_early``, the first search raises `MostlyLostError` if most groups do not match
    at once.
    """
    problem = Problem(hypothesis.modelled_survey)
    if (given := problem.survey.matches) is not None:
        state = solve_given(problem, given, hypothesis.start)
        return Candidate(hypothesis, problem, state, np.zeros(problem.survey.n_groups, bool))
    effort = Effort.EARLY_EXIT if may_exit_early else Effort.UNTIL_FOUND
    return Candidate(hypothesis, problem, *_iterate(problem, hypothesis, effort))


def _iterate(problem: Problem, hypothesis: Hypothesis, effort: Effort) -> tuple[State, Mask]:
    """Search, match and solve, until the matches are stable and no component can join another.

    A search is costly for frames that never match. So it runs only when components have just been
    joined, and once more, in full, when the priors and errors have settled.

    Returns the state, and the groups whose matches did not settle.
    """
    state = confirm_hot_pixels(problem, initial_state(problem, hypothesis.start))
    excluded, is_unsettled = hypothesis.exclusions.detections, np.zeros(state.component.size, bool)
    pairs = hypothesis.pairs or find_pairs(problem, state, excluded, effort)
    # A new model is no reason to repeat the costly end of the search, but new exclusions are.
    fullest = Effort.NOT_DEEP if hypothesis.spec and not excluded.any() else Effort.WHOLE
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
            effort = fullest if is_stable else Effort.SHALLOW
            pairs = find_pairs(problem, state, excluded, effort)
        if is_stable and not len(pairs):
            break
        fewest_components, was_stable = min(state.n_loose_components, fewest_components), is_stable
    else:
        log.debug("stopped at the limit of %d rounds", _MOST_ROUNDS)
        state = replace(state, converged=is_stable)
        is_unsettled = _still_changing(problem, before.matches, state.matches) & (not is_stable)
    return settle(problem, state) if change > tolerance(problem) else state, is_unsettled


def _still_changing(problem: Problem, before: Matches, after: Matches) -> Mask:
    """Return the (groups,) for which a round has changed many of the matches."""
    n_labels, changed = problem.survey.n_groups + 1, np.setxor1d(before.source, after.source)
    n_changed, n_matches = (
        np.bincount(problem.source_group[source], minlength=n_labels)[:-1]
        for source in (changed, after.source)
    )
    return (n_changed > _UNSETTLED_SHARE * n_matches) & (n_changed >= _UNSETTLED_MATCHES)


def _is_stable(
    problem: Problem,
    state: State,
    change: float,
    before: _Round,
    earlier: list[int],
    *,
    was_easy: bool,
) -> bool:
    """Return whether another round would bring nothing new, with this ``change`` to come.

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
    """Return whether the later matches use the sources of the earlier ones, but for a few."""
    size = max(before.source.max(), after.source.max()) + 1
    changed = np.bincount(before.source, minlength=size) != np.bincount(
        after.source, minlength=size
    )
    return bool(changed.sum() <= _EDGE_SHARE * len(after))


def _hardly_moved(problem: Problem, state: State, places: Array) -> bool:
    """Return whether the matched sources are still near the (sources, 3) places they had."""
    assert state.solution
    source = state.matches.source
    step = state.vectors.take(source, 0) - places.take(source, 0)
    chi2 = dot(step, step) / state.solution.residuals.variance
    has_moved = total(problem.source_group[source], chi2 - _GROUP_MOVE_CHI2) > 0
    return bool(chi2.mean() < _MEAN_MOVE_CHI2 and has_moved.mean() < _MOVED_SHARE)


def _log_round(number: int, n_pairs: int, state: State, change: float) -> None:
    if state.solution is None:
        log.debug("round %d: %d new pairs, and no match holds", number, n_pairs)
    elif log.isEnabledFor(logging.DEBUG):
        residuals = state.solution.residuals
        log.debug(
            "round %d: %d new pairs; %d of %d groups connected, %d to the reference; %d stars; "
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
    log.debug("verification: %d groups unverified, %d miss the reference", *counts)
    if found.rejections and log.isEnabledFor(logging.DEBUG):
        options = problem.survey.options
        index = options.index[np.unique(options.group, return_index=True)[1]]
        names = [*(f"frame {i}" for i in index), "the reference"]
        for first, second, competitor in found.rejections:
            log.debug(
                "  the offset of %s from %s is %s: another, of %d stars, lies %.3g arcsec away",
                names[first],
                names[second],
                competitor.decision.name.lower(),
                len(competitor.competing),
                competitor.distance / ARCSEC,
            )
