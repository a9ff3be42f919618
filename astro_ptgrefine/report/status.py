"""What happened to each frame, in words: what was measured, and the remedy that fits it."""

from typing import NamedTuple

import numpy as np

from ..core.arrays import Mask
from ..core.sphere import Array, norm
from ..core.survey import TERMS, Settings
from ..engine.outcome import Diagnosis, FrameOutcome, StatusCode, is_refined
from ..engine.problem import DEFAULT_TWIST_RANGE
from ..engine.search.placements import REFERENCE, SAME_SCALE, Misplacement, Placement
from .models import FIT_NAMES
from .numbers import angle, counted, degrees, plain

_GROSS_SCALE = 0.01  # an error that is no refraction or change of focus
_DISPLACED_PIXELS = 0.25  # a chip that is less far from its group only gets larger errors
_FEW_STARS = 5  # with no more than these on one side, a true overlap often fails to match
_MARGIN = 1.3  # on a measured offset, for the search radius that is advised
_TWIST_SIGMAS = 3  # twists are searched to four times twist_sigma, so this leaves a margin

_PLAIN_REASONS = {
    StatusCode.NOWHERE: "its WCS puts its centre off the sky; check the WCS and its pixel_shape",
    StatusCode.NO_SOURCES: "no usable sources",
    StatusCode.ONE_GROUP: (
        "nothing to match: it overlaps only frames of its own group, which move as one; give each "
        "a label of its own in groups"
    ),
    StatusCode.UNSETTLED: (
        "its matches never settled; check that its sources are stars, or give more of them"
    ),
    StatusCode.NO_GIVEN_MATCH: "the matches table gives it no consistent matches",
    StatusCode.INEXPRESSIBLE: "its kind of WCS cannot express the correction; try fit='rigid'",
}
# What went wrong, and the remedy where nothing more was measured.
_FAILURES = {
    StatusCode.NO_OVERLAP: (
        "nothing to match: it overlaps no other frame or reference star",
        "give a reference that covers it, or check its position",
    ),
    StatusCode.NO_MATCH: (
        "no match beyond chance within {radius} and {twist} of twist",
        "no turn, mirror or scale gives one either, so check that it shows this field and that "
        "its {sources} are stars",
    ),
    StatusCode.MISSES_REFERENCE: (
        "matches other frames but not the reference stars that lie on it",
        "check that its sources are stars, and use another reference if these are too bright or "
        "too faint for it",
    ),
    StatusCode.CONFLICTS: (
        "its set of frames lies on another and shares no stars with it, so both cannot be right",
        "check that they show the same field, or give a reference",
    ),
}


class StatusContext(NamedTuple):
    """What else is known of the frames, by their places in the input."""

    diagnoses: dict[int, Diagnosis]
    placements: dict[int, Placement]  # of the search for lost frames
    is_guessed: Mask
    is_nominal: Mask
    pixel_height: Array  # by the input WCS


