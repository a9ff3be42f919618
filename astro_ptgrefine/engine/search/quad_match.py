"""Placing one group on one quad index: similar quads propose transforms, and trials test them."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ...core.arrays import Index, Mask
from ...core.pairs import Plane, quick_tree
from ...core.sphere import Array, norm
from .offsets import CERTAIN, best_offsets
from .placements import Similarities, from_plane, to_plane
from .quad_index import REACH, QuadIndex, Quads, alike, neighbours_for
from .voting import Scope, StarList

_WIDEST_SCALE = 2.2  # either way: a binning that is counted twice or not at all, and a margin
# Pairs of depths, in stars to a frame: that of the quad index, and those of the probes that are
# compared with it. They span the densities that the range of scales can give. The brightest stars
# may be saturated or false, so fainter ones are tried if those fail.
_STAGES = [(15, (5, 10, 20, 40, 80)), (60, (10, 20, 40, 80, 160, 320)), (240, (80, 160, 320, 640))]
_MOST_PROBES = 2000
_SAME_TRANSFORM = 0.03  # of the frame's radius, in every respect: such transforms agree
_MOST_PROPOSALS, _MOST_TRIED = 300, 3  # transforms
_UNUSUAL = 0.3  # chance pairs
_TRIAL_DEPTH = 150
_SAME_PIXEL = 0.7  # sources of two frames that are this near on the detector are hot pixels
# The log of the number of transforms, in parity, turn, scale and shift, that a trial's own range
# does not already account for.
_WIDER_SEARCH = np.log(
    2
    * np.pi
    / _SAME_TRANSFORM
    * np.log(_WIDEST_SCALE)
    / _SAME_TRANSFORM
    * (2 * REACH / _SAME_TRANSFORM) ** 2
)
_COMPETING_SHARE = 0.5  # of the best transform's evidence


@dataclass(frozen=True)
class Probes:
    """The sources of a lost group in its tangent plane, the brightest first."""

    z: Plane
    variance: Array
    pixel: Plane
    is_ranked: bool
    axes: Array  # (3, 3): of that plane
    half: Array  # (2,): half the width and height of the group
    _quads: dict[int, Quads] = field(default_factory=dict)  # by the number of stars

    @property
    def width(self) -> float:
        return float(2 * self.half.max())

    @property
    def radius(self) -> float:
        return float(np.hypot(*self.half))

    def quads(self, depths: tuple[int, ...]) -> Quads:
        """Return the quads for these numbers of stars to a square of the group's width."""
        share = self.half.min() / self.half.max()
        counts = {min(max(round(depth * share), 5), self.z.size) for depth in depths}
        counts = counts if self.is_ranked else {min(self.z.size, _MOST_PROBES)}
        for count in counts - set(self._quads):
            z = self.z[:count]
            flat = z / (1 + np.sqrt(1 + np.abs(z) ** 2))  # stereographic, as the quad index is
            self._quads[count] = Quads.of(flat, neighbours_for(count))
        return Quads.stacked([self._quads[count] for count in sorted(counts)])


def find_transform(probes: Probes, quad_index: QuadIndex, reach: float) -> Similarities | None:
    """Return the transform within ``reach`` of the input WCS that beats chance.

    Return None if there is none, or if it has a competitor.
    """
    for depth, depths in _stages(probes, quad_index):
        transforms = _best_supported(probes, *_propose(probes, quad_index, reach, depth, depths))
        if not len(transforms):
            continue
        transforms, evidence = _verify(probes, quad_index, transforms)
        best = int(evidence.argmax())
        if evidence[best] > CERTAIN + _WIDER_SEARCH:
            # Two transforms that each fit a part of a distorted frame do not compete.
            points = _as_points(probes, transforms)
            is_competing = norm(points - points[best]) > 10 * _SAME_TRANSFORM
            is_competing &= evidence > _COMPETING_SHARE * evidence[best]
            return None if is_competing.any() else transforms.take(np.array([best]))
    return None


def _stages(probes: Probes, quad_index: QuadIndex) -> Sequence[tuple[float, tuple[int, ...]]]:
    """Return the depths to try, as in `_STAGES`.

    A side that is not ranked by brightness has one depth, which the other side must meet.
    """
    n = probes.z.size * probes.half.max() / probes.half.min()
    if not quad_index.is_ranked:
        depths = tuple(5 * 2**step for step in range(9))
        return [(0, depths[:6]), (0, depths[6:])][: 1 + (probes.is_ranked and n > depths[5])]
    if not probes.is_ranked:
        level = 2.0 ** round(np.log2(n))
        return [(level * factor, ()) for factor in (1, 1 / 2.5, 2.5)]
    return [
        (depth, depths) for depth, depths in _STAGES if n >= depths[0] or depth == _STAGES[0][0]
    ]


