"""Choosing a model and matching under it, in turn: each improves the other."""

import logging
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ...core.ellipses import mean_variance
from ...core.matches import MatchedPairs
from ...core.survey import Survey
from ..iteration import Alignment, align
from ..state import State
from .choose import choose, with_stated_reference, with_unseen_places
from .score_tests import is_confused, pair_variance
from .spec import ModelSpec

log = logging.getLogger(__name__)

_MOST_CHOICES = 8  # three are usual


def with_chosen_model(rigid: Alignment, start: State) -> Alignment | None:
    """None if the data call for no more terms. ``start`` has the matches to choose from first."""
    for spec, found, state in _starting_points(rigid, start):
        if chosen := _choose_and_align(rigid.problem.survey, spec, found, state):
            return chosen
    return None


def _starting_points(
    rigid: Alignment, state: State
) -> Iterator[tuple[ModelSpec, Alignment, State]]:
    """Forms, their alignments, and the matches and errors to choose from: to be tried in turn."""
    problem, survey = rigid.problem, rigid.problem.survey
    if (
        survey.settings.distortion is None
        and survey.matches is None
        and is_confused(problem, state)
    ):
        # Under a cubic the errors stay small, and matching works its way out from the locks.
        spec = ModelSpec.any_cubic(survey)
        with suppress(np.linalg.LinAlgError):
            cubic = align(spec.applied_to(survey))
            now, then = (pair_variance(problem, s, s.noise) for s in (cubic.state, state))
            if 0 < now < then:
                yield spec, cubic, cubic.state
    yield ModelSpec.first(survey), rigid, state
    if trusting := with_stated_reference(problem, state):
        yield ModelSpec.first(survey), rigid, trusting


def _choose_and_align(
    survey: Survey, spec: ModelSpec, found: Alignment, state: State
) -> Alignment | None:
    """Choose a form, and match again under it, until it stays. None if it is the user's own."""
    first = ModelSpec.first(survey)
    for _ in range(_MOST_CHOICES):
        try:
            new, fit = choose(survey, found.problem, state, spec)
            if new.is_like(first):
                return None
            if new is spec:
                break
            chosen = with_unseen_places(new, found.problem, state).applied_to(survey)
            misfit = fit.noise**2 * mean_variance(state.noise.ellipse)
            tried = align(chosen, MatchedPairs.within(state.matches, misfit), fit.model)
        except np.linalg.LinAlgError:
            log.debug("a fuller model cannot be solved", exc_info=True)
            break
        if tried.state.solution is None:
            break
        spec, found, state = new, tried, tried.state
    return None if spec.is_like(first) else found