def statuses(
    frames: FrameOutcome, twist: Array, context: StatusContext, settings: Settings
) -> list[str]:
    """Return the status of each frame, in input order. ``twist`` is that from its input WCS."""
    words = ["ok"] * len(frames)
    for i in np.flatnonzero(~is_refined(frames.status_code)).tolist():
        status_code, found = (
            StatusCode(frames.status_code[i]),
            context.diagnoses.get(i, Diagnosis()),
        )
        words[i] = _reason(
            status_code, found, context.placements.get(i), settings, context.is_guessed[i]
        )
    is_plain = frames.status_code == (StatusCode.TIED if settings.absolute else StatusCode.RELATIVE)
    is_plain &= (frames.n_terms == frames.n_fitted) & (frames.pattern[:, 0] == 0)
    is_plain &= (frames.n_relative + frames.n_absolute > 0) & ~frames.misses_reference
    is_plain &= np.isnan(frames.own_offset) & np.isnan(frames.good_part[:, 0, 0])
    is_displaced = frames.group_offset > _DISPLACED_PIXELS * context.pixel_height
    is_plain &= ~is_displaced
    for i in np.flatnonzero(
        is_refined(frames.status_code) & ~(is_plain & frames.converged)
    ).tolist():
        if remarks := _remarks(frames, i, settings, is_displaced=is_displaced[i]):
            words[i] = "ok: " + "; ".join(remarks)
    scale = norm(frames.up) / context.pixel_height
    scale[~(np.abs(scale - 1) > _GROSS_SCALE) | (not settings.chooses_model)] = 1
    is_wrong = is_refined(frames.status_code) & ((scale != 1) | (frames.turn > DEFAULT_TWIST_RANGE))
    wrong = {
        i: _faults(Misplacement(0, turn, scale[i], False), 0, DEFAULT_TWIST_RANGE)
        for i, turn in zip(np.flatnonzero(is_wrong).tolist(), frames.turn[is_wrong], strict=True)
    }
    for i, placement in context.placements.items():
        if is_refined(frames.status_code[i]) and placement.is_allowed:
            fault = placement.misplacement._replace(turn=abs(twist[i]))
            wrong[i] = _faults(fault, placement.usual_radius / 2, DEFAULT_TWIST_RANGE / 2)
    for i, faults in wrong.items():
        if faults and not context.is_guessed[i]:
            remark = f"its WCS had to be {' and '.join(faults.values())}"
            words[i] = with_remarks(words[i], [remark])
    for i in np.flatnonzero(context.is_guessed & is_refined(frames.status_code)).tolist():
        remark = "its WCS is nominal" if context.is_nominal[i] else "solved without a WCS"
        words[i] = with_remarks(words[i], [remark])
    return words


def with_remarks(status: str, remarks: list[str]) -> str:
    if not remarks:
        return status
    return ("ok: " if status == "ok" else f"{status}; ") + "; ".join(remarks)


def about_width(status: str, used: float, likely: float, *, given: bool) -> str:
    """A status with its remedy replaced, for a frame whose stars were sought at a wrong width."""
    witness = "they look" if given else "in the refined frames they are"
    remedy = "leave out fwhm" if given else f"try fwhm={plain(likely)}"
    return (
        f"{status.split('; ')[0]}; its stars were sought at a width of {plain(used)} pixels, but "
        f"{witness} {plain(likely)} wide: {remedy}"
    )


def _remarks(frames: FrameOutcome, i: int, settings: Settings, *, is_displaced: bool) -> list[str]:
    remarks = []
    if frames.status_code[i] == StatusCode.ANCHOR:
        remarks.append("the anchor, held fixed")
    else:
        if settings.absolute and frames.status_code[i] == StatusCode.RELATIVE:
            remarks.append("tied to other frames only, as too few reference stars lie on them")
        if frames.misses_reference[i]:
            remarks.append("tied through other frames, as it does not show its reference stars")
        if frames.n_terms[i] < frames.n_fitted[i]:
            wanted, got = FIT_NAMES[frames.n_fitted[i]], FIT_NAMES[frames.n_terms[i]]
            remarks.append(f"too few stars for fit='{wanted}', so it falls back to '{got}'")
        if frames.pattern[i, 0]:
            remarks.append(f"a pattern of {angle(frames.pattern[i, 0])} remains")
    if frames.n_sources[i] and not frames.n_relative[i] + frames.n_absolute[i]:
        remarks.append("moved with its group, though none of its own sources matched")
    elif is_displaced:
        distance = angle(frames.group_offset[i])
        remarks.append(f"moved with its group, whose chips disagree by about {distance}")
    if frames.own_offset[i] > 0:
        distance = angle(frames.own_offset[i])
        remarks.append(f"disagrees with its group by {distance}, so it has an offset of its own")
    if np.isfinite(frames.good_part[i, 0, 0]):
        remarks.append(_about_part(frames, i))
    if not frames.converged[i]:
        remarks.append("the iteration did not converge")
    return remarks