def _propose(
    probes: Probes, quad_index: QuadIndex, reach: float, depth: float, depths: tuple[int, ...]
) -> tuple[Similarities, Array]:
    """Return a transform for each pair of similar quads within range, and their code distances."""
    layer, own = quad_index.layer(probes.axes[2], probes.width, depth), probes.quads(depths)
    i, j, distance = alike(own, layer.codes)
    ends, theirs = own.ends[i], layer.quads.ends[j]
    is_mirrored = own.is_mirrored[i] != layer.quads.is_mirrored[j]
    vector = quad_index.stars.vector[theirs]
    ratio = norm(vector[:, 0] - vector[:, 1]) / np.abs(np.diff(probes.z[ends]))[:, 0]
    keep = np.abs(np.log(ratio)) < np.log(_WIDEST_SCALE)
    keep &= ~_is_same_pixel(probes, ends, quad_index, theirs).all(axis=1)
    transforms = Similarities.through(probes.z[ends[keep]], vector[keep], is_mirrored[keep])
    is_near = norm(transforms.axes[:, 2] - probes.axes[2]) < reach * np.maximum(transforms.scale, 1)
    return transforms.take(is_near), distance[keep][is_near]


def _is_same_pixel(probes: Probes, own: Index, quad_index: QuadIndex, theirs: Index) -> Mask:
    return np.abs(probes.pixel[own] - quad_index.stars.pixel[theirs]) < _SAME_PIXEL


def _as_points(probes: Probes, transforms: Similarities) -> Array:
    """Return (n, 8) points as far apart as the transforms put the frame's corners, in radii."""
    centre = transforms.axes[:, 2] / probes.radius
    return np.column_stack(
        [centre, transforms.axes[:, 0], np.log(transforms.scale), transforms.is_mirrored]
    )


def _best_supported(probes: Probes, transforms: Similarities, distance: Array) -> Similarities:
    """Return a few distinct transforms, with the most support or with unusually close codes.

    Of n chance pairs of codes, about ``n * distance**4`` are as close as one, with the distance as
    a share of the tolerance.
    """
    order = np.argsort(distance)[:_MOST_PROPOSALS]
    transforms, by_chance = transforms.take(order), distance.size * distance[order] ** 4
    if not len(transforms):
        return transforms
    points = _as_points(probes, transforms)
    pairs = quick_tree(points).query_pairs(_SAME_TRANSFORM, output_type="ndarray")
    # One quad is found at several depths, which is no support.
    pairs = pairs[(points[pairs[:, 0]] != points[pairs[:, 1]]).any(axis=1)]
    support, chosen = np.bincount(pairs.ravel(), minlength=len(transforms)), list[int]()
    score = np.where((support > 1) | (by_chance < _UNUSUAL), support - distance[order], -np.inf)
    while len(chosen) < _MOST_TRIED and np.isfinite(score.max()):
        chosen.append(best := int(score.argmax()))
        score[norm(points - points[best]) < 2 * _SAME_TRANSFORM] = -np.inf
    return transforms.take(np.array(chosen, np.intp))


def _verify(
    probes: Probes, quad_index: QuadIndex, transforms: Similarities
) -> tuple[Similarities, Array]:
    """Run one trial round each transform, and return the fitted transforms and their evidence."""
    lever, own_lists, their_lists = transforms.scale * probes.radius, [], []
    for k, axes in enumerate(transforms.axes):
        rows = quad_index.around(axes[2], lever[k] * (1 + _SAME_TRANSFORM))
        z, half = to_plane(quad_index.stars.vector[rows], axes), transforms.scale[k] * probes.half
        bound = half * (1 + _SAME_TRANSFORM)
        is_on = (np.abs(z.real) < bound[0]) & (np.abs(z.imag) < bound[1])
        n_theirs = _TRIAL_DEPTH if quad_index.is_ranked and probes.is_ranked else _MOST_PROBES
        rows, z = rows[is_on][:n_theirs], z[is_on][:n_theirs]
        their_lists.append(StarList(np.full(z.size, k), rows, z, quad_index.stars.variance[rows]))
        n_own = max(_TRIAL_DEPTH, z.size) if probes.is_ranked else _MOST_PROBES
        own = np.arange(min(probes.z.size, n_own))
        variance = probes.variance[own] * transforms.scale[k] ** 2
        own_lists.append(
            StarList(np.full(own.size, k), own, transforms.flat(probes.z[own])[k], variance)
        )
    sizes = np.array([[len(a), len(b)] for a, b in zip(own_lists, their_lists, strict=True)])
    density = np.maximum(sizes, 1) / (4 * probes.half.prod() * transforms.scale[:, None] ** 2)
    twist, no_prior = np.full(len(transforms), _SAME_TRANSFORM), np.full(len(transforms), np.nan)
    scope = Scope(_SAME_TRANSFORM * lever, twist, lever, no_prior, density)
    ours, theirs = StarList.stacked(own_lists), StarList.stacked(their_lists)

    def has_moved(i: Index, j: Index) -> Mask:
        return ~_is_same_pixel(probes, ours.source[i], quad_index, theirs.source[j])

    offsets = best_offsets(ours, theirs, scope, has_moved)

    ends = probes.half[0] / 2 * np.array([-1, 1 + 0j])
    moved = transforms.flat(ends) * (1 + offsets.turn[:, None]) + offsets.shift[:, None]
    fitted = Similarities.through(
        np.tile(ends, (len(transforms), 1)),
        from_plane(moved) @ transforms.axes,
        transforms.is_mirrored,
    )
    return fitted, offsets.evidence
