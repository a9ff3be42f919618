"""The checks of a solution, in order. Each yields the revisions that might mend what it finds."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ..core.arrays import Index, Mask
from ..core.ellipses import mean_variance
from ..core.matches import MatchedPairs
from ..core.survey import Survey
from .candidate import Candidate, match_and_solve
from .hypothesis import REQUIRED, Revision
from .outcome import named_frames
from .score import score_tolerance
from .search.near import pairs_at_input_wcs
from .select.choose import choose, with_stated_reference, with_unseen_places
from .select.sample import extended, is_too_large, sample_frames
from .select.score_tests import fails_score_tests
from .select.spec import ModelSpec
from .state import State
from .verify import chips
from .verify.rejections import without_rejected

log = logging.getLogger(__name__)

# A fault of the headers shows in many frames. With fewer than this share, each has its own.
_MANY_FRAMES = 0.2
_STARS_PER_COEFFICIENT = 5  # with more, one false match cannot bend a polynomial unseen


@dataclass
class Context:
    """What the checks share in the course of one mosaic."""

    survey: Survey  # with the user's groups
    drive: Callable[[Survey], Candidate]  # solves another survey, with all the checks
    done: set[str] = field(default_factory=set)  # the revisions that are worth proposing only once
    specs: list[ModelSpec] = field(default_factory=list)  # the models that have been proposed

    def is_first(self, name: str) -> bool:
        """Return whether this revision is new, and note that it no longer is."""
        is_new = name not in self.done
        self.done.add(name)
        return is_new


def unexplained_stars(best: Candidate, context: Context) -> Iterator[Revision]:
    """Let the input WCS and a general model compete, where frames leave much unexplained."""
    survey, state, hypothesis = best.problem.survey, best.state, best.hypothesis
    if survey.matches is not None or state.solution is None:
        return
    is_unexplained = best.census.is_unexplained
    if not is_unexplained.any():
        return
    words = f"much of {_named(survey, is_unexplained)} was unexplained"
    margin = score_tolerance(best.score)
    if not survey.options.is_guessed.any() and context.is_first("input WCS"):
        pairs = pairs_at_input_wcs(best.problem, state)
        if len(pairs):
            reason = f"{words}, and the matches at the input WCS explain more"
            yield Revision(hypothesis.with_model(hypothesis.spec, pairs), reason, margin)
    n_connected = state.is_connected[survey.options.group].sum()
    is_open = survey.settings.chooses_model and context.survey.settings.distortion is None
    if not is_open or is_too_large(survey):
        return
    reason = f"{words}, and a model with a scale, a skew and a distortion explains more"
    if is_unexplained.sum() >= _MANY_FRAMES * n_connected and context.is_first("general model"):
        # The first matches may be few, but they are surer than those that a misfit has let in.
        general = ModelSpec.general(hypothesis.survey, is_tied=state.is_tied)
        yield Revision(hypothesis.with_model(general), reason, 0.0)
    is_alone = (np.bincount(survey.options.group) == 1)[survey.options.group]
    is_odd = is_unexplained & is_alone
    if 0 < is_odd.sum() < _MANY_FRAMES * n_connected + 1 < n_connected and context.is_first("own"):
        spec = hypothesis.spec or ModelSpec.first(hypothesis.survey)
        pairs = _pairs_of(state, without=is_odd[survey.detections.frame])
        general = spec.with_general_for(hypothesis.survey, is_odd)
        yield Revision(hypothesis.with_model(general, pairs), reason, score_tolerance(0.0))


def false_matches(best: Candidate, context: Context) -> Iterator[Revision]:
    """Take out the matches that fail verification, however well they score."""
    found, survey = best.verification, best.problem.survey
    if found.unverified.any():
        hypothesis = without_rejected(best.problem, best.state, found, best.hypothesis)
        fault = "had a competing solution" if found.rejections else "could not be verified"
        frames = _named(survey, found.unverified[survey.options.group])
        yield Revision(hypothesis, f"the matches of {frames} {fault}, and were dropped", REQUIRED)


def chips_out_of_place(best: Candidate, context: Context) -> Iterator[Revision]:
    """Solve the chips of doubtful groups alone, and give an offset to those that disagree."""
    problem, state, hypothesis = best.problem, best.state, best.hypothesis
    survey, users_group = problem.survey, context.survey.options.group
    group = survey.options.group
    if (is_torn := chips.are_torn(users_group, state.component[group])).any():
        context.done.add("chips")
        together = np.where(is_torn, users_group, users_group.size + group)
        reason = f"{_named(survey, is_torn)} did not hold together, and were made one group again"
        yield Revision(hypothesis.regrouped(together), reason, REQUIRED)
    if "chips" in context.done or not (is_odd := chips.odd_chips(problem, state)).any():
        return
    pairs = _pairs_of(state, without=is_odd[problem.survey.detections.frame])
    for tried in chips.to_try_alone(problem, state, is_odd):
        log.debug("solving %d chips by themselves", tried.sum())
        alone = match_and_solve(hypothesis.regrouped(_set_free(group, tried), pairs))
        if chips.can_compare(group, alone.problem, alone.state):
            break
    if alone.state.solution is None:
        return
    disagrees = chips.disagreement(group, alone.problem, alone.state) > 0
    # Only the chips that were solved alone have found all their stars.
    if survey.settings.chooses_model and chips.is_systematic(group, disagrees):
        complete = replace(state, noise=alone.state.noise)
        yield from _chosen_model(best, complete.with_matches(problem, alone.state.matches), context)
    pairs = _pairs_of(alone.state)
    if disagrees.any():
        reason = f"{_named(survey, disagrees)} had to move apart from the rest of the exposure"
        yield Revision(hypothesis.regrouped(_set_free(group, disagrees), pairs), reason, 0.0)
    if len(alone.state.matches) > len(state.matches):
        reason = "the chips found more stars by themselves than their groups had"
        yield Revision(hypothesis.regrouped(group, pairs), reason, score_tolerance(best.score))


def missing_terms(best: Candidate, context: Context) -> Iterator[Revision]:
    """Choose the model that the matches support, unless the rigid one leaves no sign of more."""
    problem, state, hypothesis = best.problem, best.state, best.hypothesis
    if not problem.survey.settings.chooses_model or state.solution is None:
        return
    is_plain = hypothesis.spec is None
    if is_plain and not fails_score_tests(problem, state):
        return
    yield from _chosen_model(best, state, context)
    trusting = with_stated_reference(problem, state)
    if trusting and (is_plain or best.census.is_unexplained.any()):
        yield from _chosen_model(best, trusting, context)


def needless_terms(best: Candidate, context: Context) -> Iterator[Revision]:
    """Let a radial term compete with a polynomial that has few stars for each coefficient.

    The choice of model takes the matches as true, and such a polynomial can bend to a false one.
    """
    state, spec = best.state, best.hypothesis.spec
    if spec is None or not best.problem.survey.has_chosen_polynomial or spec.degree < 2:
        return
    n_matched = state.is_matched[best.problem.n_detections :].sum() or state.matches.n_stars
    is_loose = n_matched < _STARS_PER_COEFFICIENT * state.model.n_free_coefficients
    if is_loose and spec.has_free_form and context.is_first("radial"):
        pairs = MatchedPairs.within(state.matches)
        reason = "a radial distortion explains more than a polynomial that few stars fix"
        radial = spec.radial_only(is_tied=state.is_tied)
        yield Revision(best.hypothesis.with_model(radial, pairs), reason, 0.0)


CHECKS = unexplained_stars, false_matches, chips_out_of_place, missing_terms, needless_terms


def _chosen_model(best: Candidate, state: State, context: Context) -> Iterator[Revision]:
    """Yield the model that the matches and errors of a state call for, if it is a new one."""
    hypothesis, survey = best.hypothesis, best.hypothesis.survey
    first, least_gain = ModelSpec.first(survey), -score_tolerance(best.score)
    if is_too_large(survey):
        if context.is_first("sample"):
            frames = sample_frames(survey)
            log.debug("choosing the model on %d of %d frames", frames.size, len(survey.frames))
            sample = context.drive(survey.with_frames(frames))
            if spec := extended(survey, frames, sample.problem.survey):
                reason = f"a sample of {frames.size} frames called for {spec.in_words}"
                yield Revision(hypothesis.with_model(spec), reason, least_gain)
        return
    now = hypothesis.spec or first
    spec, fit = choose(survey, best.problem, state, now)
    if spec is now or spec.is_like(now) or any(spec.is_like(old) for old in context.specs):
        return
    context.specs.append(spec)
    misfit = fit.noise**2 * mean_variance(state.noise.ellipse)
    pairs = MatchedPairs.within(state.matches, misfit)
    chosen = None if spec.is_like(first) else with_unseen_places(spec, best.problem, state)
    revised = hypothesis.with_model(chosen, pairs, fit.model)
    yield Revision(revised, f"the matches called for {spec.in_words}", least_gain)


def _pairs_of(state: State, without: Mask | None = None) -> MatchedPairs:
    """Return the matches of a state as pairs to start from, but for some (detections,)."""
    matches = state.matches
    if without is not None:
        matches = matches.keeping(~np.isin(matches.source, np.flatnonzero(without)))
    return MatchedPairs.within(matches, mean_variance(state.noise.ellipse))


def _set_free(group: Index, is_free: Mask) -> Index:
    """Return (frames,) group labels in which each of the free frames is a group by itself."""
    return np.where(is_free, group.size + np.arange(group.size), group)


def _named(survey: Survey, chosen: Mask) -> str:
    return named_frames(survey.options.index[chosen])
