"""The steps of a refinement, in order."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .core.arrays import Mask, Reference
from .core.sphere import Array, norm
from .core.survey import Survey, default_search_radius
from .core.tasks import run_tasks
from .core.threads import one_thread_if_small
from .engine.driver import refine_mosaics
from .engine.mosaics import batches, split
from .engine.outcome import FrameOutcome, Outcome, StatusCode, is_refined
from .engine.prepare import canonical
from .exceptions import PtgrefineWarning
from .inputs.frames import Observations
from .inputs.keywords import RefineOptions
from .inputs.kinds import ReferenceLike
from .inputs.reference import read_reference
from .inputs.request import make_survey, read_settings
from .inputs.solved import SolvedWCS
from .reference import fetch_over, names_a_catalog
from .report import tables, warn
from .report.corrected import corrected_wcs
from .report.status import StatusContext
from .reseating import Reseated, nominal_frames, reseat, with_new_starts
from .result import Refinement
from .reuse.joining import about_anchors
from .reuse.reference_image import image_stars, is_image
from .wcs.marks import NOMINAL, mark_on, require_sky

_DAY = 1 / 365.25  # years


def read_or_defer(
    reference: ReferenceLike | None, columns: dict[str, str] | None
) -> Reference | str | None:
    """A catalog's name stays a name until the footprints are known."""
    if reference is None or (isinstance(reference, str) and names_a_catalog(reference)):
        return reference
    if columns is None and is_image(reference):
        return read_reference(image_stars(reference))
    return read_reference(reference, columns=columns)


def run(
    observations: Observations,
    reference: Reference | str | None,
    options: RefineOptions,
    given: RefineOptions | None = None,
) -> tuple[Refinement, list[PtgrefineWarning]]:
    """The result, and the warnings that the caller is to raise about it.

    ``given`` has the options as the user gave them, if headers have supplied others since.
    """
    settings = read_settings(options, absolute=reference is not None)
    for adapter in observations.wcs:
        if settings.distortion is not None:
            adapter.require_sip()
        if settings.absolute:
            require_sky(adapter.original, adapter.name)
    is_guessed = np.array([bool(mark_on(adapter.original)) for adapter in observations.wcs])

    survey, mosaics, outcomes, seated = _solved(observations, reference, options, given, is_guessed)
    outcomes, found, wcs, held_back = _as_carried(seated.observations, mosaics, outcomes, options)
    for i, placement in seated.placements.items():  # their sources were taken out
        if not placement.is_allowed and found.status_code[i] == StatusCode.NO_SOURCES:
            found.status_code[i] = StatusCode.NO_MATCH
    for i in np.flatnonzero(seated.moved & ~is_refined(found.status_code)).tolist():
        wcs[i] = observations.wcs[i].copy()
    is_nominal = nominal_frames(found, is_guessed)
    for i in np.flatnonzero(is_guessed & is_refined(found.status_code)).tolist():
        wcs[i].wcs.name = NOMINAL if is_nominal[i] else ""

    diagnoses = {index: one for outcome in outcomes for index, one in outcome.diagnoses.items()}
    context = StatusContext(
        diagnoses,
        seated.placements,
        is_guessed,
        is_nominal,
        norm(observations.frames.jacobian[:, 1]),
    )
    frames = tables.frame_table(observations.frames, found, context, settings)
    matches = tables.match_table(outcomes)
    result = Refinement(
        wcs,
        frames,
        matches,
        sum(outcome.chi2 for outcome in outcomes),
        sum(outcome.dof for outcome in outcomes),
        [(o.frames.index, o.covariance) for o in outcomes if o.covariance is not None],
        np.where(
            is_guessed[:, None, None],
            seated.observations.frames.corners,
            observations.frames.corners,
        ),
        observations.of_rows("pixel", matches["frame"], matches["row"]),
        converged=bool(found.converged.all()),
        _match_flux=observations.of_rows("flux", matches["frame"], matches["row"]),
        _status_codes=found.status_code,
        _inputs=[None if is_guessed[i] else w.original for i, w in enumerate(observations.wcs)],
    )
    return _leading_to_its_errors(result, observations.frames.epoch), [
        *about_anchors(result),
        *warn.about_nominal(is_nominal, settings),
        *warn.about_reference(survey, mosaics, found),
        *warn.about_pattern(found, settings, held_back),
    ]


