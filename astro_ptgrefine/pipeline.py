"""The steps of a refinement, in order."""

from dataclasses import replace
from typing import Any

import numpy as np

from .core.arrays import Mask, Reference
from .core.sphere import Array
from .core.survey import Survey, default_search_radius
from .core.tasks import run_tasks
from .engine.mosaics import batches, split
from .engine.outcome import FrameOutcome, Outcome, Verdict
from .engine.prepare import canonical
from .engine.refinement import refine_mosaics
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
from .result import Refinement
from .reuse.joining import about_anchors
from .reuse.reference_image import image_stars, is_image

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
    observations: Observations, reference: Reference | str | None, options: RefineOptions
) -> tuple[Refinement, list[PtgrefineWarning]]:
    """The result, and the warnings that the caller is to raise about it."""
    settings = read_settings(options, absolute=reference is not None)
    if settings.distortion is not None:
        for adapter in observations.wcs:
            adapter.require_sip()
    if isinstance(reference, str):
        reference = fetched(observations, reference, settings.search_radius)
    survey = canonical(make_survey(options, observations, reference), options["brightest"])
    mosaics = split(survey)
    outcomes, found, wcs, held_back = _solved(observations, mosaics, options)
    diagnoses = {index: one for outcome in outcomes for index, one in outcome.diagnoses.items()}
    frames = tables.frame_table(observations.frames, found, diagnoses, settings)
    matches = tables.match_table(outcomes)
    result = Refinement(
        wcs,
        frames,
        matches,
        sum(outcome.chi2 for outcome in outcomes),
        sum(outcome.dof for outcome in outcomes),
        [(o.frames.index, o.covariance) for o in outcomes if o.covariance is not None],
        observations.frames.corners,
        observations.pixels_of(matches["frame"], matches["row"]),
        converged=bool(found.converged.all()),
        _verdicts=found.verdict,
        _inputs=[adapter.original for adapter in observations.wcs],
    )
    return _leading_to_its_errors(result, observations.frames.epoch), [
        *about_anchors(result),
        *warn.about_reference(survey, mosaics, found),
        *warn.about_pattern(found, settings, held_back),
    ]


def _solved(
    observations: Observations, mosaics: list[Survey], options: RefineOptions
) -> tuple[list[Outcome], FrameOutcome, list[Any], Mask]:
    """The outcomes, their frames in input order, the new WCS, and the frames that were held back.

    Those are frames whose WCS cannot take the model that was chosen. Their mosaics are solved
    again with less, which is cheaper than asking every WCS of every run what it can take.
    """
    outcomes, held_back = _outcomes(mosaics, options), np.zeros(len(observations.wcs), bool)
    mosaics = list(mosaics)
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
            found.verdict[failed] = Verdict.INEXPRESSIBLE
            return outcomes, found, wcs, held_back
        held_back |= failed
        for i, outcome in zip(plainer, _outcomes(list(plainer.values()), options), strict=True):
            mosaics[i], outcomes[i] = plainer[i], outcome


def _outcomes(mosaics: list[Survey], options: RefineOptions) -> list[Outcome]:
    executor, progress = options["executor"], options["progress"]
    done = run_tasks(
        refine_mosaics, batches(mosaics), executor=executor, progress=progress, label="Refining"
    )
    return [outcome for batch in done for outcome in batch]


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
