"""A trial compares the stars of one connected component, within a box, with those of another."""

from dataclasses import dataclass

import numpy as np

from ...core.arrays import Index, Mask, Rows
from ...core.matches import MatchedPairs
from ...core.pairs import as_plane, squared, window_pairs
from ...core.segments import chunks, highest, place_in_run
from ...core.sphere import Array
from ..hot_pixels import Trust
from ..match.gates import fluxes_differ
from ..problem import Problem
from ..state import TIED
from .field import Field
from .footprints import Boxes
from .offsets import best_offsets
from .voting import Scope, StarList

_STARS_AT_ONCE = 4e5  # that are looked up, which bounds the memory
_MOST_VOTES = 1e6  # in one trial, which bounds its time and memory where lists are in no order
_TRIAL_COST = 100  # a trial with no stars takes as much as this many


@dataclass(frozen=True)
class Trials(Rows):
    probe_component: Index
    target_component: Index
    centre: Array  # the box that the probes come from
    axes: Array
    half: Array
    n_groups: Array  # the area of that box, in groups
    n_sources: Array  # of one of those groups
    target_group: Index  # if the target component is one group, that group; or else -1
    radius: Array
    twist: Array
    shift_variance: Array  # by a prior, or NaN
    years: Array  # the probes' date, from the middle epoch
    needed: Array  # the evidence at which an offset is accepted
    must_be_alone: Mask  # nothing is accepted if any other pair is within range

    @property
    def boxes(self) -> Boxes:
        return Boxes(self.centre, self.axes, self.half)

    @property
    def margin(self) -> Array:
        """Return how far outside the box a probe's counterpart may lie."""
        return self.radius + self.twist * self.boxes.radius


@dataclass(frozen=True)
class Sky:
    """The stars and footprints that trials are run on."""

    problem: Problem
    vectors: Array  # (sources, 3)
    frames: Field
    reference: Field
    group_boxes: Boxes
    component_size: Index  # (components,): in groups
    trust: Trust


def run_trials(sky: Sky, trials: Trials, depth: int) -> tuple[MatchedPairs, Mask]:
    """Return the matched pairs, and the (trials,) whose offsets are accepted.

    ``depth`` stars are taken from each group's area.
    """
    pairs, accepted = [], np.zeros(len(trials), bool)
    wide = trials.boxes.grown(trials.margin)
    # The probes, and the targets of an area that is about twice as large.
    cost = 3 * trials.n_sources * trials.n_groups + _TRIAL_COST
    cost += sky.reference.count(wide, trials.target_component)
    for chunk in chunks(cost, _STARS_AT_ONCE):
        some = trials.take(np.arange(chunk.start, chunk.stop))
        found, accepted[chunk] = _run(sky, some, depth)
        pairs.append(found)
    return MatchedPairs.joined(pairs), accepted


def _run(sky: Sky, trials: Trials, depth: int) -> tuple[MatchedPairs, Mask]:
    probes, targets, density = _select(sky, trials, depth)
    lever = highest(probes.trial, np.abs(probes.z), len(trials), 0.0)
    lever = np.maximum(lever, trials.boxes.radius / np.sqrt(trials.n_groups))
    scope = Scope(trials.radius, trials.twist, lever, trials.shift_variance, density)

    def allowed(i: Index, j: Index) -> Mask:
        return _may_match(sky, probes.source[i], targets.source[j])

    has_frames = (targets.source < sky.problem.n_detections).any()
    offsets = best_offsets(probes, targets, scope, allowed if has_frames else None)
    trial = probes.trial[offsets.probe]
    is_alone = offsets.n_votes == np.bincount(trial, minlength=len(trials))
    accepted = (offsets.evidence > trials.needed) & (is_alone | ~trials.must_be_alone)
    scatter = offsets.scatter - offsets.of_scale * sky.problem.fits_scale
    pairs = MatchedPairs(
        probes.source[offsets.probe], targets.source[offsets.target], scatter[trial]
    )
    return pairs.take(accepted[trial]), accepted