def _solved(
    observations: Observations,
    reference: Reference | str | None,
    options: RefineOptions,
    given: RefineOptions | None,
    is_guessed: Mask,
) -> tuple[Survey, list[Survey], list[Outcome], Reseated]:
    """Solve; find the frames that are lost; and solve their mosaics again from their new places.

    Frames that have only hints would not lock to a reference, so they skip the first step.
    """
    catalog = reference if isinstance(reference, str) else None
    is_blind = reference is not None and is_guessed.all() and options["matches"] is None
    survey = _survey(
        observations, Reference.empty() if is_blind and catalog else reference, options
    )
    mosaics = [] if is_blind else split(survey)
    outcomes = _outcomes(mosaics, options, may_exit_early=True)
    found = tables.all_frames(is_guessed.size, outcomes)
    if is_blind:
        found.status_code[survey.options.index] = StatusCode.NO_MATCH

    seated = reseat(observations, survey, found, outcomes, catalog, given or options)
    has_changed = seated.moved.any() or is_blind
    if has_changed:
        survey = with_new_starts(_survey(seated.observations, reference, options), seated.moved)
    if has_changed or not all(outcome.is_final for outcome in outcomes):
        mosaics, outcomes = _solved_again(survey, outcomes, seated.moved, options)
    return survey, mosaics, outcomes, seated


def _survey(
    observations: Observations, reference: Reference | str | None, options: RefineOptions
) -> Survey:
    if isinstance(reference, str):
        radius = read_settings(options, absolute=True).search_radius
        reference = fetched(observations, reference, radius)
    return canonical(make_survey(options, observations, reference), options["brightest"])


def _outcomes(
    mosaics: list[Survey], options: RefineOptions, *, may_exit_early: bool = False
) -> list[Outcome]:
    if not mosaics:
        return []
    work, executor = partial(refine_mosaics, may_exit_early=may_exit_early), options["executor"]
    shown: dict[str, Any] = {"progress": options["progress"], "label": "Refining"}
    with one_thread_if_small(max(len(mosaic.detections) for mosaic in mosaics)):
        done = run_tasks(work, batches(mosaics), executor=executor, **shown)
    return [outcome for batch in done for outcome in batch]


def _solved_again(
    survey: Survey, old: list[Outcome], moved: Mask, options: RefineOptions
) -> tuple[list[Survey], list[Outcome]]:
    """The mosaics and their outcomes. Those that no lost frame has joined or left keep theirs."""
    stands = {
        o.frames.index.tobytes(): o for o in old if o.is_final and not moved[o.frames.index].any()
    }
    mosaics = split(survey)
    kept = [stands.get(mosaic.options.index.tobytes()) for mosaic in mosaics]
    new = iter(_outcomes([m for m, o in zip(mosaics, kept, strict=True) if o is None], options))
    return mosaics, [outcome or next(new) for outcome in kept]


def _as_carried(
    observations: Observations,
    mosaics: list[Survey],
    outcomes: list[Outcome],
    options: RefineOptions,
) -> tuple[list[Outcome], FrameOutcome, list[Any], Mask]:
    """The outcomes, their frames in input order, the new WCS, and the frames that were held back.

    Those are frames whose WCS cannot take the model that was chosen. Their mosaics are solved
    again with less, which is cheaper than asking every WCS of every run what it can take.
    """
    mosaics, outcomes = list(mosaics), list(outcomes)
    held_back = np.zeros(len(observations.wcs), bool)
    while True:
        found = tables.all_frames(held_back.size, outcomes)
        wcs, failed = corrected_wcs(observations.wcs, found, outcomes)
        failed[observations.cubes] |= found.degree[observations.cubes] > 1
        plainer = {
            i: _plainer(mosaic, observations, failed & (found.degree > 1))
            for i, mosaic in enumerate(mosaics)
            if mosaic.settings.chooses_model and failed[mosaic.options.index].any()
        }
        if not plainer:
            found.status_code[failed] = StatusCode.INEXPRESSIBLE
            return outcomes, found, wcs, held_back
        held_back |= failed
        for i, outcome in zip(plainer, _outcomes(list(plainer.values()), options), strict=True):
            mosaics[i], outcomes[i] = plainer[i], outcome


def _plainer(mosaic: Survey, observations: Observations, too_curved: Mask) -> Survey:
    """With no polynomial for the frames that cannot take one; or if that is not all, no choice."""
    index, most = mosaic.options.index, mosaic.options.most_degree
    if mosaic.settings.distortion is not None or not too_curved[index].any():
        return replace(mosaic, settings=replace(mosaic.settings, chooses_model=False))
    is_stiff = too_curved[index] | np.isin(index, observations.cubes)
    is_stiff |= [observations.wcs[i].why_not_sip() is not None for i in index]
    most = np.where(is_stiff, np.minimum(most, 1), most)
    return replace(mosaic, options=replace(mosaic.options, most_degree=most))


def _leading_to_its_errors(result: Refinement, epoch: Array) -> Refinement:
    """Where the frames span days, a catalog of motions can find the errors from ``result.wcs``.

    Otherwise the list stays plain, so that keeping it does not keep the whole solution.
    """
    dates = epoch[np.isfinite(epoch)]
    if not dates.size or np.ptp(dates) < _DAY:
        return result
    wcs = SolvedWCS(result.wcs)
    wcs.refinement = result
    return replace(result, wcs=wcs)


def fetched(observations: Observations, catalog: str, margin: Array | float | None) -> Reference:
    frames = observations.frames
    margin = default_search_radius(frames) if margin is None else margin
    return read_reference(fetch_over(frames.corners, catalog, margin))
