"""The per-frame table and the table of matches."""

from dataclasses import fields, replace

import astropy.units as u
import numpy as np
from astropy.table import QTable

from ..core.arrays import Frames
from ..core.segments import renumbered
from ..core.sphere import ARCSEC, Array, dot, east_north, normalized, to_angles
from ..core.survey import Settings
from ..engine.outcome import FrameOutcome, MatchOutcome, Outcome, StatusCode, is_refined
from .models import fit_names, model_names
from .status import StatusContext, statuses

FORMAT_VERSION = 1

_FRAME_COLUMNS = {
    "refined": "whether the frame has a new WCS",
    "status": "'ok', with any remarks, or why the frame was left alone",
    "tied_to": "'reference', or 'frames' if it is aligned to other frames only",
    "mosaic": "the number of its connected set of frames; -1 if not refined",
    "fit": "the model that its own stars support",
    "n_sources": "usable sources",
    "n_relative": "sources matched in other frames",
    "n_absolute": "sources matched to reference stars",
    "ra": "ICRS right ascension of the centre",
    "dec": "ICRS declination of the centre",
    "pa": "position angle of the y axis at the centre, east of north",
    "ra_err": "1 sigma, on the sky",
    "dec_err": "1 sigma",
    "pa_err": "1 sigma, of the twist about the centre",
    "shift_east": "correction of the centre",
    "shift_north": "correction of the centre",
    "twist": "correction about the centre, east of north",
    "rms_before": "rms distance of its matched sources from their counterparts, by the input WCS",
    "rms_after": "the same, by the refined WCS",
    "error_scale": "the position errors in use over those that were given",
    "model": "all that was fitted for it: the terms of its group, and those of its detector",
    "max_err": "1 sigma at the worst place on the frame, over both axes",
}


def all_frames(n_frames: int, outcomes: list[Outcome]) -> FrameOutcome:
    """In input order. A frame that is in no mosaic has no place on the sky."""
    found = FrameOutcome.left_alone(np.arange(n_frames), StatusCode.NOWHERE)
    for outcome in outcomes:
        for name in (field.name for field in fields(FrameOutcome)):
            getattr(found, name)[outcome.frames.index] = getattr(outcome.frames, name)
    return found


def frame_table(
    before: Frames, found: FrameOutcome, context: StatusContext, settings: Settings
) -> QTable:
    """A frame that is not refined is where its input WCS put it, with unknown errors."""
    refined = is_refined(found.status_code)
    found = replace(
        found,
        centre=np.where(refined[:, None], found.centre, before.centre),
        up=np.where(refined[:, None], found.up, before.jacobian[:, 1]),
        variance=np.where(refined[:, None], found.variance, np.nan),
    )
    moves = found.moves
    moves[list(context.placements)] = refined[list(context.placements)]
    mosaic = np.full(len(found), -1)
    mosaic[refined] = renumbered(found.mosaic[refined])
    east, north = east_north(found.centre)
    pa = np.degrees(np.arctan2(dot(found.up, east), dot(found.up, north))) % 360
    step = found.centre - before.centre
    old_up, up = normalized(before.jacobian[:, 1]), normalized(found.up)
    twist = np.arctan2(dot(np.cross(up, old_up), found.centre), dot(up, old_up))
    shift = (dot(step, axis) for axis in east_north(before.centre))
    columns = [
        refined,
        statuses(found, twist, context, settings),
        np.where(
            refined, np.where(found.status_code == StatusCode.TIED, "reference", "frames"), ""
        ),
        mosaic,
        np.where(refined, fit_names(found, settings), ""),
        found.n_sources,
        found.n_relative,
        found.n_absolute,
        *(angle * u.deg for angle in (*to_angles(found.centre), pa)),
        *_arcsec(np.sqrt(found.variance)).T,
        *(_arcsec(np.where(moves, angle, 0)) for angle in (*shift, twist)),
        _arcsec(found.rms_before),
        _arcsec(found.rms_after),
        found.error_scale,
        np.where(refined, model_names(found), ""),
        _arcsec(np.where(refined, np.sqrt(found.max_variance), np.nan)),
    ]
    table = QTable(columns, names=list(_FRAME_COLUMNS), meta={"format_version": FORMAT_VERSION})
    for name, description in _FRAME_COLUMNS.items():
        table[name].info.description = description
    return table


def match_table(outcomes: list[Outcome]) -> QTable:
    parts, n_stars = [MatchOutcome.empty()], 0
    for outcome in outcomes:
        parts.append(replace(outcome.matches, star=n_stars + renumbered(outcome.matches.star)))
        n_stars = parts[-1].star.max(initial=n_stars - 1) + 1
    matches = MatchOutcome.stacked(parts)
    columns = {"star": matches.star, "frame": matches.frame, "row": matches.row}
    for when, offset in [("before", matches.before), ("after", matches.after)]:
        columns[f"east_{when}"], columns[f"north_{when}"] = _arcsec(offset).T
    columns["error"] = _arcsec(matches.error)
    return QTable(columns, meta={"format_version": FORMAT_VERSION}, copy=False)


def _arcsec(radians: Array) -> u.Quantity:
    return (radians / ARCSEC) << u.arcsec
