"""The covariance of the frames' pointings, from that of the unknowns.

A frame's pointing is three numbers: the offsets east and north of its centre, and its twist there.
With their derivatives J by the unknowns, and the normal matrix N, the covariance is
``J inv(N) J.T`` plus the allowances.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from ...core.arrays import Index
from ...core.segments import pieces, starts
from ...core.sphere import Array, dot, east_north, normalized
from ...core.survey import TWIST
from ..problem import Problem
from ..state import State
from .allowance import Allowance
from .blocks import PixelCorrection, Points
from .cholesky import Cholesky
from .distortion import frame_grid
from .model import Model

_GRID_POINTS = 9  # along each side of a detector, where its distortion is checked
# Local covariances take the stars and the other blocks as exact. In fact they add as much each.
_INEXACT_NEIGHBOURS = 3


@dataclass(frozen=True)
class _Dependence:
    """A part of J: how the pointing of each frame follows a run of consecutive unknowns."""

    first: Index  # (frames,)
    slope: Array  # (frames, 3, length of the run)

    @property
    def unknowns(self) -> Index:
        return self.first[:, None] + np.arange(self.slope.shape[2])


@dataclass(frozen=True)
class Covariance:
    """Each frame's own block, and what is needed to work out those between frames."""

    blocks: Array  # (frames, 3, 3)
    _factor: Cholesky
    _n_unknowns: int
    _parts: list[_Dependence]
    _allowance: Allowance
    _shared_root: Array  # (frames, 3, terms): a square root of what the shared offset adds
    _component_root: Array  # (frames, 3, 3): the same for the error of each whole component

    def between(self, frames: Index) -> Array:
        """Return the whole (3 n, 3 n) covariance matrix of these frames."""
        by_frame = np.zeros((self._n_unknowns, frames.size, 3))
        for part in self._parts:
            rows = part.unknowns[frames], np.arange(frames.size)[:, None]
            by_frame[rows] += part.slope[frames].transpose(0, 2, 1)
        slopes = by_frame.reshape(self._n_unknowns, -1)
        used = slopes.any(axis=1)
        matrix = slopes[used].T @ self._factor.solve(slopes)[used]

        shared = self._shared_root[frames].reshape(3 * frames.size, -1)
        of_component = self._component_root[frames].reshape(-1, 3)
        pivot = np.repeat(self._allowance.pivot[frames], 3)
        matrix += shared @ shared.T + (pivot[:, None] == pivot) * (of_component @ of_component.T)
        same = np.kron(frames[:, None] == frames, np.eye(3))
        return (matrix + matrix.T) / 2 + same * self._allowance.own[frames].ravel()


def frame_covariance(state: State, anchor: Index | None, allowance: Allowance) -> Covariance:
    """Return the covariance of the frames' pointings.

    With a (groups,) ``anchor`` that was solved freely, the errors are those relative to it.
    """
    assert state.factored
    model = state.model
    slopes = [_pose_slope(model, block) for block in model.corrections]
    on_pointing = partial(_pose_slope_of_groups, model)
    blocks, parts, shared, of_component = _propagate(state, anchor, allowance, on_pointing, slopes)
    blocks += allowance.own[:, :, None] * np.eye(3)
    factor, n_unknowns = state.factored.factor, len(state.factored.response)
    return Covariance(blocks, factor, n_unknowns, parts, allowance, shared, of_component)


def variance_on_frames(
    state: State, anchor: Index | None, allowance: Allowance, pixel: Array
) -> Array:
    """Return the (frames, n) variance of the solution at (frames, n, 2) pixels, over both axes.

    ``anchor`` is as for `frame_covariance`. Without a reference, a distortion can bend a whole
    mosaic without separating its frames. The variance is then that against the frames nearby.
    """
    model, n_frames = state.model, len(pixel)
    points = points_on_frames(model, pixel)
    axes = east_north(points.vector)

    def by_frame(design: Array) -> Array:
        return design.reshape(n_frames, -1, design.shape[2])

    def on_pointing(group: Index) -> Array:
        return by_frame(model.pointing.slopes(group[points.frame], points.vector, *axes))

    slopes = [by_frame(block.design(model, points, *axes)) for block in model.corrections]
    if model.corrections and not state.is_tied:
        blocks = _against_neighbours(state, [on_pointing(model.pointing.owner), *slopes])
    else:
        blocks = _propagate(state, anchor, allowance, on_pointing, slopes)[0]
    variance = np.einsum("fii->fi", blocks).reshape(pixel.shape).sum(axis=2)
    from_middle = pixel - model.frames.bounds.mean(axis=1)[:, None]
    lever2 = dot(from_middle, from_middle) * model.frames.pixel_scale[:, None] ** 2
    east, north, twist = allowance.own.T[:, :, None]
    return np.maximum(variance, 0) + east + north + twist * lever2


