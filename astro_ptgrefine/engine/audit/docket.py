"""Bonds that are to be heard, and quick tests for those that can have no rival."""

from dataclasses import dataclass

import numpy as np

from ...core.arrays import Index, Mask
from ...core.pairs import Plane, as_plane
from ...core.segments import chunks, place_in_run, ranges, total
from ...core.sphere import Array
from ..problem import Problem
from ..search.boxes import Boxes
from ..search.lists import StarList
from ..state import State
from .bonds import BondLists, Bonds, is_shared, lists_of
from .contest import MANY_STARS, is_fixed, outnumbers

FEWEST_STARS = 3  # that can make a rival
# A list may repeat itself if, of this many of its brightest shared sources, `FEWEST_STARS` have a
# neighbour at one offset, in bins of this many pixels.
_SAMPLE, _REPEAT_PIXELS = 5, 1.5
_STEPS_AT_ONCE = 30_000  # so that they are sorted in the cache
_THIN_RATIO = 3  # of unmatched sources to matched ones, or the other way for what stays put


@dataclass(frozen=True)
class Docket:
    """Some bonds, with all that is needed to hear them. Arrays are (bonds,)."""

    bonds: Bonds
    boxes: Boxes  # of their first frames
    lists: BondLists
    n_shared: Index
    n_unshared: Index  # sources in the overlap that have no partner, on the side that has fewer
    by_header: Plane  # the shift that would put the probes where the input WCS have them
    radius: Array  # of the search, about there


def make_docket(problem: Problem, state: State, boxes: Boxes, bonds: Bonds) -> Docket:
    """``boxes`` are those of all frames."""
    survey, n_bonds = problem.survey, len(bonds)
    lists, own = lists_of(problem, state, boxes, bonds), boxes.take(bonds.first)
    probes, targets, shared = lists.probes, lists.targets, is_shared(lists)
    is_reference = bonds.second == len(survey.frames)
    second = np.where(is_reference, bonds.first, bonds.second)

    rows = np.flatnonzero(~shared[0])
    frame = second[probes.trial[rows]]
    rows = rows[
        boxes.holds(frame, boxes.project(frame, state.vectors.take(probes.source[rows], 0)))
    ]
    n_probes = np.bincount(probes.trial[rows], minlength=n_bonds)
    on_first = ~shared[1] & own.holds(targets.trial, targets.z)
    n_targets = np.bincount(targets.trial[on_first], minlength=n_bonds)

    # What undoes the corrections of both ends, at the centre of the first.
    back = state.model.rotation[survey.options.group].transpose(0, 2, 1)
    undo = back[bonds.first] - np.where(is_reference[:, None, None], np.eye(3), back[second])
    by_header = own.project(np.arange(n_bonds), np.einsum("nij,nj->ni", undo, own.centre))
    radius = np.maximum(survey.search_radius[bonds.first], survey.search_radius[second])
    n_shared = np.bincount(probes.trial[shared[0]], minlength=n_bonds)
    n_unshared = np.minimum(n_probes, n_targets)
    return Docket(
        bonds, own, lists, n_shared, n_unshared, by_header, np.maximum(radius, np.abs(by_header))
    )


def stays_put(problem: Problem, docket: Docket, among: Mask) -> Mask:
    """(bonds,): those of ``among`` whose shared stars are on the same pixels of two frames."""
    probes, targets, (i, j) = docket.lists.probes, docket.lists.targets, docket.lists.shared
    pixel, fixed = as_plane(problem.survey.detections.pixel), np.zeros(len(docket.bonds), bool)
    steps = pixel[probes.source[i]] - pixel.take(targets.source[j], mode="clip")
    ends = np.cumsum(docket.n_shared)
    for bond in np.flatnonzero(among & (docket.bonds.second < len(problem.survey.frames))):
        fixed[bond] = is_fixed(steps[ends[bond] - docket.n_shared[bond] : ends[bond]])
    return fixed


def are_thin(problem: Problem, docket: Docket) -> Mask:
    """(bonds,): those that leave so much unmatched that one frame may be turned or mirrored.

    A list that is turned by half a circle matches its own original two stars at a time, and so
    beats chance by a few. Hot pixels match whatever the sky does.
    """
    shared, unshared = docket.n_shared, docket.n_unshared
    is_few = (shared < MANY_STARS) & (unshared > _THIN_RATIO * shared)
    return is_few | stays_put(
        problem, docket, (unshared >= MANY_STARS) & (_THIN_RATIO * unshared > shared)
    )


def may_have_others(problem: Problem, docket: Docket) -> Mask:
    """(bonds,): those with enough unmatched sources to rival the lock."""
    enough, beats_all = (
        docket.n_unshared >= FEWEST_STARS,
        outnumbers(docket.n_shared, docket.n_unshared),
    )
    return enough & (~beats_all | stays_put(problem, docket, enough & beats_all))


def may_repeat(problem: Problem, docket: Docket) -> Mask:
    """(bonds,): those whose shared stars have companions at one offset, in either frame."""
    (i, j), lists = docket.lists.shared, docket.lists
    in_frames = j[lists.targets.source[j] < problem.n_detections]
    found = [_repeats(problem, lists.probes, i), _repeats(problem, lists.targets, in_frames)]
    return np.bincount(np.concatenate(found), minlength=len(docket.bonds)) > 0


def _repeats(problem: Problem, stars: StarList, shared: Index) -> Index:
    """The bonds in which the brightest of these rows have neighbours on the detector alike."""
    survey, pixel = problem.survey, as_plane(problem.survey.detections.pixel)
    shared = shared[np.lexsort((problem.brightness[0][stars.source[shared]], stars.trial[shared]))]
    sample = shared[place_in_run(stars.trial[shared]) < _SAMPLE]
    bond, source = stars.trial[sample], stars.source[sample]
    frame = survey.detections.frame[source]
    pixel, found = pixel / _REPEAT_PIXELS, [np.zeros(0, np.intp)]
    for bonds in chunks(total(bond, survey.counts[frame]), _STEPS_AT_ONCE):
        rows = slice(*np.searchsorted(bond, [bonds.start, bonds.stop]))
        which, other = ranges(survey.first_detection[frame[rows]], survey.counts[frame[rows]])
        x, y = np.rint((pixel[other] - pixel[source[rows]][which]).view(float)).reshape(-1, 2).T
        # One exact number for the bond and the bin, in which each axis has 16 bits.
        offset = x * 2**16 + y
        key = np.sort(((bond[rows] - bonds.start)[which] * 2.0**32 + offset)[offset != 0])
        again = key[FEWEST_STARS - 1 :]
        found.append(
            bonds.start + np.rint(again[again == key[: again.size]] / 2**32).astype(np.intp)
        )
    return np.concatenate(found)
