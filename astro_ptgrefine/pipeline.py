"""The steps of a refinement, in order."""

from typing import Any

from .alignment.batches import split
from .alignment.chips import align
from .alignment.survey import default_search_radius
from .core.arrays import Reference
from .core.sphere import Array
from .core.tasks import run_tasks
from .exceptions import PtgrefineWarning
from .inputs.frames import Observations
from .inputs.reference import read_reference
from .inputs.request import Request
from .reference import CATALOGS, fetch_over
from .report import tables, warn
from .report.corrected import corrected_wcs
from .result import Refinement


def names_a_service(reference: Any) -> bool:
    return isinstance(reference, str) and reference.lower() in CATALOGS


def read_or_defer(reference: Any, columns: Any) -> Reference | str | None:
    """A catalog's name stays a name until the footprints are known."""
    if reference is None or names_a_service(reference):
        return reference
    return read_reference(reference, columns=columns)


def run(
    observations: Observations,
    reference: Reference | str | None,
    request: Request,
    executor: Any,
    progress: bool,
) -> tuple[Refinement, list[PtgrefineWarning]]:
    """The result, and the warnings that the caller is to raise about it."""
    if request.distortion is not None:
        for adapter in observations.wcs:
            adapter.require_sip()
    if isinstance(reference, str):
        reference = fetched(observations, reference, request.settings(absolute=True).search_radius)
    survey = request.survey(observations, reference)
    batches = split(survey) if len(survey.frames) else []
    outcomes = run_tasks(align, batches, executor=executor, progress=progress, label="Refining")

    found = tables.all_frames(observations.frames, outcomes)
    matches = tables.match_table(outcomes)
    result = Refinement(
        corrected_wcs(observations.wcs, found, outcomes, request.distortion),
        tables.frame_table(observations.frames, found, survey.settings),
        matches,
        sum(outcome.chi2 for outcome in outcomes),
        sum(outcome.dof for outcome in outcomes),
        [(o.frames.index, o.covariance) for o in outcomes if o.covariance is not None],
        observations.frames.corners,
        observations.pixels_of(matches["frame"], matches["row"]),
    )
    return result, [
        *warn.about_reference(batches, found),
        *warn.about_pattern(found, survey.settings),
    ]


def fetched(observations: Observations, catalog: str, margin: Array | float | None) -> Reference:
    frames = observations.frames
    margin = default_search_radius(frames) if margin is None else margin
    return read_reference(fetch_over(frames.corners, catalog.lower(), margin))