def _select(sky: Sky, trials: Trials, depth: int) -> tuple[StarList, StarList, Array]:
    """Return the brightest probes and targets in the overlap, and their (trials, 2) densities."""
    n_trials, boxes, wide = len(trials), trials.boxes, trials.boxes.grown(trials.margin)
    is_tied = trials.target_component == TIED
    is_established = is_tied | (sky.component_size[trials.target_component] > 1)
    probes = sky.frames.inside(boxes, trials.probe_component)
    n_in_box = probes.sizes(n_trials)
    no_component = np.full(n_trials, -1)
    seen = sky.frames.inside(
        wide,
        no_component if sky.problem.survey.settings.reference_only else trials.target_component,
    )
    probes, seen = _trusted(sky, _near_target_group(sky, trials, probes), seen, is_established)
    listed = sky.reference.inside(wide, trials.target_component, trials.years)

    n_probes, n_targets = probes.sizes(n_trials), seen.sizes(n_trials) + listed.sizes(n_trials)
    wanted = depth * trials.n_groups
    # Probes that are in no order may still be cut short, if they must face all the targets.
    targets_ranked = np.where(is_tied, sky.reference.is_ranked, sky.frames.is_ranked)
    probes = probes.brightest(wanted, n_targets, sky.frames.is_ranked | ~targets_ranked)
    wanted = wanted * wide.area / boxes.area
    seen = seen.brightest(wanted, n_probes, sky.frames.is_ranked)
    listed = listed.brightest(wanted, n_probes, sky.reference.is_ranked)
    targets = StarList.stacked([seen, listed])
    if len(seen) and len(listed):
        targets = targets.take(np.argsort(targets.trial, kind="stable"))

    in_reach = targets.sizes(n_trials) * np.minimum(np.pi * trials.margin**2 / wide.area, 1)
    probes = probes.take(place_in_run(probes.trial) * in_reach[probes.trial] < _MOST_VOTES)

    # Where the targets are one group, both lists fill only the share of the box that it covers.
    covered = np.maximum(n_probes, 1) / np.maximum(n_in_box, 1)
    areas = covered * boxes.area, np.where(trials.target_group < 0, 1, covered) * wide.area
    density = np.column_stack(
        [probes.sizes(n_trials) / areas[0], targets.sizes(n_trials) / areas[1]]
    )
    return probes, targets, np.maximum(density, 1 / wide.area[:, None])


def _near_target_group(sky: Sky, trials: Trials, probes: StarList) -> StarList:
    """Return the probes, without those that cannot reach a target that is a single group."""
    if (trials.target_group < 0).all():
        return probes
    reach = sky.group_boxes.take(trials.target_group).grown(trials.margin)
    z = reach.project(probes.trial, sky.vectors.take(probes.source, 0))
    return probes.take(reach.holds(probes.trial, z) | (trials.target_group < 0)[probes.trial])


def _trusted(
    sky: Sky, probes: StarList, seen: StarList, is_established: Mask
) -> tuple[StarList, StarList]:
    """Return two lists of detections without the hot-pixel candidates that are not yet trusted."""
    candidates = sky.problem.hot_pixel_candidates
    pixel = as_plane(sky.problem.survey.detections.pixel)
    if sky.trust is Trust.FULL or not candidates.is_candidate.any():
        return probes, seen
    candidate_probe = candidates.is_candidate[probes.source]
    candidate_target = candidates.is_candidate[seen.source]
    if sky.trust is Trust.NONE:
        # Candidates cannot fake a match to stars that are established, so there they only go last.
        order = np.lexsort((candidate_probe, probes.trial))
        order = order[(~candidate_probe | is_established[probes.trial])[order]]
        return probes.take(order), seen.take(~candidate_target)
    # A star that may not match the source on its own pixel must not match that one's ghost instead.
    widest = np.full(is_established.size, np.sqrt(2 * candidates.reach2.max()))
    i, j = window_pairs(probes.trial, pixel[probes.source], seen.trial, pixel[seen.source], widest)
    same_pixel = _on_same_pixel(sky, probes.source[i], seen.source[j])
    drop_probe = candidate_probe & np.isin(np.arange(len(probes)), i[same_pixel])
    drop_target = candidate_target & np.isin(np.arange(len(seen)), j[same_pixel])
    return probes.take(~drop_probe), seen.take(~drop_target)


def _may_match(sky: Sky, probe: Index, target: Index) -> Mask:
    """Return the pairs that may match: not detections on one pixel or of too different flux."""
    survey, allowed = sky.problem.survey, np.ones(probe.size, bool)
    rows = np.flatnonzero(target < sky.problem.n_detections)
    a, b, flux = probe[rows], target[rows], survey.detections.flux
    allowed[rows] = ~_on_same_pixel(sky, a, b)
    if survey.settings.flux_tolerance is not None:
        allowed[rows] &= ~fluxes_differ(flux[a], flux[b], survey.settings.flux_tolerance)
    return allowed


def _on_same_pixel(sky: Sky, a: Index, b: Index) -> Mask:
    pixel = as_plane(sky.problem.survey.detections.pixel)
    limit2 = sky.problem.hot_pixel_candidates.same_pixel_distance2(sky.trust, a, b)
    return squared(pixel[a] - pixel[b]) < limit2
