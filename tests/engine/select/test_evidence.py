"""The evidence for a form, against the density of the data written out in full."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import null_space

from astro_ptgrefine.engine.select.evidence import Trial
from astro_ptgrefine.engine.select.spec import ModelSpec
from astro_ptgrefine.engine.solve.distortion import BLOCK_OF_TERM
from astro_ptgrefine.engine.solve.steps import settle
from astro_ptgrefine.simulate import simulate_mosaic
from tests.engine.problems import problem_of, truly_matched
from tests.engine.solve.dense import whitened_system


def dense_evidence(design, data, spec, dof):
    """The data have the covariance ``I + A P A.T``, times an unknown factor."""
    n_groups = len(spec.term_sigma) - 1
    own, shared = spec.term_sigma[:-1, [0, 1, 1]], spec.term_sigma[-1, [0, 1, 1]]
    width = np.append(
        np.hstack([np.zeros((n_groups, 3)), own]), spec.block_sigma[:, BLOCK_OF_TERM[:21]]
    )
    prior = np.diag(width**2)
    prior[: 6 * n_groups, : 6 * n_groups] += np.tile(
        np.diag([0, 0, 0, *shared**2]), (n_groups,) * 2
    )
    is_free = np.arange(design.shape[1]) >= width.size  # the stars, and the groups' pointings
    is_free[: 6 * n_groups] = np.arange(6 * n_groups) % 6 < 3
    rest = null_space((design[:, is_free] / np.linalg.norm(design[:, is_free], axis=0)).T).T
    slope, data = rest @ design[:, : width.size], rest @ data
    covariance = np.eye(len(data)) + slope @ prior @ slope.T
    chi2 = data @ np.linalg.solve(covariance, data)
    return -(dof * np.log(chi2) + np.linalg.slogdet(covariance)[1]) / 2


def test_differences_of_evidence():
    rng = np.random.default_rng(0)
    mosaic = simulate_mosaic(2, 1, chips=2, stars=20, distortion=0.4, scale_sigma=3e-4)
    problem = problem_of(mosaic, groups=mosaic.groups)
    state, rigid = settle(problem, truly_matched(mosaic, problem)), ModelSpec.first(problem.survey)
    trial = Trial(problem, state, rigid, 3)
    model = trial.weigh(rigid).model
    design, data = whitened_system(problem, state.with_model(problem, model))
    assert np.abs(model.values[-84:]).max() < 1e-6

    def random_form():
        parts, terms = rng.uniform(0, 0.2, (4, 9)), rng.uniform(0, 1e-3, (3, 2))
        return replace(rigid, block_sigma=parts * (parts > 0.1), term_sigma=terms * (terms > 3e-4))

    forms = [rigid, *(random_form() for _ in range(4))]
    found = [trial.weigh(spec).evidence for spec in forms]
    expected = [dense_evidence(design, data, spec, trial.dof) for spec in forms]
    assert np.ptp(expected) > 10
    assert np.diff(found) == pytest.approx(np.diff(expected), abs=0.1)
