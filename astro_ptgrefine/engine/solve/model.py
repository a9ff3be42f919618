"""How the unknowns move a detection on the sky.

A detection is moved by its detector's distortion, then by its group's scale and skews, twist and
shift, in that order. The shift and twist are a rotation of the sphere (Budavari & Lubow 2012,
eq. 2), so there is no tangent plane.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.spatial.transform import Rotation

from ...core.arrays import Frames, Index
from ...core.segments import pieces
from ...core.sphere import Array, dot, east_north, normalized
from ...core.survey import SCALE, TWIST, Survey, group_centres
from .distortion import Distortion

# The matrices of the scale and the two skews, which act on (east, north).
_LINEAR = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]]], float)
# (3, 2, 6): the motion (east, north) that each term gives, as coefficients of 1, x and y.
_SLOPES = np.zeros((3, 2, 6))
_SLOPES[0, :, :TWIST] = np.eye(2)
_SLOPES[1:, :, TWIST:] = np.concatenate([[[[0, 1], [-1, 0]]], _LINEAR]).T


@dataclass(frozen=True)
class Model:
    """A value for every unknown."""

    frames: Frames
    group: Index  # of each frame
    input_axes: Array  # (groups, 3, 3): east, north and centre of each group, by the input WCS
    distortion: Distortion | None
    terms: Array  # (groups, terms)
    coefficients: Array  # (detectors * their terms,): of the distortion

    @cached_property
    def _shift(self) -> Array:
        east, north = self.input_axes[:, 0], self.input_axes[:, 1]
        axis = self.terms[:, :1] * north - self.terms[:, 1:2] * east
        return Rotation.from_rotvec(axis).as_matrix()

    @cached_property
    def rotation(self) -> Array:
        """(groups, 3, 3): the twist, followed by the shift."""
        if self.terms.shape[1] <= TWIST:
            return self._shift
        axis = -self.terms[:, TWIST, None] * self.input_axes[:, 2]
        return self._shift @ Rotation.from_rotvec(axis).as_matrix()

    @cached_property
    def _stretch(self) -> Array:
        """(groups, 3, 3): the scale and skews, which act in each group's tangent plane."""
        linear, plane = self.terms[:, SCALE:], self.input_axes[:, :2]
        matrix = np.tensordot(linear, _LINEAR[: linear.shape[1]], 1)
        return np.eye(3) + plane.transpose(0, 2, 1) @ matrix @ plane

    @cached_property
    def axes(self) -> Array:
        """(groups, 3, 3): east, north and centre of each group, carried along by its shift."""
        return self.input_axes @ self._shift.transpose(0, 2, 1)

    @cached_property
    def frame_centres(self) -> Array:
        """(frames, 3): where the middle of each frame lies now."""
        frames = self.frames
        return self.place(np.arange(len(frames)), frames.bounds.mean(axis=1), frames.centre)

    @property
    def unknowns(self) -> tuple[Index, Index]:
        """Where the (groups, terms) and the (detectors, coefficients) stand among the unknowns."""
        assert self.distortion
        coefficients = self.terms.size + np.arange(self.coefficients.size)
        terms = np.arange(self.terms.size).reshape(self.terms.shape)
        return terms, coefficients.reshape(self.distortion.n_detectors, -1)

    @property
    def n_free_coefficients(self) -> int:
        return int((~self.distortion.held).sum()) if self.distortion else 0

    def starting_from(self, other: "Model") -> Self:
        """With the values that another model of the same frames has for the same unknowns."""
        terms, n = np.zeros_like(self.terms), min(self.terms.shape[1], other.terms.shape[1])
        terms[:, :n] = other.terms[:, :n]
        if not (self.distortion and other.distortion):
            return replace(self, terms=terms)
        own, theirs = self.distortion, other.distortion
        coefficients, n = np.zeros((own.n_detectors, own.n_terms)), min(own.n_terms, theirs.n_terms)
        inherited = other.coefficients.reshape(theirs.n_detectors, -1)[theirs.detector, :n]
        coefficients[own.detector, :n] = inherited
        return replace(self, terms=terms, coefficients=coefficients.ravel())

    def with_rotation(self, rotation: Array) -> Self:
        """With the shifts and twists that amount to these (groups, 3, 3) rotations."""
        local = self.input_axes @ rotation @ self.input_axes.transpose(0, 2, 1)
        sine = np.hypot(local[:, 0, 2], local[:, 1, 2])
        shift = local[:, :2, 2] / np.sinc(np.arctan2(sine, local[:, 2, 2]) / np.pi)[:, None]
        twist = np.arctan2(local[:, 0, 1] - local[:, 1, 0], local[:, 0, 0] + local[:, 1, 1])
        return replace(self, terms=np.column_stack([shift, twist, self.terms[:, SCALE:]]))

    def place(self, frame: Index, pixel: Array | None, vector: Array) -> Array:
        """(n, 3): where points of these frames lie now.

        Parameters
        ----------
        pixel : (n, 2) ndarray or None
            Their pixels. With None, the distortion is left out.
        vector : (n, 3) ndarray
            Where the input WCS put them.
        """
        group = self.group[frame]
        if self.distortion and pixel is not None:
            step = self.distortion.displacement(self.coefficients, frame, pixel)
            # A pixel is a fixed step in the frame's tangent plane, which lies 1 / cosine away.
            step *= dot(vector, self.frames.centre[frame])[:, None]
            vector = normalized(vector + np.einsum("ni,nij->nj", step, self.frames.jacobian[frame]))
        if self.terms.shape[1] > SCALE:
            vector = normalized(np.einsum("nij,nj->ni", self._stretch.take(group, 0), vector))
        placed = np.empty_like(vector)
        for part in pieces(len(group)):
            rotation = self.rotation.take(group[part], 0)
            np.einsum("nij,nj->ni", rotation, vector[part], out=placed[part])
        return placed

    def design(self, group: Index, position: Array, east: Array, north: Array) -> Array:
        """(n, 2, terms): the derivatives of points by the terms of their groups.

        ``position``, ``east`` and ``north`` are (n, 3): each point and the two directions along
        which its motion is wanted. A turn about an axis ``a`` moves it by ``a . north`` to the
        east and by ``-a . east`` to the north, and the axes of the three terms are the group's
        north, minus its east and minus its centre.
        """
        axes, n_terms = self.axes.take(group, 0), self.terms.shape[1]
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

    def distortion_design(self, frame: Index, pixel: Array, east: Array, north: Array) -> Array:
        """(n, 2, coefficients): the same, by the coefficients of each frame's detector."""
        assert self.distortion
        return self.per_pixel(frame, east, north) @ self.distortion.basis(frame, pixel)

    def per_pixel(self, frame: Index, east: Array, north: Array) -> Array:
        """(n, 2, 2): the steps along ``east`` and ``north`` for a pixel in x and in y."""
        jacobian, centre = (array.take(frame, 0) for array in self._turned_frames)
        cosine = dot(np.cross(east, north), centre)
        return np.stack([east, north], axis=1) @ jacobian * cosine[:, None, None]

    def in_pixels(self, frame: Index, east: Array, north: Array, offset: Array) -> Array:
        """(n, 2): the steps in x and y that make (2, n) offsets along ``east`` and ``north``."""
        (ex, ey), (nx, ny) = self.per_pixel(frame, east, north).transpose(1, 2, 0)
        step = np.array([ny * offset[0] - ey * offset[1], ex * offset[1] - nx * offset[0]])
        return (step / (ex * ny - ey * nx)).T

    @cached_property
    def _turned_frames(self) -> tuple[Array, Array]:
        """Each frame's (3, 2) steps for a pixel, and its centre, after its group's terms."""
        rotation, frames = (self.rotation @ self._stretch)[self.group], self.frames
        centre = np.einsum("fij,fj->fi", rotation, frames.centre)
        return rotation @ frames.jacobian.transpose(0, 2, 1), centre

    def variance_at(self, covariance: Array, group: Index, position: Array) -> Array:
        """(n,): the variance per axis of (n, 3) points, given (groups, terms, terms) covariances.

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


def initial_model(survey: Survey) -> Model:
    """The model that leaves every frame where it is."""
    frames, options, settings = survey.frames, survey.options, survey.settings
    distortion, centre = Distortion.of(survey), group_centres(frames, options.group)
    return Model(
        frames,
        options.group,
        np.stack([*east_north(centre), centre], axis=1),
        distortion,
        np.zeros((len(centre), settings.n_terms)),
        np.zeros(distortion.size if distortion else 0),
    )
