"""Gauss-Newton steps on the terms of all units at once."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core.arrays import Detections, Index, Mask, Reference
from ..core.sphere import Array, dot
from .cholesky import Cholesky
from .model import TWIST, Model
from .noise import Noise
from .normal import NormalEquations
from .priors import Priors
from .stars import ROUND, Matches, Residuals

# How much worse than with its neighbours held fixed a unit may sit against them.
_NEIGHBOUR_SLOP = 6

# For some matches, the steps that bring them to one epoch and the variance that this adds.
Drift = Callable[[Matches], tuple[Array | float, Array | float]]


@dataclass(frozen=True)
class Solution:
    """A solved system, with the residuals that remain."""

    normal: NormalEquations
    factor: Cholesky
    prior_weight: Array  # (units, terms)
    response: Array  # of every unknown to a change of the offset that all units share
    residuals: Residuals
    active: Mask  # the units that have matches
    step: float  # the largest step of a unit, in sigma
    curvature: float  # what a linear step that large gets wrong, in units of a centroid error

    @cached_property
    def blocks(self) -> Array:
        """The covariance of each unit's terms."""
        return self.factor.inverse_blocks(*self.prior_weight.shape)

    @cached_property
    def blocks_among_neighbours(self) -> Array:
        """About the same, but against the frames nearby and not against the sky."""
        held = self.normal.own_blocks + self.prior_weight[:, :, None] * np.eye(self.blocks.shape[1])
        return _NEIGHBOUR_SLOP * np.linalg.inv(held)

    @cached_property
    def fitted_terms(self) -> Array:
        """The degrees of freedom that each unit takes from the data, not from its priors."""
        from_priors = np.einsum("uii->ui", self.blocks) * self.prior_weight
        return (1 - from_priors).sum(axis=1) * self.active


class Solver:
    def __init__(
        self,
        model: Model,
        priors: Priors,
        noise: Noise,
        detections: Detections,
        reference: Reference,
        drift: Drift,
    ) -> None:
        self.model, self.priors, self.noise = model, priors, noise
        self.detections, self._reference, self._drift = detections, reference, drift
        # The reference stars count as one more unit, which never moves.
        self.unit: Index = np.append(
            model.unit[detections.frame], np.full(len(reference), len(model.terms))
        )
        self.input_vectors = self.vectors = np.concatenate([detections.vector, reference.vector])
        self._lever = np.median(model.frames.radius)

    def move(self, terms: Array, coefficients: Array) -> None:
        self.model.set(terms, coefficients)
        self.replace_sources()

    def replace_sources(self) -> None:
        seen = self.detections
        placed = self.model.place(seen.frame, seen.pixel, seen.vector)
        self.vectors = np.concatenate([placed, self._reference.vector])

    def residuals(
        self, matches: Matches, slack: Array | float = 0.0, vectors: Array | None = None
    ) -> Residuals:
        """``slack`` is more variance for each match."""
        step, variance = self._drift(matches)
        ellipse = self.noise.ellipse.take(matches.source, 0)
        if np.any(variance + slack):
            ellipse = ellipse + np.multiply.outer(variance + slack, ROUND)
        vectors = self.vectors if vectors is None else vectors
        return Residuals(matches, vectors.take(matches.source, 0) + step, ellipse)

    def step(self, matches: Matches, slack: Array | float = 0.0) -> Solution:
        normal = NormalEquations(self.model, self.detections, self.residuals(matches, slack))
        return self.solve(normal, matches, slack)

    def solve(
        self, normal: NormalEquations, matches: Matches, slack: Array | float = 0.0
    ) -> Solution:
        """Take the step of these equations, under the priors as they are now."""
        model, priors, (terms, coefficients) = self.model, self.priors, normal.origin
        shared = model.distortion.prior_variance if model.distortion else []
        weight = normal.least_weight(np.append(priors.variance, shared))
        factor = normal.factor(weight)
        from_prior = np.append(terms - priors.mean, coefficients)
        shape, n_terms = model.terms.shape, model.terms.size
        active = np.bincount(self.unit[matches.source], minlength=shape[0] + 1)[:-1] > 0
        pull = weight[:n_terms].reshape(shape) * ~priors.held * active[:, None]
        rhs = np.zeros((weight.size, 1 + shape[1]))
        rhs[:, 0] = normal.rhs - weight * from_prior
        rhs[:n_terms, 1:] = (pull[:, :, None] * np.eye(shape[1])).reshape(n_terms, -1)
        solved = factor.solve(normal.padded(rhs))
        moved = solved[:n_terms, 0].reshape(shape)
        self.move(terms + moved, coefficients + solved[n_terms : weight.size, 0])

        moved = moved[active]
        size2 = dot(moved, np.einsum("uij,uj->ui", normal.own_blocks[active], moved))
        turn = np.abs(moved[:, TWIST:]).sum(axis=1)
        shift = np.hypot(moved[:, 0], moved[:, 1])
        wrong = (turn + shift) * (shift + turn * self._lever)
        residuals = self.residuals(matches, slack)
        return Solution(
            normal,
            factor,
            weight[:n_terms].reshape(shape),
            solved[:, 1:],
            residuals,
            active,
            float(np.sqrt(max(size2.max(), 0))),
            float(wrong.max() / np.sqrt(residuals.variance.min())),
        )

    def slop(self, solution: Solution, unit: Index, vector: Array) -> tuple[Array, Array]:
        """The variance of the pointing at these places: on the sky, and among neighbours."""
        absolute, relative = (
            np.maximum(self.model.variance_at(blocks, unit, vector), 0)
            for blocks in (solution.blocks, solution.blocks_among_neighbours)
        )
        return absolute, np.minimum(absolute, relative)

    def learn_priors(self, solution: Solution) -> float:
        """Returns about how many sigma the new priors will move the solution."""
        terms = self.model.terms
        response = solution.response[: terms.size].reshape(*terms.shape, -1)
        variance = np.einsum("uii->ui", solution.blocks)
        least = 1 / (np.einsum("uii->ui", solution.normal.own_blocks) + 1e-30)
        weight, active = solution.prior_weight, solution.active
        return self.priors.learn(terms, variance, least, weight, response, active)

    def learn_noise(self, solution: Solution, residuals: Residuals) -> float:
        """Returns the typical relative change of the variances."""
        unknowns = solution.fitted_terms.sum() + self.model.coefficients.size
        return self.noise.learn(residuals, self._drift(residuals.matches)[1], unknowns)
