"""A polynomial in pixel space for each detector, shared by all its frames."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ...core.arrays import Frames, Index
from ...core.segments import highest, pieces, where_highest
from ...core.sphere import Array
from ...core.survey import BLOCK_ORDER, HIGHEST_DEGREE, RADIAL, SCALE, TERMS, TWIST, Survey
from .blocks import PixelCorrection, Points

# The block of the polynomial that each coefficient belongs to. From the second order on, each
# monomial has one coefficient for x and one for y. The radial term stands before the third order.
BLOCK_OF_TERM = np.repeat(np.arange(BLOCK_ORDER.size), [2, 1, 1, 2, 6, 1, 8, 10, 12])
WIDEST_PRIOR = 0.05  # of the half-width of the detector: far more than any camera needs


def n_monomials(degree: int) -> int:
    """Return how many monomials in two variables have up to this degree."""
    return (degree + 1) * (degree + 2) // 2


def _term_polynomials() -> Array:
    """Return each term's steps in x and y, as (terms, monomials, 2) coefficients of `monomials`."""
    count = n_monomials(HIGHEST_DEGREE)
    single = np.eye(2 * count).reshape(-1, count, 2)  # one monomial, along one axis
    in_x, in_y = single[::2], single[1::2]
    one, u, v, uuu, uuv, uvv, vvv = 0, 1, 2, 6, 7, 8, 9
    shifts = [in_x[one], in_y[one]]
    twist, scale = in_y[u] - in_x[v], in_x[u] + in_y[v]
    skews = [in_x[u] - in_y[v], in_x[v] + in_y[u]]
    radial = in_x[uuu] + in_x[uvv] + in_y[uuv] + in_y[vvv]  # (u, v) (u**2 + v**2)
    second, higher = np.split(single, [2 * n_monomials(1), 2 * n_monomials(2)])[1:]
    return np.array([*shifts, twist, scale, *skews, *second, radial, *higher])


_TERM_POLYNOMIALS = _term_polynomials()


def monomials(u: Array, v: Array, degree: int) -> Array:
    """Return the (n, terms) monomials 1, u, v, u^2, uv, v^2, ... of (n,) coordinates."""
    columns = [np.ones_like(u)]
    for order in range(degree):
        previous = columns[-order - 1 :]
        columns += [column * u for column in previous] + [previous[-1] * v]
    return np.stack(columns, axis=-1)


def frame_grid(frames: Frames, points: int) -> Array:
    """Return (frames, points^2, 2) pixels that are spread evenly over each frame."""
    steps = np.linspace(1e-6, 1 - 1e-6, points)
    square = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    return frames.bounds[:, :1] + square * frames.size[:, None]


@dataclass(frozen=True)
class Distortion(PixelCorrection):
    """A polynomial for each detector. A coefficient is the pixel step at the middle of a side."""

    degree: int
    block_sigma: Array  # (detectors, blocks): the prior sigma of each block's coefficients
    middle: Array  # (detectors, 2)
    half_width: Array  # (detectors,)

    @classmethod
    def at_zero(cls, frames: Frames, detector: Index, degree: int, block_sigma: Array) -> Self:
        """Return polynomials of this degree, for the (frames,) detectors, that move nothing."""
        sigma = block_sigma[:, BLOCK_OF_TERM[BLOCK_ORDER[BLOCK_OF_TERM] <= degree]]
        shapes = detector_shapes(frames, detector)
        return cls(detector, np.zeros(sigma.shape), sigma, degree, block_sigma, *shapes)

    @classmethod
    def of(cls, survey: Survey) -> Self | None:
        """Return the distortion that was chosen for a survey, or that the user asked for."""
        frames, settings, options = survey.frames, survey.settings, survey.options
        if settings.distortion is None:
            return None
        detector, group = options.detector, options.group
        if survey.has_chosen_polynomial:
            sigma = options.block_sigma[np.unique(detector, return_index=True)[1]]
            return cls.at_zero(frames, detector, settings.distortion, sigma)
        half_width = detector_shapes(frames, detector)[1]
        sigma = np.outer(WIDEST_PRIOR * half_width, settings.distortion >= BLOCK_ORDER)
        sigma[:, RADIAL] = 0  # a full third order includes it
        # One detector of each group carries the group, and lacks the terms that the group has.
        # Without a reference, its scale and skew are those of its header.
        n_held = max(settings.n_terms, SCALE) if settings.absolute else TERMS["affine"]
        carriers = -highest(group, -detector, survey.n_groups, -detector.size)
        sigma[carriers, : BLOCK_OF_TERM[n_held]] = 0
        return cls.at_zero(frames, detector, settings.distortion, sigma)

    @property
    def block_of_term(self) -> Index:
        """Return the block that each of its coefficients belongs to."""
        return BLOCK_OF_TERM[: self.values.shape[1]]

    @cached_property
    def term_polynomials(self) -> Array:
        """Return the (terms, monomials, 2) steps in x and y that each coefficient gives."""
        return _TERM_POLYNOMIALS[: self.values.shape[1], : n_monomials(self.degree)].copy()

    def powers(self, frame: Index, pixel: Array) -> Array:
        """Return the (n, monomials) of (n, 2) pixels, measured from the middle in half-widths."""
        detector = self.owner[frame]
        u, v = ((pixel - self.middle[detector]) / self.half_width[detector, None]).T
        return monomials(u, v, self.degree)

    def basis(self, points: Points) -> Array:
        powers = self.powers(points.frame, points.pixel)
        return np.tensordot(powers, self.term_polynomials.transpose(1, 2, 0), 1)

    def displacement(self, points: Points) -> Array:
        values = self.values.copy()
        # A twist by itself turns a chip and keeps its size, to second order too.
        values[:, SCALE] -= values[:, TWIST] ** 2 / (2 * self.half_width)
        of_powers = np.tensordot(values, self.term_polynomials, 1)
        step = np.empty((len(points.frame), 2))
        for part in pieces(len(step)):
            frame = points.frame[part]
            powers = self.powers(frame, points.pixel[part])
            step[part] = np.einsum("nm,nmi->ni", powers, of_powers.take(self.owner[frame], 0))
        return step


def detector_shapes(frames: Frames, detector: Index) -> tuple[Array, Array]:
    """Return the (detectors, 2) middle and (detectors,) half-width of each one's largest frame."""
    example = where_highest(detector, frames.size.max(axis=1), detector.max() + 1)
    return frames.bounds[example].mean(axis=1), frames.size[example].max(axis=1) / 2
