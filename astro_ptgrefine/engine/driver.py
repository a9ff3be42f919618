"""One mosaic from start to end: align it, choose its model, review its chips, and conclude."""

import logging
from dataclasses import replace

import numpy as np

from ..core.arrays import Index
from ..core.matches import MatchedPairs
from ..core.survey import Survey
from .conclusion import UnconstrainedError, conclude
from .iteration import Alignment, align
from .outcome import Diagnosis, FrameOutcome, Outcome, StatusCode
from .search.schedule import MostlyLostError
from .select.rounds import with_chosen_model
from .select.sample import extended, is_too_large, sample_frames
from .select.score_tests import fails_score_tests
from .solve.anchors import choose_anchors, hold_anchors
from .verify import chips
from .verify.status_codes import diagnose, status_codes

log = logging.getLogger(__name__)


def refine_mosaics(mosaics: list[Survey], *, may_exit_early: bool = False) -> list[Outcome]:
    """Each by itself. One whose arithmetic fails is left alone, and the rest go on.

    If hasty, one in which most frames do not lock at once gets an outcome that is not final.
    """
    outcomes = []
    for survey in mosaics:
        try:
            outcomes.append(refine_mosaic(survey, may_exit_early=may_exit_early))
        except UnconstrainedError:
            raise
        except MostlyLostError:
            frames = FrameOutcome.left_alone(survey.options.index, StatusCode.NO_MATCH)
            outcomes.append(Outcome(frames, {}, is_final=False))
        except (np.linalg.LinAlgError, ArithmeticError, ValueError) as error:
            log.debug("the mosaic of frame %d failed", survey.options.index.min(), exc_info=True)
            frames = FrameOutcome.left_alone(survey.options.index, StatusCode.FAILED)
            diagnoses = dict.fromkeys(frames.index.tolist(), Diagnosis(error=str(error)))
            outcomes.append(Outcome(replace(frames, n_sources=survey.counts), diagnoses))
    return outcomes


def refine_mosaic(survey: Survey, *, may_exit_early: bool = False) -> Outcome:
    """Align the frames, leave out the chips that disagree with their groups, and report."""
    sizes = len(survey.frames), survey.n_groups, len(survey.detections), len(survey.reference)
    log.debug(
        "mosaic of frame %d: %d frames in %d groups, %d detections, %d reference stars",
        survey.options.index.min(),
        *sizes,
    )
    found, review = best_alignment(survey, MatchedPairs.joined(), may_exit_early=may_exit_early)
    leaves = review.leaves
    if not (leaves.any() or review.misled):
        return finish(found)
    del found

    log.debug("solving again, without %d chips that disagree with their groups", leaves.sum())
    pairs = chips.pairs_without(survey, review) if review.misled else MatchedPairs.joined()
    rest = chips.set_free(survey, leaves, emptied=True)
    chooses = survey.settings.chooses_model
    outcome = finish(best_alignment(rest, pairs)[0] if chooses else align(rest, pairs))
    status_code = np.where(leaves, StatusCode.LEAVES_GROUP, outcome.frames.status_code)
    index, distance = survey.options.index[leaves].tolist(), review.distance[leaves]
    diagnoses = {i: Diagnosis(distance=d) for i, d in zip(index, distance, strict=True)}
    frames = replace(outcome.frames, status_code=status_code, n_sources=survey.counts)
    return replace(outcome, frames=frames, diagnoses=outcome.diagnoses | diagnoses)


def best_alignment(
    survey: Survey, pairs: MatchedPairs, *, may_exit_early: bool = False
) -> tuple[Alignment, chips.Review]:
    """Under the model that was asked for, or else the one that the data support."""
    found = align(survey, pairs, may_exit_early=may_exit_early)
    review = review_chips(found)
    if not survey.settings.chooses_model:
        return found, review
    start = found.state
    if review.blames_the_camera(survey):
        # Only the chips that were solved alone have found all their stars.
        assert review.alone
        start = replace(start, noise=review.alone.noise)
        start = start.with_matches(found.problem, review.alone.matches)
    elif not fails_score_tests(found.problem, start):
        return found, review
    is_large = is_too_large(survey)
    chosen = _with_model_of_sample(survey) if is_large else with_chosen_model(found, start)
    if chosen is None:
        return found, review
    # A model that has bent towards one stray chip may lose others with it.
    second = review_chips(chosen)
    return chosen, review if 0 < review.leaves.sum() <= second.leaves.sum() else second


def _with_model_of_sample(survey: Survey) -> Alignment | None:
    frames = sample_frames(survey)
    log.debug("choosing the model on %d of %d frames", frames.size, len(survey.frames))
    try:
        chosen = best_alignment(survey.with_frames(frames), MatchedPairs.joined())[0].problem.survey
        spec = extended(survey, frames, chosen)
        found = align(spec.applied_to(survey)) if spec else None
    except np.linalg.LinAlgError:
        log.debug("a fuller model cannot be solved", exc_info=True)
        return None
    return found if found and found.state.solution else None


def review_chips(found: Alignment) -> chips.Review:
    """Solve the chips of groups by themselves, and compare."""
    survey = found.problem.survey
    if not (tried := chips.to_try_alone(found.problem, found.state)).any():
        return chips.Review(tried, np.full(tried.size, np.nan), misled=False, alone=None)
    log.debug("solving %d chips by themselves", tried.sum())
    return chips.compare(found[:2], align(chips.set_free(survey, tried))[:2], tried)


def finish(found: Alignment) -> Outcome:
    """Give the verdicts, hold the anchors, and measure the result."""
    problem, state, plan, verify = found
    status_code = status_codes(problem, state, plan)
    diagnoses = diagnose(problem, state, plan, status_code)
    anchor: Index | None = None
    if state.solution is not None and not problem.survey.settings.absolute:
        anchor = choose_anchors(problem, state)
        state = hold_anchors(problem, state, anchor)
        status_code[(anchor == np.arange(anchor.size)) & (status_code == StatusCode.RELATIVE)] = (
            StatusCode.ANCHOR
        )
    return conclude(problem, state, status_code, anchor, verify, diagnoses)
