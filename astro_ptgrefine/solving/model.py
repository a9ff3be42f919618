"""How the unknowns move a detection on the sky.

A unit is a frame, or a group of frames that move as one. Its terms are a shift east, a shift
north, a twist east of north, a scale and two skews; a fit uses the first few. A detection is
moved by its detector's distortion, the scale and skews, the twist and the shift, in that order.
"""

import numpy as np
from scipy.spatial.transform import Rotation

from ..core.arrays import Frames, Index
from ..core.segments import pieces, total
from ..core.sphere import Array, dot, east_north, normalized
from .distortion import Distortion

TERMS = {"shift": 2, "rigid": 3, "similarity": 4, "affine": 6}
TWIST, SCALE = 2, 3

# The matrices of the scale and the two skews.
_LINEAR = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]]], float)
# The motion (east, north) per unit of each term, as coefficients of 1, x and y.
_SLOPES = np.zeros((3, 2, 6))
_SLOPES[0, :, :TWIST] = np.eye(2)
_SLOPES[1:, :, TWIST:] = np.concatenate([[[[0, 1], [-1, 0]]], _LINEAR]).T


def unit_centres(frames: Frames, unit: Index) -> Array:
    return normalized(total(unit, frames.centre))


class Model:
    """The present value of every unknown."""

    def __init__(
        self, frames: Frames, unit: Index, n_terms: int, distortion: Distortion | None = None
    ) -> None:
        self.frames, self.unit, self.distortion = frames, unit, distortion
        centre = unit_centres(frames, unit)
        self._input_axes = np.stack([*east_north(centre), centre], axis=1)
        self.set(np.zeros((len(centre), n_terms)), np.zeros(distortion.size if distortion else 0))

    def set(self, terms: Array, coefficients: Array) -> None:
        self.terms, self.coefficients = terms, coefficients
        east, north, centre = np.moveaxis(self._input_axes, 1, 0)
        shift = Rotation.from_rotvec(terms[:, :1] * north - terms[:, 1:2] * east).as_matrix()
        twist = terms[:, TWIST : TWIST + 1].sum(axis=1, keepdims=True)
        self.rotation = shift @ Rotation.from_rotvec(-twist * centre).as_matrix()
        # East, north and centre of each unit, carried along by its shift.
        self.axes = self._input_axes @ shift.transpose(0, 2, 1)

    def set_rotation(self, rotation: Array) -> None:
        """Set the shift and twist that amount to these rotation matrices."""
        local = self._input_axes @ rotation @ self._input_axes.transpose(0, 2, 1)
        sine = np.hypot(local[:, 0, 2], local[:, 1, 2])
        shift = local[:, :2, 2] / np.sinc(np.arctan2(sine, local[:, 2, 2]) / np.pi)[:, None]
        twist = np.arctan2(local[:, 0, 1] - local[:, 1, 0], local[:, 0, 0] + local[:, 1, 1])
        self.set(np.column_stack([shift, twist, self.terms[:, SCALE:]]), self.coefficients)

    def place(self, frame: Index, pixel: Array | None, vector: Array) -> Array:
        """Where points that the input WCS put at ``vector`` lie now; undistorted if no pixel."""
        unit = self.unit[frame]
        if self.distortion and pixel is not None:
            step = self.distortion.displacement(self.coefficients, frame, pixel)
            vector = normalized(vector + np.einsum("ni,nij->nj", step, self.frames.jacobian[frame]))
        if (linear := self.terms[:, SCALE:]).size:
            plane = self._input_axes[:, :2]
            matrix = np.tensordot(linear, _LINEAR[: linear.shape[1]], 1)
            stretch = plane.transpose(0, 2, 1) @ matrix @ plane
            vector = normalized(vector + np.einsum("nij,nj->ni", stretch.take(unit, 0), vector))
        placed = np.empty_like(vector)
        for part in pieces(len(unit)):
            np.einsum(
                "nij,nj->ni", self.rotation.take(unit[part], 0), vector[part], out=placed[part]
            )
        return placed

    def design(self, unit: Index, position: Array, east: Array, north: Array) -> Array:
        """The motion east and north at ``position`` per unit of each term: (n, 2, terms)."""
        axes = self.axes.take(unit, 0)
        e, n = (np.einsum("nij,nj->in", axes, direction) for direction in (east, north))
        design = np.empty((len(unit), 2, self.terms.shape[1]))
        for term, (eastward, northward) in enumerate(
            [(n[1], -e[1]), (-n[0], e[0]), (-n[2], e[2])][: self.terms.shape[1]]
        ):
            design[:, 0, term], design[:, 1, term] = eastward, northward
        if (n_linear := self.terms.shape[1] - SCALE) > 0:
            plane = (self._input_axes[:, :2] @ self.rotation.transpose(0, 2, 1)).take(unit, 0)
            moved = np.einsum("tij,nj->nit", _LINEAR[:n_linear], dot(plane, position[:, None]))
            design[:, :, SCALE:] = (
                np.stack([east, north], axis=1) @ plane.transpose(0, 2, 1) @ moved
            )
        return design

    def variance_at(self, blocks: Array, unit: Index, position: Array) -> Array:
        """The variance per axis at these places, for each unit's covariance ``blocks``."""
        # The motion is linear in the place, so its variance is a quadratic form of (1, x, y).
        slopes = _SLOPES[..., : blocks.shape[1]]
        form = np.einsum("aik,ukl,bil->abu", slopes, blocks, slopes, optimize=True) / 2
        x, y = (dot(self.axes[:, axis].take(unit, 0), position) for axis in range(2))
        variance = form[0, 0][unit] + x * (2 * form[0, 1][unit] + x * form[1, 1][unit])
        return variance + y * (
            2 * form[0, 2][unit] + 2 * x * form[1, 2][unit] + y * form[2, 2][unit]
        )

    def shared_design(self, frame: Index, pixel: Array, east: Array, north: Array) -> Array:
        """The same for the distortion coefficients of each frame's detector."""
        assert self.distortion
        jacobian = self.rotation[self.unit] @ self.frames.jacobian.transpose(0, 2, 1)
        on_sky = np.stack([east, north], axis=1) @ jacobian.take(frame, 0)
        return on_sky @ self.distortion.basis(frame, pixel)
