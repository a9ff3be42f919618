"""Least squares written out in full, with the position of each star among the unknowns."""

import numpy as np

from astro_ptgrefine.core.sphere import east_north
from astro_ptgrefine.engine.solve.blocks import Points
from tests.engine.matrices import as_matrices


def slopes(model, frame, pixel, vector, detection=None):
    """(n, 3, unknowns): the derivatives of `Model.place`, by central differences."""
    steps = np.repeat(
        [1e-6, 1e-1], [model.pointing.values.size, model.values.size - model.pointing.values.size]
    )
    columns = []
    for step in np.diag(steps):
        ahead, behind = (
            model.with_values(model.values + s).place(Points(frame, pixel, vector, detection))
            for s in (step, -step)
        )
        columns.append((ahead - behind) / (2 * step.sum()))
    return np.stack(columns, axis=-1)


def whitened_system(problem, state):
    """A and b, such that chi-square is ``|A x - b|**2`` for a step x from the input WCS.

    The columns are the terms, the coefficients, and two for each star. As in the engine, terms
    and coefficients act where the star's first measurement lies.
    """
    seen, (star, source) = problem.survey.detections, (state.matches.star, state.matches.source)
    origin = state.vectors[source[state.matches.first]]
    plane = np.stack(east_north(origin), axis=1)[star]
    rows = np.flatnonzero(source < len(seen))
    slope = np.zeros((star.size, 3, state.model.values.size))
    frame, pixel = seen.frame[source[rows]], seen.pixel[source[rows]]
    back = (origin[star[rows]] - state.vectors[source[rows]])[:, None]
    pixel = pixel + (back @ np.linalg.pinv(state.model.frames.jacobian[frame]))[:, 0]
    slope[rows] = slopes(state.model, frame, pixel, origin[star[rows]], source[rows])

    blocks, data = [], []
    for row, ellipse in enumerate(as_matrices(state.noise.ellipse[source])):
        whiten = np.linalg.inv(np.linalg.cholesky(ellipse))
        of_stars = np.zeros((2, 2 * len(origin)))
        of_stars[:, 2 * star[row] : 2 * star[row] + 2] = -np.eye(2)
        blocks.append(whiten @ np.column_stack([plane[row] @ slope[row], of_stars]))
        data.append(-whiten @ plane[row] @ state.vectors[source[row]])
    return np.concatenate(blocks), np.concatenate(data)


def posterior(design, data, prior_mean, prior_variance):
    """The values and covariance of the first unknowns, which have priors. The rest have none."""
    n = prior_mean.size
    prior = np.eye(n, design.shape[1]) / np.sqrt(prior_variance)[:, None]
    design, data = np.vstack([design, prior]), np.append(data, prior[:, :n] @ prior_mean)
    scale = np.linalg.norm(design, axis=0)
    inverse = (np.linalg.pinv(design / scale) / scale[:, None])[:n]
    return inverse @ data, inverse @ inverse.T
