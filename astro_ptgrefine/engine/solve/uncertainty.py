"""The covariance of the frames' pointings, from that of the unknowns.

A frame's pointing is three numbers: the offsets east and north of its centre, and its twist there.
With their derivatives J by the unknowns, and the normal matrix N, the covariance is
``J inv(N) J.T`` plus the allowances.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...core.arrays import Index
from ...core.segments import pieces, starts
from ...core.sphere import Array, dot, east_north, normalized
from ...core.survey import TWIST
from ..problem import Problem
from ..state import State
from .allowance import Allowance
from .cholesky import Cholesky
from .distortion import frame_grid
from .model import Model

_GRID_POINTS = 9  # along each side of a detector, where its distortion is checked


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
    _component_root: Array  # (frames, 3, 3): the same for the error of each set as a whole

    def between(self, frames: Index) -> Array:
        """(3 n, 3 n): the whole matrix for these frames."""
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
    """With a (groups,) ``anchor`` that was solved freely, errors are those relative to it."""
    assert state.solution
    assert state.factored
    model, factor, response = state.model, state.factored.factor, state.factored.response
    own = _on_terms(model, model.group)
    blocks = own.slope @ state.solution.covariance[model.group] @ own.slope.transpose(0, 2, 1)
    parts = [own]
    if model.distortion and (errors := state.solution.polynomial):
        parts.append(_on_distortion(model))
        slope = parts[1].slope
        cross = own.slope @ errors.with_group @ slope.transpose(0, 2, 1)
        blocks += cross + cross.transpose(0, 2, 1)
        for some in pieces(len(blocks)):
            covariance = errors.covariance[model.distortion.detector[some]]
            blocks[some] += slope[some] @ covariance @ slope[some].transpose(0, 2, 1)
    elif anchor is not None:
        of_anchor = _on_terms(model, anchor[model.group])
        parts.append(_Dependence(of_anchor.first, -of_anchor.slope))
        blocks += _added_by_anchors(own, parts[1], factor, len(response))

    # A shared offset moves a free anchor too, and so changes nothing relative to it.
    values, vectors = np.linalg.eigh(allowance.shared * (anchor is None))
    root = vectors * np.sqrt(np.maximum(values, 0))
    shared = sum(part.slope @ response[part.unknowns] for part in parts) @ root
    of_component = np.zeros_like(blocks)
    if allowance.component_sigma.any():
        of_component[:, :, : model.terms.shape[1]] = _on_terms(model, allowance.pivot).slope[
            :, :, :3
        ]
        of_component *= allowance.component_sigma[:, None]
    blocks += shared @ shared.transpose(0, 2, 1) + of_component @ of_component.transpose(0, 2, 1)
    blocks += allowance.own[:, :, None] * np.eye(3)
    return Covariance(blocks, factor, len(response), parts, allowance, shared, of_component)


def _added_by_anchors(
    own: _Dependence, anchors: _Dependence, factor: Cholesky, n_unknowns: int
) -> Array:
    """(frames, 3, 3): the terms of ``J inv(N) J.T`` that hold the anchors' part of J.

    Sets are independent, so one solve gives the columns of inv(N) for all their anchors at once.
    """
    columns = np.arange(anchors.slope.shape[2])
    identity = np.zeros((n_unknowns, columns.size))
    identity[anchors.unknowns, columns] = 1
    inverse, right = factor.solve(identity), anchors.slope.transpose(0, 2, 1)
    cross, alone = (part.slope @ inverse[part.unknowns] @ right for part in (own, anchors))
    return cross + cross.transpose(0, 2, 1) + alone


def _on_terms(model: Model, group: Index) -> _Dependence:
    """How each frame would follow the terms of one of these (frames,) groups."""
    centre, n_terms = model.frame_centres, model.terms.shape[1]
    slope = np.zeros((len(centre), 3, n_terms))
    slope[:, :2] = model.design(group, centre, *east_north(centre))
    east, north, along = dot(model.axes[group], centre[:, None]).T
    slope[:, 2, : TWIST + 1] = np.column_stack([-north, east, along])[:, :n_terms]
    return _Dependence(n_terms * group, slope)


def _on_distortion(model: Model) -> _Dependence:
    assert model.distortion
    frames, n_terms = model.frames, model.distortion.n_terms
    every, middle = np.arange(len(frames)), frames.bounds.mean(axis=1)
    east, north = east_north(model.frame_centres)
    slope = np.zeros((len(frames), 3, n_terms))
    slope[:, :2] = model.distortion_design(every, middle, east, north)
    # The twist is that of the y axis: its sideways motion a pixel further up.
    up = normalized(np.einsum("fij,fj->fi", model.rotation[model.group], frames.jacobian[:, 1]))
    sideways = np.column_stack([dot(up, north), -dot(up, east)])
    further = model.distortion_design(every, middle + np.array([0, 1]), east, north) - slope[:, :2]
    slope[:, 2] = np.einsum("fi,fit->ft", sideways, further) / frames.pixel_scale[:, None]
    return _Dependence(model.terms.size + n_terms * model.distortion.detector, slope)


def distortion_error(state: State, frames: Index) -> Array:
    """The rms error in pixels of the distortion over each of these frames, about its mean."""
    assert state.solution
    assert state.solution.polynomial
    assert state.model.distortion
    lens, grid = state.model.distortion, frame_grid(state.model.frames.take(frames), _GRID_POINTS)
    basis = lens.basis(np.repeat(frames, grid.shape[1]), grid.reshape(-1, 2))
    basis = basis.reshape(*grid.shape, -1)
    basis -= basis.mean(axis=1, keepdims=True)
    covariance = state.solution.polynomial.covariance[lens.detector[frames], None]
    return np.sqrt(dot(basis @ covariance, basis).mean(axis=(1, 2)))


def position_variance(problem: Problem, state: State, rows: Index) -> tuple[Array, Array]:
    """The variance per axis that the solution gives these detections: on the sky, and locally.

    A polynomial's share grows fast beyond the stars that fix it, so matching widens its gates
    there, and works its way outward.
    """
    assert state.solution
    model, solution, seen = state.model, state.solution, problem.survey.detections
    frame, vector = seen.frame[rows], state.vectors.take(rows, 0)
    on_sky, local = (
        model.variance_at(covariance, model.group[frame], vector)
        for covariance in (solution.covariance, solution.local_covariance)
    )
    if not (model.distortion and (errors := solution.polynomial)):
        return on_sky, local
    detector = model.distortion.detector[frame]
    order = np.argsort(detector, kind="stable")
    for part in pieces(rows.size):
        some = order[part]
        axes = east_north(vector[some])
        by_terms = model.design(model.group[frame[some]], vector[some], *axes)
        by_lens = model.distortion_design(frame[some], seen.pixel[rows[some]], *axes)
        on_sky[some] += dot(by_terms @ errors.with_group[frame[some]], by_lens).sum(axis=1)
        # Each detector's rows lie together, so its matrices need not be copied for every row.
        for start, stop in pairwise([*np.flatnonzero(starts(detector[some])), some.size]):
            own, slope = detector[some[start]], by_lens[start:stop].reshape(2 * (stop - start), -1)
            for summed, covariance in (on_sky, errors.covariance), (local, errors.local_covariance):
                per_axis = dot(slope @ covariance[own], slope).reshape(-1, 2)
                summed[some[start:stop]] += per_axis.mean(axis=1)
    return np.maximum(on_sky, 0), local
