"""The equations for stars that move, against dense least squares with five unknowns a star."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from scipy.linalg import block_diag

from astro_ptgrefine.core.ellipses import mean_variance
from astro_ptgrefine.core.sphere import east_north
from astro_ptgrefine.core.tracks import MAS
from astro_ptgrefine.engine.solve.steps import normal_equations, solved, take_step
from tests.end_to_end.epochs import earth, moving_mosaic
from tests.engine.matrices import as_matrices, random_ellipses
from tests.engine.problems import problem_of, truly_matched
from tests.engine.solve.dense import whitened_system

MIXED = [(0.5, (20, -45), 1, 7), (0.5, (-3, 2), 6, 1)]
SCENES = {
    "rigid": ({"nx": 2}, {}),
    "two dates": ({"years": (2010, 2020), "nx": 2}, {}),
    "affine and distortion": ({"references": 15, "stars": 25}, {"fit": "affine", "distortion": 2}),
    "retained stars": (
        {"years": tuple(np.linspace(2012, 2022, 75)), "stars": 8, "dither": 0.1},
        {},
    ),
}


def scene(name):
    """On the equator, where all stars have the same axes. Two populations, and tilted ellipses."""
    layout, options = SCENES[name]
    layout = {"stars": 14, "references": 4, "pointing_sigma": 3 * u.mas} | layout
    centre = SkyCoord(30, 0, unit="deg")
    mosaic = moving_mosaic(1, MIXED, centre=centre, twist_sigma=2 * u.arcsec, **layout).mosaic
    mosaic.reference["pmra"][0] = mosaic.reference["parallax"][0] = np.nan
    problem = problem_of(mosaic, **options)
    state = truly_matched(mosaic, problem)
    populations = replace(
        state.populations,
        share=np.array([0.5, 0.5]),
        mean=np.array([[18, -44, 6], [-2, 1, 1]]) * MAS,
        variance=np.array([[2, 2, 1], [36, 36, 1]]) * MAS**2,
    )
    ellipse = random_ellipses(np.random.default_rng(0), mean_variance(state.noise.ellipse))
    return problem, replace(
        state, populations=populations, noise=replace(state.noise, ellipse=ellipse)
    )


def dense_solution(problem, state, tracks):
    """The unknowns are the frames', each star's position, each star's triple, and the means."""
    survey, (star, source) = problem.survey, (state.matches.star, state.matches.source)
    reference, n_seen, n_stars = survey.reference, problem.n_detections, state.matches.n_stars
    as_given = replace(state, vectors=np.vstack([survey.detections.vector, reference.vector]))
    design, data = whitened_system(problem, as_given)
    axes = np.stack(east_north(state.vectors[source[state.matches.first]]), axis=1)
    years = np.append(survey.frames.epoch[survey.detections.frame], reference.epoch)[source]
    observer = earth(years) * (source < n_seen)[:, None]

    of_triples = np.zeros((star.size, 2, n_stars, 3))
    for row, ellipse in enumerate(as_matrices(state.noise.ellipse[source])):
        slope = np.column_stack([np.eye(2) * (years[row] - 2016), -axes[star[row]] @ observer[row]])
        of_triples[row, :, star[row]] = -np.linalg.inv(np.linalg.cholesky(ellipse)) @ slope
    of_means, known = np.zeros((n_stars, 3, 2, 3)), np.zeros((n_stars, 3))
    for s, entry in enumerate(source[state.matches.last] - n_seen):
        if entry >= 0 and np.isfinite(reference.parallax[entry]):
            known[s] = *axes[s] @ reference.motion[entry], reference.parallax[entry]
        else:
            of_means[s, :, tracks.population[s]] = -np.eye(3)

    lens, sigma = state.model.distortion, tracks.sigma.reshape(-1, 1)
    frame_weight = 1 / np.append(state.priors.variance, lens.prior(state.priors)[1] if lens else [])
    mean_weight = tracks.populations.prior_on_means(tracks.gauge_weight)[0]
    on_frames = np.eye(frame_weight.size, design.shape[1]) * np.sqrt(frame_weight)[:, None]
    on_stars = np.hstack([np.eye(sigma.size), of_means.reshape(-1, 6)]) / sigma
    on_means = np.hstack([np.zeros((6, sigma.size)), np.sqrt(mean_weight)])
    design = np.vstack(
        [
            np.hstack([design, of_triples.reshape(data.size, -1), np.zeros((data.size, 6))]),
            block_diag(on_frames, np.vstack([on_stars, on_means])),
        ]
    )
    expected = np.sqrt(mean_weight) @ np.tile(tracks.populations.expected, 2)
    data = np.concatenate([data, 0 * frame_weight, known.ravel() / sigma[:, 0], expected])
    scale = np.linalg.norm(design, axis=0)
    inverse = np.linalg.pinv(design / scale) / scale[:, None]
    return inverse @ data, inverse @ inverse.T


@pytest.mark.parametrize("name", SCENES)
def test_a_step_of_the_frames_and_the_means(name):
    problem, state = scene(name)
    normal = normal_equations(problem, state)
    assert (normal.n_retained_unknowns > 0) == (name == "retained stars")
    assert set(normal.mean_motions.priors.population) == {0, 1}
    values, covariance = dense_solution(problem, state, normal.mean_motions.priors)
    after, sigma = solved(take_step(problem, state, normal)), np.sqrt(np.diag(covariance))
    found, n_terms = after.model.values, after.model.pointing.values.size
    assert np.abs((found - values[: found.size]) / sigma[: found.size]).max() < 0.01
    assert np.abs((after.populations.mean.ravel() - values[-6:]) / sigma[-6:]).max() < 0.01
    np.testing.assert_allclose(after.solution.variance.ravel(), sigma[:n_terms] ** 2, rtol=1e-3)


def test_frames_of_one_night_fit_no_motions():
    night = moving_mosaic(0, years=(2020.0, 2020.0005, 2020.001)).mosaic
    assert not problem_of(night).motions.are_fitted
    assert problem_of(moving_mosaic(0, years=(2020.0, 2020.5)).mosaic).motions.are_fitted
