"""One mosaic from start to end: solve it, revise the solution while a check can, and conclude."""

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..core.survey import Survey
from .candidate import Candidate, match_and_solve
from .checks import CHECKS, Context
from .conclusion import conclude
from .hypothesis import REQUIRED, Hypothesis, Revision
from .outcome import Diagnosis, FrameOutcome, Outcome, StatusCode
from .search.schedule import MostlyLostError

log = logging.getLogger(__name__)

# Revisions that are tried, whether or not they are kept. Most mosaics need none, and a lens that
# the headers lack needs about three.
MAX_REVISIONS = 24
NUMERICAL_FAILURES = np.linalg.LinAlgError, FloatingPointError


def refine_mosaics(mosaics: list[Survey], *, may_exit_early: bool = False) -> list[Outcome]:
    """Return the outcome of each mosaic. One whose arithmetic fails does not stop the others.

    With ``may_exit_early``, one in which most frames do not match at once gets an outcome that is
    not final, so that the quad search can be tried before the slow end of the near search.
    """
    outcomes = []
    for survey in mosaics:
        try:
            best, history = best_candidate(survey, may_exit_early=may_exit_early)
            outcomes.append(replace(conclude(best, survey.options.group), history=history))
        except MostlyLostError:
            frames = FrameOutcome.left_alone(survey.options.index, StatusCode.NO_MATCH)
            outcomes.append(Outcome(frames, {}, is_final=False))
        except NUMERICAL_FAILURES as error:
            log.debug("the mosaic of frame %d failed", survey.options.index.min(), exc_info=True)
            frames = FrameOutcome.left_alone(survey.options.index, StatusCode.FAILED)
            diagnoses = dict.fromkeys(frames.index.tolist(), Diagnosis(error=str(error)))
            outcomes.append(Outcome(replace(frames, n_sources=survey.counts), diagnoses))
    return outcomes


def best_candidate(
    survey: Survey, *, may_exit_early: bool = False
) -> tuple[Candidate, tuple[str, ...]]:
    """Return the solution that no check can improve, and the reason for each revision of it."""
    log.debug(
        "mosaic of frame %d: %d frames in %d groups, %d detections, %d reference stars",
        survey.options.index.min(),
        len(survey.frames),
        survey.n_groups,
        len(survey.detections),
        len(survey.reference),
    )
    context = Context(survey, drive=lambda sample: best_candidate(sample)[0])
    best = match_and_solve(Hypothesis.first(survey), may_exit_early=may_exit_early)
    history, revisions = list[str](), _revisions(best, context)
    for _ in range(MAX_REVISIONS):
        with _strict_arithmetic():
            revision = next(revisions, None)
        if revision is None:
            break
        log.debug("trying whether %s", revision.reason)
        if revision.least_gain == REQUIRED:
            del best, revisions  # two factors at once are too large for some runs
            best = match_and_solve(revision.hypothesis)
        elif better := _if_better(revision, best):
            best = better
        else:
            continue
        history.append(revision.reason)
        revisions = _revisions(best, context)
    return best, tuple(history)


def _strict_arithmetic() -> np.errstate:
    """Return a context in which a trial model that runs wild fails, where it would only warn."""
    return np.errstate(over="raise", divide="raise", invalid="raise")


def _revisions(best: Candidate, context: Context) -> Iterator[Revision]:
    """Yield what the checks propose, in their order. A later check runs only if it is reached."""
    for check in CHECKS:
        try:
            yield from check(best, context)
        except NUMERICAL_FAILURES:
            log.debug("%s cannot be checked", check.__name__, exc_info=True)


def _if_better(revision: Revision, best: Candidate) -> Candidate | None:
    """Return the solution under a revision, if it can be solved and gains enough on the best."""
    try:
        with _strict_arithmetic():
            candidate = match_and_solve(revision.hypothesis)
    except NUMERICAL_FAILURES:
        log.debug("that cannot be solved", exc_info=True)
        return None
    log.debug("it scores %.1f against %.1f", candidate.score, best.score)
    return candidate if candidate.score > best.score + revision.least_gain else None
