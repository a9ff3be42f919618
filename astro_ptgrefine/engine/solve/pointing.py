"""The pointing of each group: a shift, a twist, and perhaps a scale and two skews.

The scale and skews act first. The shift and twist are a rotation of the sphere (Budavari & Lubow
2012, eq. 2), so there is no common tangent plane.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
from scipy.spatial.transform import Rotation

from ...core.arrays import Frames, Index
from ...core.segments import pieces
from ...core.sphere import Array, dot, east_north, normalized
from ...core.survey import SCALE, TWIST, Survey, group_centres
from .blocks import ParameterBlock, Points

if TYPE_CHECKING:
    from .model import Model
    from .priors import Priors

# The matrices of the scale and the two skews, which act on (east, north).
_LINEAR = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]]], float)
# (3, 2, 6): the motion (east, north) that each term gives, as coefficients of 1, x and y.
_SLOPES = np.zeros((3, 2, 6))
_SLOPES[0, :, :TWIST] = np.eye(2)
_SLOPES[1:, :, TWIST:] = np.concatenate([[[[0, 1], [-1, 0]]], _LINEAR]).T


@dataclass(frozen=True)
class Pointing(ParameterBlock):
    """The terms of each group, in the order of `TERMS`. The owners are the groups."""

    input_axes: Array  # (groups, 3, 3): east, north and centre of each group, by the input WCS

    @classmethod
    def of(cls, survey: Survey) -> Self:
        """Return the block that leaves every group where it is."""
        centre = group_centres(survey.frames, survey.options.group)
        axes = np.stack([*east_north(centre), centre], axis=1)
        return cls(survey.options.group, np.zeros((len(centre), survey.settings.n_terms)), axes)

    @cached_property
    def _shift(self) -> Array:
        east, north = self.input_axes[:, 0], self.input_axes[:, 1]
        axis = self.values[:, :1] * north - self.values[:, 1:2] * east
        return Rotation.from_rotvec(axis).as_matrix()

    @cached_property
    def rotation(self) -> Array:
        """Return the (groups, 3, 3) matrices of the twist, followed by the shift."""
        if self.values.shape[1] <= TWIST:
            return self._shift
        axis = -self.values[:, TWIST, None] * self.input_axes[:, 2]
        return self._shift @ Rotation.from_rotvec(axis).as_matrix()

    @cached_property
    def stretch(self) -> Array:
        """Return the (groups, 3, 3) matrices of the scale and skews, in each tangent plane."""
        linear, plane = self.values[:, SCALE:], self.input_axes[:, :2]
        matrix = np.tensordot(linear, _LINEAR[: linear.shape[1]], 1)
        return np.eye(3) + plane.transpose(0, 2, 1) @ matrix @ plane

    @cached_property
    def axes(self) -> Array:
        """Return the (groups, 3, 3) east, north and centre, carried along by each shift."""
        return self.input_axes @ self._shift.transpose(0, 2, 1)

    def design(self, model: "Model", points: Points, east: Array, north: Array) -> Array:
        return self.slopes(self.owner[points.frame], points.vector, east, north)

    def prior(self, learned: "Priors") -> tuple[Array, Array]:
        return learned.mean, learned.variance

    def apply(self, frames: Frames, points: Points) -> Array:
        return self.place(points.frame, points.vector)

    def place(self, frame: Index, vector: Array) -> Array:
        """Return where the terms of these frames move (n, 3) directions."""
        group = self.owner[frame]
        if self.values.shape[1] > SCALE:
            vector = normalized(np.einsum("nij,nj->ni", self.stretch.take(group, 0), vector))
        placed = np.empty_like(vector)
        for part in pieces(len(group)):
            rotation = self.rotation.take(group[part], 0)
            np.einsum("nij,nj->ni", rotation, vector[part], out=placed[part])
        return placed

    def starting_from(self, other: "Pointing") -> Self:
        """Return the block with the terms that another has for the same groups."""
        values = np.zeros_like(self.values)
        size = min(values.shape[1], other.values.shape[1])
        values[:, :size] = other.values[:, :size]
        return self.with_values(values)

    def with_rotation(self, rotation: Array) -> Self:
        """Return the block whose shifts and twists amount to these (groups, 3, 3) rotations."""
        local = self.input_axes @ rotation @ self.input_axes.transpose(0, 2, 1)
        sine = np.hypot(local[:, 0, 2], local[:, 1, 2])
        shift = local[:, :2, 2] / np.sinc(np.arctan2(sine, local[:, 2, 2]) / np.pi)[:, None]
        twist = np.arctan2(local[:, 0, 1] - local[:, 1, 0], local[:, 0, 0] + local[:, 1, 1])
        return self.with_values(np.column_stack([shift, twist, self.values[:, SCALE:]]))

    def slopes(self, group: Index, position: Array, east: Array, north: Array) -> Array:
        """Return the (n, 2, terms) derivatives of points by the terms of their groups.

        ``position``, ``east`` and ``north`` are (n, 3): each point and the two directions along
        which its motion is wanted. A turn about an axis ``a`` moves it by ``a . north`` to the
        east and by ``-a . east`` to the north, and the axes of the three terms are the group's
        north, minus its east and minus its centre.
        """
        axes, n_terms = self.axes.take(group, 0), self.values.shape[1]
        e, n = (np.einsum("nij,nj->in", axes, direction) for direction in (east, north))
        design = np.empty((len(group), 2, n_terms))
        turns = [(n[1], -e[1]), (-n[0], e[0]), (-n[2], e[2])]
        for term, (eastward, northward) in enumerate(turns[:n_terms]):
            design[:, 0, term], design[:, 1, term] = eastward, northward
        if (n_linear := n_terms - SCALE) > 0:
            plane = (self.input_axes[:, :2] @ self.rotation.transpose(0, 2, 1)).take(group, 0)
            moved = np.einsum("tij,nj->nit", _LINEAR[:n_linear], dot(plane, position[:, None]))
            directions = np.stack([east, north], axis=1)
            design[:, :, SCALE:] = directions @ plane.transpose(0, 2, 1) @ moved
        return design

    def variance_at(self, covariance: Array, group: Index, position: Array) -> Array:
        """Return the variance per axis of (n, 3) points, for (groups, terms, terms) covariances.

        It is ``trace(J C J.T) / 2``. The derivatives ``J`` are linear in the point's place (x, y)
        about its group's centre, so this is a quadratic form of (1, x, y).
        """
        slopes = _SLOPES[..., : covariance.shape[1]]
        weights = np.einsum("aik,bil->abkl", slopes, slopes).reshape(9, -1) / 2
        quadratic = (weights @ covariance.reshape(len(covariance), -1).T).reshape(3, 3, -1)
        x, y = (dot(self.axes[:, axis].take(group, 0), position) for axis in range(2))
        with_x = x * (2 * quadratic[0, 1][group] + x * quadratic[1, 1][group])
        with_y = y * (
            2 * quadratic[0, 2][group] + 2 * x * quadratic[1, 2][group] + y * quadratic[2, 2][group]
        )
        return np.maximum(quadratic[0, 0][group] + with_x + with_y, 0)
