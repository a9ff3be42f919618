"""What a solve tells besides the values of the unknowns: how well they are known."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.arrays import Mask
from ...core.sphere import Array
from .cholesky import Cholesky
from .residuals import Residuals


@dataclass(frozen=True)
class Factored:
    """The matrix of a solve. It is by far the largest thing that a run holds."""

    factor: Cholesky
    response: Array  # (unknowns, terms): their derivatives by the mean that all priors share


@dataclass(frozen=True)
class CorrectionErrors:
    """The covariances of one `PixelCorrection`, which has k values for each owner."""

    covariance: Array  # (owners, k, k)
    with_earlier: list[Array]  # (frames, size, k): with each frame's values of each earlier block
    local_covariance: Array  # (owners, k, k): were the stars and all other blocks exact


@dataclass(frozen=True)
class Solution:
    residuals: Residuals
    active: Mask  # (groups,): those that have matches
    prior_weight: Array  # (groups, terms): the inverse variances that were used
    covariance: Array  # (groups, terms, terms): of each group's terms
    own_information: Array  # (groups, terms, terms): from its stars, were their positions exact
    corrections: tuple[CorrectionErrors, ...] = ()  # in the order of the model's

    @property
    def variance(self) -> Array:
        """Return the (groups, terms) diagonal of `covariance`."""
        return np.einsum("gii->gi", self.covariance)

    @cached_property
    def local_covariance(self) -> Array:
        """Return the (groups, terms, terms) covariance against the frames nearby, not the sky."""
        prior = self.prior_weight[:, :, None] * np.eye(self.prior_weight.shape[1])
        return np.linalg.inv(self.own_information + prior).astype(float, copy=False)

    @property
    def fitted_terms(self) -> Array:
        """Return the (groups,) degrees of freedom taken from the stars, ``trace(I - C W)``.

        C is `covariance`, and W is `prior_weight`.
        """
        return (1 - self.variance * self.prior_weight).sum(axis=1) * self.active
