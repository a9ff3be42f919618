"""The steps of a refinement, in order."""

from dataclasses import replace

import numpy as np

from .core.arrays import Mask, Reference
from .core.segments import total
from .core.sphere import Array, norm
from .engine.outcome import FrameOutcome, StatusCode, is_refined, named_frames
from .exceptions import PtgrefineWarning
from .inputs.frames import Observations
from .inputs.keywords import RefineOptions
from .inputs.kinds import ReferenceLike
from .inputs.reference import read_reference
from .inputs.request import read_settings
from .inputs.solved import SolvedWCS
from .reference import names_a_catalog
from .regrouping import Solved, solve_all
from .report import tables, warn
from .report.corrected import corrected_wcs
from .report.status import StatusContext
from .result import Refinement
from .reuse.joining import about_anchors
from .reuse.reference_image import image_stars, is_image
from .wcs.marks import NOMINAL, mark_on, require_sky

_DAY = 1 / 365.25  # years


def read_or_defer(
    reference: ReferenceLike | None, columns: dict[str, str] | None
) -> Reference | str | None:
    """Return the reference's stars. A catalog's name stays one until the footprints are known."""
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
) -> tuple[Refinement, list[PtgrefineWarning], float]:
    """Return the result, the warnings that the caller is to raise about it, and its score.

    ``given`` has the options as the user gave them, if headers have supplied others since.
    """
    settings = read_settings(options, absolute=reference is not None)
    for adapter in observations.wcs:
        if settings.distortion is not None:
            adapter.require_sip()
        if settings.absolute:
            require_sky(adapter.original, adapter.name)
    is_guessed = np.array([bool(mark_on(adapter.original)) for adapter in observations.wcs])

    solved = solve_all(observations, reference, options, given or options, is_guessed)
    outcomes, found = solved.outcomes, tables.all_frames(is_guessed.size, solved.outcomes)
    wcs, failed = corrected_wcs(solved.adapters, found, outcomes)
    failed[observations.cubes] |= found.degree[observations.cubes] > 1
    # An exposure is refined whole or not at all.
    index, group = solved.survey.options.index, solved.survey.options.group
    found.status_code[index[(total(group, failed[index]) > 0)[group]]] = StatusCode.INEXPRESSIBLE
    for i, placement in solved.placements.items():  # their sources were taken out
        if not placement.is_allowed and found.status_code[i] == StatusCode.NO_SOURCES:
            found.status_code[i] = StatusCode.NO_MATCH
    is_left_alone = ~is_refined(found.status_code)
    for i in np.flatnonzero(is_left_alone).tolist():
        if i in solved.placements or found.status_code[i] == StatusCode.INEXPRESSIBLE:
            wcs[i] = observations.wcs[i].copy()
    is_nominal = _nominal_frames(found, is_guessed)
    for i in np.flatnonzero(is_guessed & is_refined(found.status_code)).tolist():
        wcs[i].wcs.name = NOMINAL if is_nominal[i] else ""

    diagnoses = {index: one for outcome in outcomes for index, one in outcome.diagnoses.items()}
    context = StatusContext(
        diagnoses,
        solved.placements,
        is_guessed,
        is_nominal,
        norm(observations.frames.jacobian[:, 1]),
    )
    frames = tables.frame_table(observations.frames, found, context, settings)
    matches = tables.match_table(outcomes)
    corners = observations.frames.corners.copy()
    for mosaic in solved.mosaics:  # hints give no footprint worth showing
        is_hinted = is_guessed[mosaic.options.index]
        corners[mosaic.options.index[is_hinted]] = mosaic.frames.corners[is_hinted]
    result = Refinement(
        wcs,
        frames,
        matches,
        sum(outcome.chi2 for outcome in outcomes),
        sum(outcome.dof for outcome in outcomes),
        [(o.frames.index, o.covariance) for o in outcomes if o.covariance is not None],
        corners,
        observations.of_rows("pixel", matches["frame"], matches["row"]),
        converged=bool(found.converged.all()),
        history=_history(solved),
        _match_flux=observations.of_rows("flux", matches["frame"], matches["row"]),
        _status_codes=found.status_code,
        _inputs=[None if is_guessed[i] else w.original for i, w in enumerate(observations.wcs)],
    )
    remarks = [
        *about_anchors(result),
        *warn.about_nominal(is_nominal, settings),
        *warn.about_reference(solved.survey, solved.mosaics, found),
        *warn.about_pattern(found, settings, solved.is_held_back),
    ]
    score = float(found.score[~is_left_alone].sum())
    return _leading_to_its_errors(result, observations.frames.epoch), remarks, score


def _nominal_frames(found: FrameOutcome, is_guessed: Mask) -> Mask:
    """Return the frames that are aligned only to frames that had no WCS of their own either."""
    floats = is_refined(found.status_code) & (found.status_code != StatusCode.TIED)
    return floats & ~np.isin(found.mosaic, found.mosaic[floats & ~is_guessed])


def _history(solved: Solved) -> tuple[str, ...]:
    """Return a sentence for each revision that led to the result, mosaic by mosaic."""
    sentences = []
    for mosaic, outcome in zip(solved.mosaics, solved.outcomes, strict=True):
        index, reasons = mosaic.options.index, []
        is_moved = [i in solved.placements and solved.placements[i].is_allowed for i in index]
        if any(is_moved):
            reasons.append(
                f"the quad search gave {named_frames(index[is_moved])} a new initial WCS"
            )
        if (is_held_back := solved.is_held_back[index]).any():
            frames = named_frames(index[is_held_back])
            reasons.append(
                f"the WCS of {frames} cannot carry the first model, so it was made plainer"
            )
        where = f"in the mosaic of frame {index.min()}, " if len(solved.mosaics) > 1 else ""
        sentences += [f"{where}{reason}." for reason in (*reasons, *outcome.history)]
    return tuple(sentence[0].upper() + sentence[1:] for sentence in sentences)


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
