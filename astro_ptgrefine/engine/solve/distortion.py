"""A polynomial in pixel space for each detector, shared by all its frames."""

import numpy as np

from ...core.arrays import Frames, Index, Mask
from ...core.segments import highest, where_highest
from ...core.sphere import Array

# Two shifts, a rotation, a scale and two skews, as (x, y) coefficients of 1, u and v.
_LOW_TERMS = np.array(
    [
        [[1, 0, 0], [0, 0, 0]],
        [[0, 0, 0], [1, 0, 0]],
        [[0, 0, -1], [0, 1, 0]],
        [[0, 1, 0], [0, 0, 1]],
        [[0, 1, 0], [0, 0, -1]],
        [[0, 0, 1], [0, 1, 0]],
    ],
    float,
)
_PRIOR_WIDTH = 0.05  # of the half-width of the detector: far more than any camera needs
_HELD_WIDTH = 1e-12  # of that, for a coefficient that must stay at zero


def monomials(u: Array, v: Array, degree: int) -> Array:
    """(n, terms): 1, u, v, u^2, uv, v^2, ... for (n,) coordinates."""
    columns = [np.ones_like(u)]
    for order in range(degree):
        previous = columns[-order - 1 :]
        columns += [column * u for column in previous] + [previous[-1] * v]
    return np.stack(columns, axis=-1)


def frame_grid(frames: Frames, points: int) -> Array:
    """Pixels spread evenly over each frame: (frames, points^2, 2)."""
    steps = np.linspace(1e-6, 1 - 1e-6, points)
    square = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    return frames.bounds[:, :1] + square * frames.size[:, None]


class Distortion:
    """The basis of the polynomials. Coefficients are pixels at the edge of the detector."""

    def __init__(
        self, frames: Frames, group: Index, detector: Index, degree: int, n_held: int
    ) -> None:
        """``group`` and ``detector`` are (frames,) labels.

        The first ``n_held`` low terms are those that each group already has, or cannot know.
        """
        self.detector, self.degree = detector, degree
        self.n_detectors = int(detector.max()) + 1
        example = where_highest(detector, frames.size.max(axis=1), self.n_detectors)
        self._middle = frames.bounds[example].mean(axis=1)
        self._half_width = frames.size[example].max(axis=1) / 2
        self.n_terms = (degree + 1) * (degree + 2)
        self.size = self.n_detectors * self.n_terms

        # One detector of each group carries the group; the others may sit askew of it.
        self.held: Mask = np.zeros((self.n_detectors, self.n_terms), bool)
        self.held[-highest(group, -detector, group.max() + 1, -detector.size), :n_held] = True
        width = _PRIOR_WIDTH * self._half_width[:, None] * np.where(self.held, _HELD_WIDTH, 1)
        self.prior_variance = width.ravel() ** 2

    def basis(self, frame: Index, pixel: Array) -> Array:
        """(n, 2, terms): the step in x and y that each coefficient gives (n, 2) pixels."""
        detector = self.detector[frame]
        u, v = ((pixel - self._middle[detector]) / self._half_width[detector, None]).T
        powers = monomials(u, v, self.degree)
        basis = np.zeros((len(frame), 2, self.n_terms))
        basis[:, :, :6] = np.tensordot(powers[:, :3], _LOW_TERMS, (1, 2)).transpose(0, 2, 1)
        basis[:, 0, 6::2] = basis[:, 1, 7::2] = powers[:, 3:]
        return basis

    def displacement(self, coefficients: Array, frame: Index, pixel: Array) -> Array:
        """(n, 2): the step in x and y that these coefficients give (n, 2) pixels."""
        own = coefficients.reshape(self.n_detectors, -1)[self.detector[frame]]
        return np.einsum("nij,nj->ni", self.basis(frame, pixel), own)
