"""The warnings of a refinement: at most one of each kind, however many frames."""

import warnings
from collections.abc import Iterable, Sequence

import numpy as np
from astropy.table import QTable

from ..core.arrays import Mask
from ..core.pairs import quick_tree
from ..core.survey import HIGHEST_DEGREE, TERMS, Settings, Survey
from ..engine.outcome import FrameOutcome, StatusCode
from ..exceptions import (
    InputWarning,
    NotRefinedWarning,
    PtgrefineWarning,
    ReferenceWarning,
    ResidualPatternWarning,
)
from ..inputs.options import anchor_list
from .numbers import angle


def raise_all(found: Iterable[PtgrefineWarning], level: int = 5) -> None:
    """As if from the line that called the public function that calls this.

    Each of that function's two decorators adds a level to the stack.
    """
    for warning in found:
        warnings.warn(warning, stacklevel=level)


def about_nominal(is_nominal: Mask, settings: Settings) -> Iterable[PtgrefineWarning]:
    if is_nominal.any():
        remedy = "a reference that covers them" if settings.absolute else "a reference"
        yield InputWarning(
            f"{is_nominal.sum()} of {is_nominal.size} frames had no WCS, and are registered only "
            "to each other. Their new WCS is nominal: it serves to stack them, but its positions "
            f"are not those of the sky. For true ones, give {remedy}, and near and pixel_scale if "
            "the headers have no hints."
        )


def about_reference(
    whole: Survey, mosaics: list[Survey], found: FrameOutcome
) -> Iterable[PtgrefineWarning]:
    if not mosaics or not mosaics[0].settings.absolute:
        return
    if not any(len(mosaic.reference) for mosaic in mosaics) and mosaics[0].matches is None:
        yield ReferenceWarning(
            "The reference covers none of the frames, so they can only be aligned to each other. "
            + _about_distance(whole)
        )
    elif untied := int((found.status_code == StatusCode.RELATIVE).sum()):
        yield ReferenceWarning(
            f"{untied} of {len(found)} frames have too few reference stars, and are aligned only "
            "to each other. See the 'tied_to' column of result.frames."
        )
    moving = [b for b in mosaics if np.any(np.nan_to_num(b.reference.motion))]
    if any(
        np.isnan(b.reference.epoch[np.isfinite(b.reference.motion[:, 0])]).all() for b in moving
    ):
        yield ReferenceWarning(
            "The reference has proper motions but no epoch, so they are not applied. Give it a "
            "'ref_epoch' column."
        )
    elif undated := sum(int(np.isnan(mosaic.frames.epoch).sum()) for mosaic in moving):
        yield ReferenceWarning(
            f"The reference has proper motions, but no epoch was found for {undated} of "
            f"{len(found)} frames, so its stars may be out of place there. Give obstime."
        )


def _about_distance(survey: Survey) -> str:
    if not len(survey.reference):
        return "It has no stars."
    chord = quick_tree(survey.reference.vector).query(survey.frames.centre)[0].min()
    return (
        f"Its nearest star is {angle(2 * np.arcsin(min(chord / 2, 1)))} away. Check its positions "
        "and their units; or if the frames are that far off, raise search_radius."
    )


def about_pattern(
    found: FrameOutcome, settings: Settings, held_back: Mask
) -> Iterable[PtgrefineWarning]:
    """``held_back`` marks the frames whose WCS could not take the model that was chosen."""
    words, affected = [], found.pattern[:, 0] > 0
    if affected.any():
        whole, curved = np.sqrt(np.mean(found.pattern[affected] ** 2, axis=0))
        words.append(
            f"The residuals of {affected.sum()} of {len(found)} frames have a pattern of "
            f"{angle(whole)} that the model cannot fit; the error bars allow for it."
        )
    if (unmatched := np.flatnonzero(found.has_unmatched_part)).size:
        words.append(
            f"On {unmatched.size} of {len(found)} frames, such as frame {unmatched[0]}, the stars "
            "of some part fail to match, so the WCS may be far off there. The status says where."
        )
    if held_back.any():
        words.append(
            f"The WCS of {held_back.sum()} of {len(found)} frames, such as frame "
            f"{held_back.argmax()}, cannot carry the distortion that their stars show, so they got "
            "a plainer model. Start from a TAN WCS with two axes, which can take SIP."
        )
    elif affected.any():
        words.append(_advice_on_pattern(settings, curved / whole))
    if words:
        yield ResidualPatternWarning(" ".join(words))


def _advice_on_pattern(settings: Settings, curved_share: float) -> str:
    if settings.chooses_model:
        if settings.distortion is not None:
            return "Leave out distortion, so that it is chosen from the data."
        return (
            "No fuller model is safe with these stars. Give more of them, over the whole of each "
            "frame, or a reference; and hold fixed only frames that have no distortion left."
        )
    options = []
    if settings.n_terms < TERMS["affine"] and curved_share < 0.9:
        options.append("fit='affine'")
    if curved_share > 0.2 or not options:
        degree = 3 if settings.distortion is None else min(settings.distortion + 1, HIGHEST_DEGREE)
        options.append(f"distortion={degree}")
    return f"Try fit='auto', or else {' with '.join(options)}."


def about_frames(
    table: QTable, anchor: int | Sequence[int] | None = None
) -> Iterable[PtgrefineWarning]:
    def name(row: int) -> str:
        return table["name"][row] if "name" in table.colnames else f"frame {row % len(table)}"

    anchors = anchor_list(anchor)
    if anchors and not table["refined"][anchors].any() and table["refined"].any():
        held = np.flatnonzero(["the anchor" in status for status in table["status"]])
        instead = f"{name(held[0])} is" if held.size == 1 else "one frame of each set is"
        yield InputWarning(
            f"The anchor, {name(anchors[0])}, could not be used, so {instead} held fixed instead. "
            f"Choose another anchor, or mend this one: {table['status'][anchors[0]]}"
        )
    if (left := np.flatnonzero(~table["refined"])).size:
        yield NotRefinedWarning(
            f"{left.size} of {len(table)} frames were not refined and keep their input WCS. The "
            f"'status' column of the result.frames table says why. For {name(left[0])}: "
            f"{table['status'][left[0]]}"
        )
