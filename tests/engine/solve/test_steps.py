"""The sparse normal equations, against dense least squares with the stars as unknowns."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest

from astro_ptgrefine.core.ellipses import mean_variance
from astro_ptgrefine.engine.solve.steps import normal_equations, settle, solved, take_step
from astro_ptgrefine.simulate import simulate_mosaic
from tests.engine.matrices import random_ellipses
from tests.engine.problems import problem_of, truly_matched
from tests.engine.solve.dense import posterior, whitened_system

RASTER = {"nx": 3, "ny": 2, "stars": 10, "references": 3}
CHIPS = {"nx": 2, "ny": 1, "chips": 2, "stars": 10, "references": 5}
DEEP = {"nx": 1, "ny": 1, "repeats": 36, "dither": 0.1, "stars": 8, "references": 3}
SCENES = {
    "shift": (RASTER, {"fit": "shift"}),
    "rigid": (RASTER, {}),
    "similarity": (RASTER, {"fit": "similarity"}),
    "affine": (RASTER, {"fit": "affine"}),
    "one frame": (RASTER | {"nx": 1, "ny": 1}, {}),
    "no reference": (RASTER | {"references": 0}, {}),
    "a long strip": (RASTER | {"nx": 45, "ny": 1, "stars": 4}, {}),
    "groups": (CHIPS, {}),
    "distortion": (RASTER | {"stars": 15}, {"distortion": 3}),
    "groups, affine and distortion": (CHIPS, {"fit": "affine", "distortion": 2}),
    "retained stars": (DEEP, {}),
    "retained stars, affine and distortion": (DEEP, {"fit": "affine", "distortion": 2}),
}


def scene(name):
    """With tilted error ellipses, and priors that matter and are not centred on zero."""
    layout, options = SCENES[name]
    mosaic, rng = simulate_mosaic(**layout), np.random.default_rng(0)
    problem = problem_of(mosaic, groups=mosaic.groups, **options)
    state = truly_matched(mosaic, problem)
    ellipse = random_ellipses(rng, mean_variance(state.noise.ellipse))
    shape = state.model.pointing.values.shape
    sigma = np.array([1e-6, 1e-6, *[3e-4] * 4])[: shape[1]]
    priors = replace(
        state.priors,
        own_variance=sigma**2 * rng.uniform(0.3, 3, shape),
        shared_mean=rng.normal(0, sigma),
    )
    return problem, replace(state, priors=priors, noise=replace(state.noise, ellipse=ellipse))


def prior_of(state):
    priors = [block.prior(state.priors) for block in state.model.blocks]
    return (np.concatenate(part, axis=None) for part in zip(*priors, strict=True))


@pytest.mark.parametrize("name", SCENES)
def test_a_step_and_its_covariance(name):
    problem, state = scene(name)
    (n_groups, n), (design, data) = (
        state.model.pointing.values.shape,
        whitened_system(problem, state),
    )
    mean, variance = prior_of(state)
    values, covariance = posterior(design, data, mean, variance)
    sigma = np.sqrt(np.diag(covariance))

    normal = normal_equations(problem, state)
    after = solved(take_step(problem, state, normal))

    assert (normal.n_retained_unknowns > 0) == name.startswith("retained stars")
    np.testing.assert_allclose(after.model.values / sigma, values / sigma, atol=1e-4)
    for group, own in enumerate(np.arange(n_groups * n).reshape(-1, n)):
        unit, block = np.outer(sigma[own], sigma[own]), covariance[np.ix_(own, own)]
        np.testing.assert_allclose(after.solution.covariance[group] / unit, block / unit, atol=1e-5)
        information = design[:, own].T @ design[:, own]
        np.testing.assert_allclose(
            normal.own_information[0][group] * unit, information * unit, 1e-4, 1e-4
        )


@pytest.mark.parametrize("name", ["rigid", "retained stars, affine and distortion"])
def test_the_response_is_the_derivative_by_the_shared_mean(name):
    problem, state = scene(name)
    normal = normal_equations(problem, state)
    first = take_step(problem, state, normal).state
    for term, mean in enumerate(state.priors.shared_mean):
        changed = state.priors.shared_mean.copy()
        changed[term] += mean
        other = replace(state, priors=replace(state.priors, shared_mean=changed))
        change = take_step(problem, other, normal).state.model.values - first.model.values
        expected = mean * first.factored.response[: change.size, term]
        np.testing.assert_allclose(change, expected, rtol=1e-6, atol=1e-14)


def test_a_held_group_stays_and_the_rest_are_solved_against_it():
    problem, state = scene("no reference")
    (design, data), (mean, variance) = whitened_system(problem, state), prior_of(state)
    values, covariance = posterior(design[:, 3:], data, mean[3:], variance[3:])
    state = replace(state, priors=state.priors.holding(np.array([0])))

    terms = take_step(problem, state, normal_equations(problem, state)).state.model.pointing.values

    assert np.abs(terms[0]).max() < 1e-18
    assert np.abs((terms[1:].ravel() - values) / np.sqrt(np.diag(covariance))).max() < 1e-4


@pytest.mark.parametrize("fit", ["rigid", "affine"])
def test_steps_from_far_off_reach_the_truth(fit):
    """With next to no noise, and errors far too large for one linear step."""
    exact = {"centroid_sigma": 1e-4, "reference_sigma": 0.1 * u.mas}
    wrong = {"pointing_sigma": 60 * u.arcsec, "twist_sigma": 1 * u.deg}
    stretched = {"scale_sigma": 0.01, "skew_sigma": 0.01} if fit == "affine" else {}
    mosaic = simulate_mosaic(2, 2, **exact, **wrong, **stretched)
    problem = problem_of(mosaic, fit=fit, robust=False)

    state = settle(problem, truly_matched(mosaic, problem))

    residuals = state.solution.residuals
    dof = 2 * residuals.freedom.sum() - state.model.pointing.values.size
    assert state.converged
    assert residuals.chi2.sum() == pytest.approx(dof, abs=4 * np.sqrt(2 * dof))
