"""The warnings of a refinement: at most one of each kind, however many frames."""

import warnings
from collections.abc import Iterable

import numpy as np
from astropy.table import QTable

from ..alignment.outcome import FrameOutcome, Verdict
from ..alignment.survey import Settings, Survey
from ..core.sphere import ARCSEC
from ..exceptions import (
    NotRefinedWarning,
    PtgrefineWarning,
    ReferenceWarning,
    ResidualPatternWarning,
)
from ..solving.model import TERMS


def raise_all(found: Iterable[PtgrefineWarning]) -> None:
    """As if from the line that called the public function that calls this."""
    for warning in found:
        warnings.warn(warning, stacklevel=3)


def about_reference(batches: list[Survey], found: FrameOutcome) -> Iterable[PtgrefineWarning]:
    if not batches or not batches[0].settings.absolute:
        return
    if not any(len(batch.reference) for batch in batches) and batches[0].matches is None:
        yield ReferenceWarning(
            "The reference covers none of the frames, so they can only be aligned to each other. "
            "Check its positions and their units, or raise search_radius."
        )
    elif untied := int((found.verdict == Verdict.RELATIVE).sum()):
        yield ReferenceWarning(
            f"{untied} of {len(found)} frames have too few reference stars, and are aligned only "
            "to each other. See the 'tied_to' column of result.frames."
        )
    moving = [b for b in batches if np.any(np.nan_to_num(b.reference.motion))]
    if any(
        np.isnan(b.reference.epoch[np.isfinite(b.reference.motion[:, 0])]).all() for b in moving
    ):
        yield ReferenceWarning(
            "The reference has proper motions but no epoch, so they are not applied. Give it a "
            "'ref_epoch' column."
        )
    elif undated := sum(int(np.isnan(batch.frames.epoch).sum()) for batch in moving):
        yield ReferenceWarning(
            f"The reference has proper motions, but no epoch was found for {undated} of "
            f"{len(found)} frames, so its stars may be out of place there. Give obstime."
        )


def about_pattern(found: FrameOutcome, settings: Settings) -> Iterable[PtgrefineWarning]:
    if not (affected := found.pattern[:, 0] > 0).any():
        return
    whole, curved = np.sqrt(np.mean(found.pattern[affected] ** 2, axis=0))
    options = []
    if settings.n_terms < TERMS["affine"] and curved < 0.9 * whole:
        options.append("fit='affine'")
    if curved > 0.2 * whole or not options:
        degree = 3 if settings.distortion is None else min(settings.distortion + 1, 5)
        options.append(f"distortion={degree}")
    yield ResidualPatternWarning(
        f"The residuals of {affected.sum()} of {len(found)} frames have a pattern of "
        f"{1000 * whole / ARCSEC:.3g} mas that the model cannot fit; the error bars allow for it. "
        f"Try {' with '.join(options)}."
    )


def about_frames(table: QTable) -> Iterable[PtgrefineWarning]:
    if (left := np.flatnonzero(~table["refined"])).size:
        first = table["name"][left[0]] if "name" in table.colnames else f"frame {left[0]}"
        yield NotRefinedWarning(
            f"{left.size} of {len(table)} frames were not refined and keep their input WCS. The "
            f"'status' column of the result.frames table says why. For {first}: "
            f"{table['status'][left[0]]}"
        )
