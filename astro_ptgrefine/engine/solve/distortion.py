"""A polynomial in pixel space for each detector, shared by all its frames."""

from typing import Self

import numpy as np

from ...core.arrays import Frames, Index, Mask
from ...core.segments import highest, pieces, where_highest
from ...core.sphere import Array
from ...core.survey import BLOCK_ORDER, SCALE, TERMS, TWIST, Survey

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
# The part of the polynomial that each coefficient belongs to. After the low terms, each monomial
# has one coefficient for x and one for y.
BLOCK_OF_TERM = np.repeat(np.arange(BLOCK_ORDER.size), [2, 1, 1, 2, 6, 8, 10, 12])
WIDEST_PRIOR = 0.05  # of the half-width of the detector: far more than any camera needs
_GENTLE = 0.003  # of it: smaller coefficients change the size of a pixel by under 1%
_HELD_SIGMA = 1e-10  # pixels, for a coefficient that must stay at zero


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
    """The basis of the polynomials, and their priors. Coefficients are pixels at the edge."""

    def __init__(self, frames: Frames, detector: Index, degree: int, sigma: Array) -> None:
        """``width`` is the (detectors, parts) prior sigma of the coefficients; zero holds them."""
        self.detector, self.degree, self.sigma = detector, degree, sigma
        self.n_detectors = len(sigma)
        self.middle, self.half_width = detector_shapes(frames, detector)
        self.n_terms = (degree + 1) * (degree + 2)
        self.size = self.n_detectors * self.n_terms
        of_terms = sigma[:, BLOCK_OF_TERM[: self.n_terms]]
        self.held: Mask = of_terms == 0
        self.prior_variance = np.maximum(of_terms, _HELD_SIGMA).ravel() ** 2

    @classmethod
    def of(cls, survey: Survey) -> Self | None:
        """The one that was chosen for a survey, or that the user asked for."""
        frames, settings, options = survey.frames, survey.settings, survey.options
        if settings.distortion is None:
            return None
        detector, group = options.detector, options.group
        if survey.has_chosen_polynomial:
            sigma = options.block_sigma[np.unique(detector, return_index=True)[1]]
            return cls(frames, detector, settings.distortion, sigma)
        half_width = detector_shapes(frames, detector)[1]
        sigma = np.outer(WIDEST_PRIOR * half_width, settings.distortion >= BLOCK_ORDER)
        # One detector of each group carries the group, and lacks the terms that the group has.
        # Without a reference, its scale and skew are those of its header.
        n_held = max(settings.n_terms, SCALE) if settings.absolute else TERMS["affine"]
        carriers = -highest(group, -detector, survey.n_groups, -detector.size)
        sigma[carriers, : BLOCK_OF_TERM[n_held]] = 0
        return cls(frames, detector, settings.distortion, sigma)

    def powers(self, frame: Index, pixel: Array) -> Array:
        """(n, monomials) of (n, 2) pixels, measured from the middle in half-widths."""
        detector = self.detector[frame]
        u, v = ((pixel - self.middle[detector]) / self.half_width[detector, None]).T
        return monomials(u, v, self.degree)

    def basis(self, frame: Index, pixel: Array) -> Array:
        """(n, 2, terms): the step in x and y that each coefficient gives (n, 2) pixels."""
        powers = self.powers(frame, pixel)
        basis = np.zeros((len(frame), 2, self.n_terms))
        basis[:, :, :6] = np.tensordot(powers[:, :3], _LOW_TERMS, (1, 2)).transpose(0, 2, 1)
        basis[:, 0, 6::2] = basis[:, 1, 7::2] = powers[:, 3:]
        return basis

    def displacement(self, coefficients: Array, frame: Index, pixel: Array) -> Array:
        """(n, 2): the step in x and y that these coefficients give (n, 2) pixels."""
        own = coefficients.reshape(self.n_detectors, -1)
        low = own[:, :6].copy()
        # A twist by itself turns a chip and keeps its size, to second order too.
        low[:, SCALE] -= low[:, TWIST] ** 2 / (2 * self.half_width)
        low = np.einsum("dt,tim->dmi", low, _LOW_TERMS)
        of_powers = np.concatenate([low, own[:, 6:].reshape(self.n_detectors, -1, 2)], axis=1)
        step = np.empty((len(frame), 2))
        for part in pieces(len(frame)):
            chosen = of_powers.take(self.detector[frame[part]], 0)
            step[part] = np.einsum("nm,nmi->ni", self.powers(frame[part], pixel[part]), chosen)
        return step

    def before(self, coefficients: Array, frame: Index, pixel: Array, offset: Array) -> Array:
        """(n, 2): the pixels that land an (n, 2) ``offset`` short of where these pixels do."""
        found = pixel - offset
        if np.abs(coefficients).max() > _GENTLE * self.half_width.min():
            target = found + self.displacement(coefficients, frame, pixel)
            for _ in range(2):
                found = target - self.displacement(coefficients, frame, found)
        return found


def detector_shapes(frames: Frames, detector: Index) -> tuple[Array, Array]:
    """The (detectors, 2) middle and the (detectors,) half-width of each, by its largest frame."""
    example = where_highest(detector, frames.size.max(axis=1), detector.max() + 1)
    return frames.bounds[example].mean(axis=1), frames.size[example].max(axis=1) / 2
