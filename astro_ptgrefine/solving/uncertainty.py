"""The covariance of the frames' pointings, from that of the unknowns."""

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Index
from ..core.segments import ranges
from ..core.sphere import Array, dot, east_north, normalized
from .cholesky import Cholesky
from .model import TWIST, Model
from .solver import Solution


@dataclass(frozen=True)
class _Dependence:
    """How (east, north, twist) of each frame follow a run of consecutive unknowns."""

    first: Index
    slope: Array  # (frames, 3, unknowns)

    @property
    def unknowns(self) -> Index:
        return self.first[:, None] + np.arange(self.slope.shape[2])


@dataclass(frozen=True)
class Allowance:
    """Errors that the matches cannot show."""

    common: Array  # (terms, terms): the covariance of the offset that all units share
    own: Array  # (frames, 3): variance that each frame has by itself
    set: Index  # for each frame, a unit that stands for its connected set
    loose: Array  # (frames, 3): the sigma of that set as a whole, at that unit


@dataclass(frozen=True)
class Covariance:
    """Of the offsets east and north of each frame's centre, and of its twist there."""

    blocks: Array  # (frames, 3, 3)
    _factor: Cholesky
    _size: int
    _parts: list[_Dependence]
    _common: Array  # (frames, 3, terms): a square root of what the common offset adds
    _allowance: Allowance
    _drift: Array  # (frames, 3, 3): a square root of what the turning of a whole set adds

    def between(self, frames: Index) -> Array:
        """The whole matrix for these frames: (3n, 3n)."""
        by_frame = np.zeros((self._size, frames.size, 3))
        for part in self._parts:
            rows = part.unknowns[frames], np.arange(frames.size)[:, None]
            by_frame[rows] += part.slope[frames].transpose(0, 2, 1)
        slopes = by_frame.reshape(self._size, -1)
        common = self._common[frames].reshape(3 * frames.size, -1)
        used = slopes.any(axis=1)
        matrix = slopes[used].T @ self._factor.solve(slopes)[used] + common @ common.T
        drift, together = (
            self._drift[frames].reshape(-1, 3),
            np.repeat(self._allowance.set[frames], 3),
        )
        matrix += (together[:, None] == together) * (drift @ drift.T)
        same = np.kron(frames[:, None] == frames, np.eye(3))
        return (matrix + matrix.T) / 2 + same * self._allowance.own[frames].ravel()


def frame_covariance(
    model: Model,
    solution: Solution,
    anchor: Index | None,
    allowance: Allowance,
) -> Covariance:
    """With ``anchor`` (a unit for each unit), errors are those relative to that unit."""
    frames, n_terms = model.frames, model.terms.shape[1]
    every = np.arange(len(frames))
    middle = frames.bounds.mean(axis=1)
    centre = model.place(every, middle, frames.centre)
    east, north = east_north(centre)

    def on_terms(unit: Index) -> Array:
        slope = np.zeros((len(frames), 3, n_terms))
        slope[:, :2] = model.design(unit, centre, east, north)
        e, n, c = dot(model.axes[unit], centre[:, None]).T
        slope[:, 2, : TWIST + 1] = np.column_stack([-n, e, c])[:, :n_terms]
        return slope

    own = _Dependence(n_terms * model.unit, on_terms(model.unit))
    blocks = own.slope @ solution.blocks[model.unit] @ own.slope.transpose(0, 2, 1)
    parts, response, size = [own], solution.response, len(solution.response)
    if model.distortion:
        parts.append(_on_distortion(model, middle, east, north))
        offset = np.zeros(len(frames), np.intp) + parts[1].first - model.terms.size
    elif anchor is not None:
        parts.append(_Dependence(n_terms * anchor[model.unit], -on_terms(anchor[model.unit])))
        offset = np.zeros(len(frames), np.intp)  # sets are independent, so they share columns
    if len(parts) > 1:
        other = parts[1]
        columns = offset[:, None] + np.arange(other.slope.shape[2])
        unit_vectors = np.zeros((size, columns.max() + 1))
        unit_vectors[other.unknowns, columns] = 1
        inverse = solution.factor.solve(unit_vectors)
        cross, alone = (
            part.slope
            @ inverse[part.unknowns[:, :, None], columns[:, None]]
            @ other.slope.transpose(0, 2, 1)
            for part in parts
        )
        blocks += cross + cross.transpose(0, 2, 1) + alone

    values, vectors = np.linalg.eigh(allowance.common)
    root = vectors * np.sqrt(np.maximum(values, 0))
    common = sum(part.slope @ response[part.unknowns] for part in parts) @ root
    drift = np.zeros_like(blocks)
    drift[:, :, :n_terms] = on_terms(allowance.set)[:, :, :3]
    drift *= allowance.loose[:, None]
    blocks += common @ common.transpose(0, 2, 1) + drift @ drift.transpose(0, 2, 1)
    blocks += allowance.own[:, :, None] * np.eye(3)
    return Covariance(blocks, solution.factor, size, parts, common, allowance, drift)


def _on_distortion(model: Model, middle: Array, east: Array, north: Array) -> _Dependence:
    lens, every = model.distortion, np.arange(len(middle))
    assert lens
    slope = np.zeros((len(middle), 3, lens.n_terms))
    slope[:, :2] = model.shared_design(every, middle, east, north)
    # The twist is that of the y axis: its sideways motion a pixel further up.
    up = normalized(
        np.einsum("fij,fj->fi", model.rotation[model.unit], model.frames.jacobian[:, 1])
    )
    sideways = np.column_stack([dot(up, north), -dot(up, east)])
    further = model.shared_design(every, middle + np.array([0, 1]), east, north) - slope[:, :2]
    slope[:, 2] = np.einsum("fi,fit->ft", sideways, further) / model.frames.pixel_scale[:, None]
    return _Dependence(model.terms.size + lens.n_terms * lens.detector, slope)


def distortion_error(model: Model, solution: Solution, grid: Array, frames: Index) -> Array:
    """The rms error in pixels of the distortion over the ``grid`` of each of these frames."""
    lens = model.distortion
    assert lens
    unit_vectors = np.eye(model.terms.size + lens.size, lens.size, -model.terms.size)
    inverse = solution.factor.solve(solution.normal.padded(unit_vectors))[model.terms.size :]
    errors = []
    for frame in frames:
        own = ranges(lens.detector[[frame]] * lens.n_terms, np.array([lens.n_terms]))[1]
        basis = lens.basis(np.full(grid.shape[1], frame), grid[frame])
        basis -= basis.mean(axis=0)
        errors.append(np.sqrt(np.mean(dot(basis @ inverse[np.ix_(own, own)], basis))))
    return np.array(errors)