def _against_neighbours(state: State, slopes: list[Array]) -> Array:
    """Return the local (frames, m, m) covariances, from (frames, m, size) slopes by each block."""
    assert state.solution
    local = [state.solution.local_covariance]
    local += [errors.local_covariance for errors in state.solution.corrections]
    each = zip(state.model.blocks, slopes, local, strict=True)
    summed = np.sum([slope @ own[block.owner] @ slope.mT for block, slope, own in each], axis=0)
    return _INEXACT_NEIGHBOURS * summed


def points_on_frames(model: Model, pixel: Array) -> Points:
    """Return (frames, n, 2) pixels as points, with about the directions that they have now.

    Each frame is taken as a plane, which is near enough for derivatives.
    """
    frames = model.frames
    from_middle = pixel - frames.bounds.mean(axis=1)[:, None]
    vector = normalized(frames.centre[:, None] + from_middle @ frames.jacobian).reshape(-1, 3)
    frame = np.repeat(np.arange(len(frames)), pixel.shape[1])
    return Points(frame, pixel.reshape(-1, 2), model.pointing.place(frame, vector))


def _propagate(
    state: State,
    anchor: Index | None,
    allowance: Allowance,
    on_pointing: Callable[[Index], Array],
    on_corrections: list[Array],
) -> tuple[Array, list[_Dependence], Array, Array]:
    """Carry the covariance of the unknowns to m quantities of each frame.

    Parameters
    ----------
    on_pointing : callable
        Gives their (frames, m, terms) derivatives by the terms of any (frames,) groups.
    on_corrections : list of (frames, m, size) ndarray
        Their derivatives by each frame's own values of each correction.

    Returns
    -------
    The (frames, m, m) covariances; the parts of J; and square roots of what the shared offset and
    the error of each connected component add.
    """
    assert state.solution
    assert state.factored
    model, solution, response = state.model, state.solution, state.factored.response
    group = model.pointing.owner
    slopes = [on_pointing(group), *on_corrections]
    parts = [
        _Dependence(unknowns[block.owner, 0], slope)
        for block, unknowns, slope in zip(model.blocks, model.unknowns, slopes, strict=True)
    ]
    blocks = slopes[0] @ solution.covariance[group] @ slopes[0].mT
    for block, errors, slope in zip(
        model.corrections, solution.corrections, on_corrections, strict=True
    ):
        for earlier, covariance in zip(slopes, errors.with_earlier, strict=False):
            cross = earlier @ covariance @ slope.mT
            blocks += cross + cross.mT
        for some in pieces(len(blocks)):
            blocks[some] += slope[some] @ errors.covariance[block.owner[some]] @ slope[some].mT
    if anchor is not None:
        parts.append(_Dependence(model.unknowns[0][anchor[group], 0], -on_pointing(anchor[group])))
        blocks += _added_by_anchors(parts[0], parts[-1], state.factored.factor, len(response))

    # A shared offset moves a free anchor too, and so changes nothing relative to it.
    values, vectors = np.linalg.eigh(allowance.shared * (anchor is None))
    root = vectors * np.sqrt(np.maximum(values, 0))
    shared = sum(part.slope @ response[part.unknowns] for part in parts) @ root
    of_component = np.zeros((*blocks.shape[:2], 3))
    if allowance.component_sigma.any():
        rigid_slope = on_pointing(allowance.pivot)[:, :, :3]
        of_component[:, :, : rigid_slope.shape[2]] = rigid_slope
        of_component *= allowance.component_sigma[:, None]
    blocks += shared @ shared.mT + of_component @ of_component.mT
    return blocks, parts, shared, of_component


def _added_by_anchors(
    own: _Dependence, anchors: _Dependence, factor: Cholesky, n_unknowns: int
) -> Array:
    """Return the (frames, 3, 3) terms of ``J inv(N) J.T`` that hold the anchors' part of J.

    Components are independent, so one solve gives the columns of inv(N) for all their anchors.
    """
    columns = np.arange(anchors.slope.shape[2])
    identity = np.zeros((n_unknowns, columns.size))
    identity[anchors.unknowns, columns] = 1
    inverse, right = factor.solve(identity), anchors.slope.transpose(0, 2, 1)
    cross, alone = (part.slope @ inverse[part.unknowns] @ right for part in (own, anchors))
    return cross + cross.transpose(0, 2, 1) + alone


