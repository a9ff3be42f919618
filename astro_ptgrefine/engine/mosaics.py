"""Cutting a survey into mosaics, which share nothing and are solved one by one."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ..core.arrays import Index
from ..core.matches import Matches
from ..core.overlaps import label_mosaics
from ..core.pairs import ball_members, grid_cells, quick_tree
from ..core.segments import by_appearance, chunks, highest, linked_sets, members, renumbered
from ..core.sphere import norm
from ..core.survey import Survey
from .prepare import REPEAT_PIXELS

# A worker gets mosaics of about this cost at a time, which is a few seconds of work. The cost is
# counted in detections, and a frame and a mosaic each take as long as this many of them.
_BATCH_COST, _FRAME_COST, _MOSAIC_COST = 300_000, 20, 2000
# Reference stars are kept out to this many search radii beyond a frame, since the frames of a
# component can be moved by an offset of their own on top of one that they share.
_REFERENCE_REACH = 1.5


def split(survey: Survey) -> list[Survey]:
    """Return the mosaics, each with only the reference stars that it can reach."""
    if not len(survey.frames):
        return []
    mosaic, tree = _label(survey), quick_tree(survey.reference.vector)
    if not mosaic.any():
        return [_with_nearby_reference(survey, tree)]
    parts = []
    for frames, matches in zip(members(mosaic), _matches_of(survey, mosaic), strict=True):
        # The cached properties of the whole survey are worth keeping where that is possible.
        whole = survey if matches is None else replace(survey, matches=matches)
        parts.append(_with_nearby_reference(whole.with_frames(frames), tree))
    return parts


def batches(mosaics: list[Survey]) -> list[list[Survey]]:
    """Return the mosaics in runs that are each worth sending to a worker."""
    cost = [len(m.detections) + _FRAME_COST * len(m.frames) + _MOSAIC_COST for m in mosaics]
    return [mosaics[part] for part in chunks(np.array(cost), _BATCH_COST)]


def touching(survey: Survey) -> Index:
    """Return labels that join the frames that share a group, or may overlap within the search."""
    overlapping = label_mosaics(survey.frames, margin=survey.search_radius / 2)
    return _merged(overlapping, survey.options.group)


def _label(survey: Survey) -> Index:
    """Return each frame's mosaic. A shared distortion or the user's matches also join frames."""
    mosaic = touching(survey)
    if survey.settings.distortion is not None:
        mosaic = _merged(mosaic, survey.options.detector)
    if (matches := survey.matches) is not None:
        rows = np.flatnonzero(matches.source < len(survey.detections))
        frame, leader = survey.detections.frame, matches.source[matches.first][matches.star]
        own, other = mosaic[frame[matches.source[rows]]], mosaic[frame[leader[rows]]]
        mosaic = linked_sets(own, other, mosaic.size)[mosaic]
    return by_appearance(mosaic)


def _merged(first: Index, second: Index) -> Index:
    """Return labels that are equal where a chain of equal labels of either kind joins two rows."""
    n = first.max() + 1
    return linked_sets(first, n + second, n + second.max() + 1)[first]


def _matches_of(survey: Survey, mosaic: Index) -> list[Matches] | list[None]:
    """Return the user's matches, if any, for each mosaic."""
    matches, n_mosaics = survey.matches, mosaic.max() + 1
    if matches is None:
        return [None] * n_mosaics
    of_star = mosaic[survey.detections.frame[matches.source[matches.first]]]
    return [
        Matches(renumbered(matches.star[rows]), matches.source[rows])
        for rows in members(of_star[matches.star], n_mosaics)
    ]


def _with_nearby_reference(survey: Survey, tree: KDTree) -> Survey:
    """Return the survey with only the reference stars in reach, sorted and without repeats."""
    frames, reference = survey.frames, survey.reference
    if survey.matches is not None:
        rows = np.unique(survey.matches.source) - len(survey.detections)
        return survey.with_reference(rows[rows >= 0])
    if not len(reference):
        return survey
    reach = 1.05 * frames.radius + _REFERENCE_REACH * survey.search_radius
    # One look-up serves all the frames on a spot.
    spot = grid_cells(frames.centre, reach)
    centre = frames.centre[highest(spot, np.arange(spot.size), spot.max() + 1, -1)]
    radius = highest(spot, reach + norm(frames.centre - centre[spot]), len(centre))
    rows = np.flatnonzero(np.bincount(ball_members(tree, centre, radius)[1]))
    rows = rows[np.argsort(reference.vector[rows] @ [1.0, np.e, np.pi], kind="stable")]
    least_apart = REPEAT_PIXELS * frames.pixel_scale.min()
    repeats = quick_tree(reference.vector[rows]).query_pairs(least_apart, output_type="ndarray")
    return survey.with_reference(np.delete(rows, repeats[:, 1]))
