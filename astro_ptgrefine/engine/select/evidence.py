"""The marginal likelihood of a model, for fixed matches.

Every model is the fullest model under other priors. With the normal matrix N, prior weights W and
the least penalised chi-square Q on n degrees of freedom, the evidence is

    ln E = -(n ln Q + ln det(N + W) - ln det W) / 2.

The errors are taken as known only up to a factor, since a model that is too poor inflates them.
That factor is ``sqrt(Q / n)``, and here it is the unit of the prior sigmas too.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...core.arrays import Mask, Rows
from ...core.sphere import Array
from ...core.survey import SCALE, TERMS
from ..problem import Problem
from ..solve.cholesky import Cholesky
from ..solve.distortion import Distortion
from ..solve.model import Model
from ..solve.normal import NormalEquations
from ..solve.priors import initial_priors
from ..solve.steps import residuals_of
from ..solve.tracks import TrackResiduals
from ..state import State
from .spec import ModelSpec

# Pixels. A term that is left out keeps this sigma: too small to matter, but large enough for
# what the data say of it to survive rounding.
LEFT_OUT = 1e-5
_BEST_CENTROID = 0.002  # pixels: the least scatter, which keeps Q of exact data above rounding
_SHARED = np.eye(TERMS["affine"])[:, SCALE:]  # M for one group


@dataclass(frozen=True)
class Cavities(Rows):
    """The likelihood ``exp(h.x - x.A.x / 2)`` of each block of unknowns, without its own prior."""

    information: Array  # A: (blocks, k, k)
    pull: Array  # h: (blocks, k)


@dataclass(frozen=True)
class Fit:
    """The solution under one model."""

    spec: ModelSpec
    evidence: float
    noise: float  # the factor on the errors
    model: Model
    shared: Cavities  # of the scale and of each skew that all groups share
    _factor: Cholesky
    _weight: Array
    _deviation: Array  # of the unknowns from their priors' means

    @cached_property
    def cavities(self) -> tuple[Cavities, Cavities]:
        """Return the cavities of each group's scale and skews, and of each detector's terms."""
        terms, coefficients = self.model.unknowns[:2]
        blocks = terms[:, SCALE:].reshape(-1, 1), coefficients
        found = []
        covariances = self._factor.inverse_at(*((b, b) for b in blocks))
        for block, covariance in zip(blocks, covariances, strict=True):
            precision = scaled_inverse(covariance)
            prior = self._weight[block][:, :, None] * np.eye(block.shape[1])
            pull = np.einsum("bij,bj->bi", precision, self._deviation[block])
            found.append(Cavities(precision - prior, pull))
        return found[0], found[1]

    @cached_property
    def covariances(self) -> tuple[Array, Array]:
        """Return the polynomials' covariances with each frame's terms, and with themselves.

        They are (frames, terms, k) and (detectors, k, k), in units of the errors' factor.
        """
        (terms, coefficients), (pointing, lens) = self.model.unknowns[:2], self.model.blocks[:2]
        of_frames = terms[pointing.owner], coefficients[lens.owner]
        with_group, own = self._factor.inverse_at(of_frames, (coefficients, coefficients))
        return with_group, own

    def likelihood_of(self, chosen: Mask) -> tuple[Array, Array]:
        """Return A and h of the (detectors, k) chosen coefficients, marginalising the rest."""
        coefficients, both = self.model.unknowns[1], chosen[:, :, None] & chosen[:, None]
        identity = np.eye(chosen.shape[1])
        precision = scaled_inverse(np.where(both, self.covariances[1], identity))
        information = (precision - self._weight[coefficients][:, None] * identity) * both
        # Rounding leaves a little negative information where the stars tell nothing.
        values, vectors = np.linalg.eigh(information)
        information = (vectors * np.maximum(values, 0)[:, None]) @ vectors.mT
        deviation = self._deviation[coefficients] * chosen
        return information, np.einsum("dij,dj->di", precision, deviation)


def scaled_inverse(matrices: Array) -> Array:
    """Return the inverses of (n, k, k) positive matrices whose rows may differ greatly in scale."""
    scale = np.sqrt(np.einsum("nii->ni", matrices))
    scale = scale[:, :, None] * scale[:, None]
    return np.linalg.inv(matrices / scale) / scale


class Trial:
    """The normal equations of the fullest model, for one way of sharing polynomials."""

    def __init__(
        self, problem: Problem, state: State, spec: ModelSpec, degree: int, *, steps: int = 2
    ) -> None:
        """Set up the equations with polynomials of this degree, about the solution of ``spec``.

        One of the ``steps`` is enough if the state already has that solution.
        """
        survey, old = problem.survey, state.model
        self.lens = lens = Distortion.at_zero(
            survey.frames, spec.detector, degree, spec.block_sigma
        )
        self.pixel_turn = survey.group_maximum(survey.frames.pixel_scale / survey.frames.radius)
        # The headers' pointings are no evidence on the model, so their priors are left wide.
        self._pointing_sigma = initial_priors(problem).widest[:, :SCALE]

        terms = np.zeros((survey.n_groups, TERMS["affine"]))
        others = (block for block in old.corrections if block is not old.distortion)
        fullest = Model(old.frames, replace(old.pointing, values=terms), (lens, *others))
        self._other_sigmas = [np.maximum(b.sigma, LEFT_OUT) for b in fullest.corrections[1:]]
        self._linearise(problem, state, fullest.starting_from(old))
        for _ in range(steps - 1):
            self._linearise(problem, state, self.weigh(spec).model)

    def _linearise(self, problem: Problem, state: State, model: Model) -> None:
        residuals = residuals_of(problem, state.with_model(problem, model), state.matches)
        self._normal = NormalEquations(model, problem.survey.detections, residuals)
        self._chi2 = residuals.chi2.sum()
        if isinstance(residuals, TrackResiduals):
            self._chi2 += (residuals.deviation**2).sum()
        least = (_BEST_CENTROID * model.frames.pixel_scale.min()) ** 2
        self._least_chi2 = 2 * least * (residuals.freedom / residuals.variance).sum()
        self.dof = max(2 * residuals.freedom.sum() - SCALE * state.is_connected.sum(), 1)

    def weigh(self, spec: ModelSpec) -> Fit:
        """Solve ``(N + W) x = rhs - W o`` from the origin o; ``Q = chi2 - rhs.x + o.W (o + x)``.

        The scale and skews that all groups share are a mean ``M m`` of the priors. Q has the slope
        ``-2 M.T W (o + x)`` in m, and the curvature ``2 M.T W (M - inv(N + W) W M)``.
        """
        normal, origin = self._normal, self._normal.origin
        least = LEFT_OUT * np.append(self.pixel_turn, self.pixel_turn.min())
        of_terms = np.maximum(spec.term_sigma[:, [0, 1, 1]], least[:, None])
        of_lens = np.maximum(spec.block_sigma[:, self.lens.block_of_term], LEFT_OUT)
        of_groups = np.hstack([self._pointing_sigma, of_terms[:-1]])
        sigma = np.concatenate([of_groups, of_lens, *self._other_sigmas], axis=None)
        weight, n = normal.prior_weight(sigma**2), sigma.size
        terms, start = origin.unknowns[0], origin.values
        start[terms[:, :SCALE]] = 0
        by_mean = np.zeros((n, _SHARED.shape[1]))
        by_mean[terms] = _SHARED

        rhs = np.zeros((normal.n_unknowns, 1 + by_mean.shape[1]))
        rhs[: normal.rhs.size, 0] = normal.rhs
        rhs[:n] += weight[:, None] * np.column_stack([-start, by_mean])
        factor = normal.factor(weight)
        solved = factor.solve(rhs)
        step, response = solved[: normal.rhs.size, 0], solved[:n, 1:]
        value = start + step[:n]
        chi2 = self._chi2 - normal.rhs @ step + (start * weight) @ value

        curvature, slope = rhs[:n, 1:].T @ (by_mean - response), rhs[:n, 1:].T @ value
        on_mean = curvature + np.diag(of_terms[-1] ** -2.0)
        of_mean = scaled_inverse(on_mean[None])[0]
        mean, precision = of_mean @ slope, 1 / np.diag(of_mean)
        chi2 = max(chi2 - slope @ mean, 0) + self._least_chi2
        occam = factor.log_determinant - np.log(weight).sum()
        occam += np.linalg.slogdet(on_mean * of_terms[-1] ** 2)[1]

        moved, noise = step[:n] + response @ mean, float(np.sqrt(chi2 / self.dof))
        model = origin.with_values(origin.values + moved)
        shared = Cavities(
            (precision - of_terms[-1] ** -2.0)[:, None, None], (precision * mean / noise)[:, None]
        )
        deviation = (start + moved - by_mean @ mean) / noise
        evidence = float(-(self.dof * np.log(chi2) + occam) / 2)
        return Fit(spec, evidence, noise, model, shared, factor, weight, deviation)
