"""New frames that join an old mosaic, which must not move."""

import math
from collections.abc import Container, Iterator, Sequence
from dataclasses import replace

import astropy.units as u
import numpy as np

from ..core.arrays import Index, Mask
from ..core.pairs import quick_tree
from ..core.segments import total
from ..core.sphere import ARCSEC, norm, to_vectors
from ..engine.outcome import StatusCode
from ..exceptions import InputWarning, PtgrefineWarning
from ..inputs.keywords import RefineOptions
from ..io.images import ImageFrame
from ..report.numbers import angle
from ..result import Refinement
from .covariances import Shared, lever, worst_error

_ERRORS = ("ra_err", "dec_err", "pa_err")
# Stars of two dates differ by their mean motion, which nothing tells without a reference. This is
# its usual size per axis, in radians a year, and the years over which it starts to matter.
_MEAN_MOTION, _ONE_EPOCH = 0.01 * ARCSEC, 0.1
_CLEAR_SIGMAS = 5  # of a frame's mean residual or shift, which chance does not reach


def with_old_frames_held(
    options: RefineOptions, frames: Sequence[ImageFrame], problems: Container[int]
) -> RefineOptions:
    """For a run with no reference: unless the user chose anchors, those that are tied already.

    Frames that were only aligned to each other may come from several runs that do not agree, so
    just one of them is held. If all frames are tied alike, there is no old mosaic to tell apart;
    but tied frames of several dates are all held, or they would follow the stars' mean motion.
    """
    ties = {i: frame.history.tied_to for i, frame in enumerate(frames) if i not in problems}
    held = [i for i, tie in ties.items() if tie == "reference"]
    epochs = [frames[i].epoch for i in held if math.isfinite(frames[i].epoch)]
    has_dates = bool(epochs) and max(epochs) - min(epochs) > _ONE_EPOCH
    if options["anchor"] is not None or (len(set(ties.values())) < 2 and not has_dates):
        return options
    return options | {"anchor": held or [i for i, tie in ties.items() if tie][:1]}


def with_old_ties(result: Refinement, frames: Sequence[ImageFrame]) -> Refinement:
    """Frames that are aligned to tied anchors are on the reference too, as surely as those are.

    Each takes on the error of the nearest anchor, and that of the stars' drift since its date.
    Anchors are taken to err alike, which is the most that they can.
    """
    table = result.frames.copy()
    is_tied = np.array([frame.history.tied_to == "reference" for frame in frames])
    anchors = np.flatnonzero(is_tied & _is_anchor(result))
    mosaic = np.asarray(table["mosaic"])
    index = np.flatnonzero(np.isin(mosaic, mosaic[anchors]))
    if not index.size:
        return result
    centre = to_vectors(table["ra"].value, table["dec"].value)
    # Sets lie further apart along a fourth axis than any two points of the sky.
    points = np.column_stack([centre, 3.0 * mosaic])
    nearest = anchors[quick_tree(points[anchors]).query(points[index])[1]]
    nearest = np.where(np.isin(index, anchors), index, nearest)
    sigma = np.array([frames[i].history.sigma for i in nearest])
    epoch = np.array([frame.epoch for frame in frames])
    drift = _MEAN_MOTION * np.nan_to_num(epoch[index] - epoch[nearest])
    sigma[:, :2] = np.hypot(sigma[:, :2], drift[:, None])
    shared = Shared(lever(centre[nearest], centre[index]) * sigma[:, None], mosaic[index])
    for name, variance in zip(_ERRORS, np.einsum("fii->if", shared.blocks), strict=True):
        table[name][index] = np.hypot(table[name][index], np.sqrt(variance) * u.rad)
    radius = norm(result._corners[index] - result._corners[index].mean(axis=1)[:, None]).max(axis=1)
    of_anchor = worst_error(shared.blocks, radius) * u.rad
    table["max_err"][index] = np.hypot(table["max_err"][index], of_anchor)
    table["tied_to"] = table["tied_to"].astype(f"U{len('reference')}")
    table["tied_to"][index] = "reference"
    return replace(result, frames=table, _covariances=[*result._covariances, (index, shared)])


def about_anchors(result: Refinement) -> Iterator[PtgrefineWarning]:
    """Anchors of one set that disagree leave the same residual on all stars of one of them."""
    table, matches, n = result.frames, result.matches, len(result.frames)
    is_anchor, mosaic = _is_anchor(result), np.asarray(table["mosaic"]) + 1
    has_rivals = is_anchor & (total(mosaic, is_anchor)[mosaic] > 1)
    if not has_rivals.any():
        return
    frame = np.asarray(matches["frame"])
    offset = np.column_stack([matches[f"{a}_after"].to_value(u.rad) for a in ("east", "north")])
    count = np.maximum(np.bincount(frame, minlength=n), 1)
    mean = total(frame, offset, n) / count[:, None]
    scatter2 = total(frame, ((offset - mean[frame]) ** 2).sum(axis=1), n) / count
    size2 = (mean**2).sum(axis=1)
    if (
        off := np.flatnonzero(
            has_rivals & (count > 2) & (size2 * (count - 1) > _CLEAR_SIGMAS**2 * scatter2)
        )
    ).size:
        worst = off[size2[off].argmax()]
        yield InputWarning(
            f"The frames that are held fixed do not agree: the stars of {_name(result, worst)} lie "
            f"{angle(np.sqrt(size2[worst]))} from those of its neighbours. Refine them together "
            "first, or give fewer as anchor."
        )


def about_lost_ties(result: Refinement, frames: Sequence[ImageFrame]) -> Iterator[PtgrefineWarning]:
    """For frames that were on a reference, and have been moved off it."""
    table = result.frames
    was_tied = np.array([frame.history.tied_to == "reference" for frame in frames])
    shift = np.hypot(table["shift_east"], table["shift_north"]).to_value(u.rad)
    sigma = np.array([math.hypot(*frame.history.sigma[:2]) for frame in frames])
    sigma = np.hypot(sigma, np.hypot(table["ra_err"], table["dec_err"]).to_value(u.rad))
    lost: Index = np.flatnonzero(
        was_tied & (table["tied_to"] == "frames") & (shift > _CLEAR_SIGMAS * sigma)
    )
    if lost.size:
        yield InputWarning(
            f"{lost.size} frames that were tied to a reference, such as {_name(result, lost[0])}, "
            f"have moved by up to {angle(shift[lost].max())}. Give the reference again, or give "
            "them as anchor."
        )


def _is_anchor(result: Refinement) -> Mask:
    return np.asarray(result._status_codes == StatusCode.ANCHOR)


def _name(result: Refinement, row: int) -> str:
    return str(result.frames["name"][row]) if "name" in result.frames.colnames else f"frame {row}"