def _about_part(frames: FrameOutcome, i: int) -> str:
    """Return the remark on a frame that is not good all over."""
    (left, right), (bottom, top) = frames.good_part[i].T
    why = "its stars do not match" if frames.has_unmatched_part[i] else "too few stars fix it"
    error = f"it may be off by {angle(np.sqrt(frames.max_variance[i]))}"
    if left == right:
        return f"{why}, and {error}"
    part = f"x from {max(left, 0):.0f} to {right:.0f} and y from {max(bottom, 0):.0f} to {top:.0f}"
    return f"good only for {part}: elsewhere {why}, and {error}"


def _reason(
    status_code: StatusCode,
    found: Diagnosis,
    placement: Placement | None,
    settings: Settings,
    is_guessed: bool,
) -> str:
    if status_code in _PLAIN_REASONS:
        return _PLAIN_REASONS[status_code]
    if status_code is StatusCode.FAILED:
        return (
            f"the arithmetic failed for its mosaic ({found.error.rstrip('.')}); look for absurd "
            "positions or errors in the tables of these frames"
        )
    if status_code is StatusCode.AMBIGUOUS:
        return (
            f"ambiguous: its sources match about as well at two offsets, {angle(found.distance)} "
            "apart; give pointing_sigma or a search_radius under half of that"
            + ("" if settings.absolute else ", or a reference")
        )
    what, remedy = (
        text.format(
            radius=angle(found.search_radius),
            twist=degrees(found.twist_range),
            sources=counted(found.n_sources, "source"),
        )
        for text in _FAILURES[status_code]
    )
    if is_guessed and settings.absolute:
        what = "no match within a frame's width of its hinted place, at half to twice its scale"
        remedy = "check near and pixel_scale, or the hints of its header"
    if placement and not placement.is_allowed and (cure := _for_barred(placement, found, settings)):
        remedy = cure
    elif status_code is StatusCode.NO_MATCH:
        remedy = _for_want_of_stars(found) or remedy
    return f"{what}; {remedy}"


def _faults(wrong: Misplacement, radius: float, twist: float) -> dict[str, str]:
    """Those that are beyond these ranges, in words, by their kinds."""
    faults, scale_error = {}, abs(wrong.scale - 1)
    if wrong.is_mirrored:
        faults["mirror"] = "mirrored"
    elif wrong.turn > twist:
        faults["turn"] = f"turned by {degrees(wrong.turn)}"
    if scale_error > SAME_SCALE:
        faults["scale"] = f"scaled by {plain(wrong.scale, 4 if scale_error < 0.1 else 2)}"
    if wrong.shift > radius:
        faults["shift"] = f"moved by {angle(wrong.shift)}"
    return faults


def _for_barred(placement: Placement, found: Diagnosis, settings: Settings) -> str | None:
    """For a frame that was found beyond what the options, or its kind of WCS, allow."""
    wrong = placement.misplacement
    if not (faults := _faults(wrong, found.search_radius, found.twist_range)):
        return None
    free_fit = "leave out fit"
    remedies = {
        "mirror": "leave out twist_sigma",
        "turn": f"set twist_sigma to {degrees(wrong.turn / _TWIST_SIGMAS)}",
        "scale": free_fit,
        "shift": f"raise search_radius to {angle(_MARGIN * wrong.shift)}",
    }
    if settings.n_terms < TERMS["rigid"]:
        remedies |= {"mirror": free_fit, "turn": free_fit}
    remedy = " and ".join(
        dict.fromkeys(remedies[kind] for kind in faults if kind in placement.barred_by)
    )
    other = "the reference" if placement.against == REFERENCE else f"frame {placement.against}"
    return f"it matches {other} if {' and '.join(faults.values())}: {remedy or 'give it a TAN WCS'}"


def _for_want_of_stars(found: Diagnosis) -> str | None:
    """None if there were stars enough for the range."""
    words = []
    if found.n_sources <= _FEW_STARS:
        words.append(f"it has only {counted(found.n_sources, 'source')}: detect fainter ones")
    elif found.n_counterparts <= _FEW_STARS:
        stars = counted(found.n_counterparts, "star")
        words.append(f"it has only about {stars} to match: give a deeper reference")
    if found.safe_radius > 0:
        radius = angle(found.safe_radius)
        words.append(f"if its WCS is good to {radius}, lower search_radius to that, and it matches")
    return ", or ".join(words) or None