def _pose_slope_of_groups(model: Model, group: Index) -> Array:
    """Return how each frame's pointing would follow the terms of one of these (frames,) groups."""
    centre, pointing = model.frame_centres, model.pointing
    n_terms = pointing.values.shape[1]
    slope = np.zeros((len(centre), 3, n_terms))
    slope[:, :2] = pointing.slopes(group, centre, *east_north(centre))
    east, north, along = dot(pointing.axes[group], centre[:, None]).T
    slope[:, 2, : TWIST + 1] = np.column_stack([-north, east, along])[:, :n_terms]
    return slope


def _pose_slope(model: Model, block: PixelCorrection) -> Array:
    """Return the (frames, 3, size) derivatives of each frame's pointing by a correction."""
    frames, pointing = model.frames, model.pointing
    middle = Points(np.arange(len(frames)), frames.bounds.mean(axis=1), model.frame_centres)
    east, north = east_north(middle.vector)
    slope = np.zeros((len(frames), 3, block.values.shape[1]))
    slope[:, :2] = block.design(model, middle, east, north)
    # The twist is that of the y axis: its sideways motion a pixel further up.
    up = np.einsum("fij,fj->fi", pointing.rotation[pointing.owner], frames.jacobian[:, 1])
    sideways = np.column_stack([dot(normalized(up), north), -dot(normalized(up), east)])
    above = middle._replace(pixel=middle.pixel + np.array([0, 1]))
    further = block.design(model, above, east, north) - slope[:, :2]
    slope[:, 2] = np.einsum("fi,fit->ft", sideways, further) / frames.pixel_scale[:, None]
    return slope


def distortion_error(state: State, frames: Index) -> Array:
    """Return the rms error in pixels of the distortion on each of these frames, about its mean."""
    assert state.solution
    model, lens = state.model, state.model.distortion
    assert lens
    grid = frame_grid(model.frames.take(frames), _GRID_POINTS)
    frame = np.repeat(frames, grid.shape[1])
    basis = lens.basis(Points(frame, grid.reshape(-1, 2), model.frames.centre[frame]))
    basis = basis.reshape(*grid.shape, -1)
    basis -= basis.mean(axis=1, keepdims=True)
    errors = state.solution.corrections[[block is lens for block in model.corrections].index(True)]
    covariance = errors.covariance[lens.owner[frames], None]
    return np.sqrt(dot(basis @ covariance, basis).mean(axis=(1, 2)))


def position_variance(problem: Problem, state: State, rows: Index) -> tuple[Array, Array]:
    """Return the variance per axis that the solution gives detections, on the sky and locally.

    A polynomial's share grows fast beyond the stars that fix it, so matching widens its gates
    there, and works its way outward.
    """
    assert state.solution
    model, solution, seen = state.model, state.solution, problem.survey.detections
    frame, vector = seen.frame[rows], state.vectors.take(rows, 0)
    on_sky, local = (
        model.pointing.variance_at(covariance, model.pointing.owner[frame], vector)
        for covariance in (solution.covariance, solution.local_covariance)
    )
    for block, errors in zip(model.corrections, solution.corrections, strict=True):
        # With each owner's rows together, its matrices need not be copied for every row.
        owner = block.owner[frame]
        order = np.argsort(owner, kind="stable")
        for part in pieces(rows.size):
            some = order[part]
            points = Points(frame[some], seen.pixel[rows[some]], vector[some], rows[some])
            axes = east_north(points.vector)
            design = block.design(model, points, *axes)
            for earlier, covariance in zip(model.blocks, errors.with_earlier, strict=False):
                across = earlier.design(model, points, *axes) @ covariance[points.frame]
                on_sky[some] += dot(across, design).sum(axis=1)
            for start, stop in pairwise([*np.flatnonzero(starts(owner[some])), some.size]):
                own, slope = owner[some[start]], design[start:stop].reshape(-1, design.shape[2])
                for summed, matrix in (on_sky, errors.covariance), (local, errors.local_covariance):
                    per_axis = dot(slope @ matrix[own], slope).reshape(-1, 2)
                    summed[some[start:stop]] += per_axis.mean(axis=1)
    return np.maximum(on_sky, 0), local
