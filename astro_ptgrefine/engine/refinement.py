"""One mosaic from start to end: align it, choose its model, review its chips, and conclude."""

import logging
from dataclasses import replace

import numpy as np

from ..core.arrays import Index
from ..core.matches import Links
from ..core.survey import Survey
from .audit import chips
from .audit.diagnosis import diagnose
from .audit.verdicts import verdicts
from .choice.rounds import with_chosen_model
from .choice.sample import extended, is_too_large, sample_frames
from .choice.signs import shows_signs
from .conclusion import UnconstrainedError, conclude
from .loop import Alignment, align
from .outcome import Diagnosis, FrameOutcome, Outcome, Verdict
from .search.schedule import MostlyLostError
from .solve.anchors import choose_anchors, hold_anchors

log = logging.getLogger(__name__)


def refine_mosaics(mosaics: list[Survey], *, is_hasty: bool = False) -> list[Outcome]:
    """Each by itself. One whose arithmetic fails is left alone, and the rest go on.

    If hasty, one in which most frames do not lock at once gets an outcome that is not final.
    """
    outcomes = []
    for survey in mosaics:
        try:
            outcomes.append(refine_mosaic(survey, is_hasty=is_hasty))
        except UnconstrainedError:
            raise
        except MostlyLostError:
            frames = FrameOutcome.left_alone(survey.options.index, Verdict.NO_MATCH)
            outcomes.append(Outcome(frames, {}, is_final=False))
        except (np.linalg.LinAlgError, ArithmeticError, ValueError) as error:
            log.debug("the mosaic of frame %d failed", survey.options.index.min(), exc_info=True)
            frames = FrameOutcome.left_alone(survey.options.index, Verdict.FAILED)
            diagnoses = dict.fromkeys(frames.index.tolist(), Diagnosis(error=str(error)))
            outcomes.append(Outcome(replace(frames, n_sources=survey.counts), diagnoses))
    return outcomes


def refine_mosaic(survey: Survey, *, is_hasty: bool = False) -> Outcome:
    """Align the frames, leave out the chips that disagree with their groups, and report."""
    sizes = len(survey.frames), survey.n_groups, len(survey.detections), len(survey.reference)
    log.debug(
        "mosaic of frame %d: %d frames in %d groups, %d detections, %d reference stars",
        survey.options.index.min(),
        *sizes,
    )
    found, review = best_alignment(survey, Links.joined(), is_hasty=is_hasty)
    leaves = review.leaves
    if not (leaves.any() or review.misled):
        return finish(found)
    del found

    log.debug("solving again, without %d chips that disagree with their groups", leaves.sum())
    links = chips.links_without(survey, review) if review.misled else Links.joined()
    rest = chips.set_free(survey, leaves, emptied=True)
    chooses = survey.settings.chooses_model
    outcome = finish(best_alignment(rest, links)[0] if chooses else align(rest, links))
    verdict = np.where(leaves, Verdict.LEAVES_GROUP, outcome.frames.verdict)
    index, distance = survey.options.index[leaves].tolist(), review.distance[leaves]
    diagnoses = {i: Diagnosis(distance=d) for i, d in zip(index, distance, strict=True)}
    frames = replace(outcome.frames, verdict=verdict, n_sources=survey.counts)
    return replace(outcome, frames=frames, diagnoses=outcome.diagnoses | diagnoses)


def best_alignment(
    survey: Survey, links: Links, *, is_hasty: bool = False
) -> tuple[Alignment, chips.Review]:
    """Under the model that was asked for, or else the one that the data support."""
    found = align(survey, links, is_hasty=is_hasty)
    review = review_chips(found)
    if not survey.settings.chooses_model:
        return found, review
    start = found.state
    if review.blames_the_camera(survey):
        # Only the chips that were solved alone have found all their stars.
        assert review.alone
        start = replace(start, noise=review.alone.noise)
        start = start.with_matches(found.problem, review.alone.matches)
    elif not shows_signs(found.problem, start):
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
        chosen = best_alignment(survey.with_frames(frames), Links.joined())[0].problem.survey
        form = extended(survey, frames, chosen)
        found = align(form.applied_to(survey)) if form else None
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
    problem, state, plan, audit = found
    verdict = verdicts(problem, state, plan)
    diagnoses = diagnose(problem, state, plan, verdict)
    anchor: Index | None = None
    if state.solution is not None and not problem.survey.settings.absolute:
        anchor = choose_anchors(problem, state)
        state = hold_anchors(problem, state, anchor)
        verdict[(anchor == np.arange(anchor.size)) & (verdict == Verdict.RELATIVE)] = Verdict.ANCHOR
    return conclude(problem, state, verdict, anchor, audit, diagnoses)
