from dataclasses import replace
from fractions import Fraction
from functools import cache

import numpy as np
import pytest

from astro_ptgrefine.core.ellipses import mean_variance
from astro_ptgrefine.core.matches import Matches
from astro_ptgrefine.core.threads import at_most
from astro_ptgrefine.engine.problem import Problem
from astro_ptgrefine.engine.solve.noise import initial_noise, learn_noise, score_and_information
from astro_ptgrefine.engine.solve.residuals import Residuals
from astro_ptgrefine.simulate import simulate_mosaic
from tests.engine.matrices import directions
from tests.engine.problems import survey_of, true_stars

PIXEL = np.radians(1.2 / 3600)


def residuals_at(matches, place, variance):
    return Residuals.of(matches, directions(*place), np.outer(variance, [1, 1, 0]))


def dense_reml(star, place, variance, components):
    """Twice the slope and curvature of the restricted likelihood, in exact fractions."""
    exact = np.vectorize(Fraction)
    weight, components = 1 / exact(variance), exact(components)
    projection = np.diag(weight)
    for one in set(star):
        own = weight * (star == one).astype(int).astype(object)
        projection = projection - np.outer(own, own) / own.sum()
    pulls = exact(place) @ projection
    score = [((pulls**2) @ q).sum() - 2 * np.diag(projection) @ q for q in components]
    information = [[2 * p @ projection**2 @ q for q in components] for p in components]
    return np.array(score, float), np.array(information, float)


@pytest.mark.parametrize("ratio", [1, 1e4, 1e8, 1e12])
def test_score_and_information_against_dense_matrices(ratio):
    """One row of each star outweighs the rest by ``ratio``.

    The components are the given errors, a floor under all rows, and a floor under the heavy ones.
    """
    rng, star = np.random.default_rng(0), np.repeat([0, 1, 2], [2, 3, 6])
    is_heavy = np.isin(np.arange(star.size), [1, 2, 10])
    variance = 1e-14 * rng.uniform(0.3, 3, star.size) / np.where(is_heavy, ratio, 1)
    place = rng.normal(0, np.sqrt(variance), (2, star.size))
    components = np.array([variance, np.full(star.size, 1e-14), 1e-14 * is_heavy])
    residuals = residuals_at(Matches(star, np.arange(star.size)), place, variance)

    score, information = score_and_information(residuals, residuals.chi2, components)

    expected = dense_reml(star, place, variance, components)
    np.testing.assert_allclose(score, expected[0], rtol=1e-3)
    np.testing.assert_allclose(information, expected[1], rtol=1e-3)


@pytest.mark.parametrize("threads", [1, 2])
def test_sums_taken_in_pieces_are_those_taken_at_once(threads, monkeypatch):
    rng = np.random.default_rng(0)
    star = np.repeat(np.arange(60), [*rng.integers(2, 6, 59), 40])
    variance = 1e-14 * rng.uniform(0.3, 3, star.size)
    matches, place = Matches(star, np.arange(star.size)), rng.normal(0, 1e-7, (2, star.size))
    components = np.array([variance, np.full(star.size, 1e-14)])

    def sums():
        found = residuals_at(matches, place, variance)
        arrays = [value for value in vars(found).values() if isinstance(value, np.ndarray)]
        return *arrays, *score_and_information(found, found.chi2, components)

    at_once = sums()
    monkeypatch.setattr("astro_ptgrefine.core.matches.ROWS_IN_CACHE", 11)
    assert len(matches.in_pieces()) > 10
    with at_most(threads):
        for found, expected in zip(sums(), at_once, strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-10)


@cache
def scene():
    """About 2,500 detections in 12 frames, and their true matches."""
    mosaic = simulate_mosaic(2, 2, repeats=3, stars=200, references=100)
    survey = survey_of(mosaic)
    star = true_stars(mosaic, survey)
    return Problem(survey), Matches.of(star, np.arange(star.size))


def stated_variance():
    survey = scene()[0].survey
    return mean_variance(np.concatenate([survey.detections.ellipse, survey.reference.ellipse]))


def learned(true_variance, seed=0, *, problem=None, may_shrink=True, keep_given=False):
    """The errors that are fitted to measurements with this (sources,) variance."""
    noise, matches = initial_noise(problem or scene()[0], may_shrink=may_shrink), scene()[1]
    sigma = np.sqrt(true_variance[matches.source])
    place = np.random.default_rng(seed).normal(0, sigma, (2, sigma.size))
    residuals = residuals_at(matches, place, mean_variance(noise.ellipse)[matches.source])
    for _ in range(2):
        noise, residuals, _ = learn_noise(noise, residuals, 0.0, 0, keep_given=keep_given)
    return noise


def assert_close(noise, true_variance):
    """The errors of the detections are right to 6% and those of the reference to 15%, as an rms."""
    log_ratio = np.log(mean_variance(noise.ellipse) / true_variance) / 2
    of_frames, of_reference = np.split(log_ratio, [scene()[0].n_detections])
    assert np.sqrt(np.mean(of_frames**2)) < 0.06
    assert np.sqrt(np.mean(of_reference**2)) < 0.15


def is_detection():
    return scene()[0].source_frame < 12


def test_right_errors_are_left_alone():
    assert all(learned(stated_variance(), seed).is_as_given for seed in range(30))


@pytest.mark.parametrize(
    ("factor", "floor", "reference_floor"),
    [(2, 0, 0), (10, 0, 0), (0.3, 0, 0), (1, 0.15, 0), (2, 0.3, 0), (1, 0, 0.2)],
)
def test_a_factor_and_floors_are_recovered(factor, floor, reference_floor):
    stated = stated_variance()
    of_frames = factor**2 * stated + (floor * PIXEL) ** 2
    true = np.where(is_detection(), of_frames, stated + (reference_floor * PIXEL) ** 2)
    noise = learned(true)
    assert_close(noise, true)
    assert not noise.excess.any()


def test_one_noisy_frame_gets_an_excess_of_its_own():
    excess = (0.5 * PIXEL) ** 2
    true = stated_variance() + excess * (scene()[0].source_frame == 4)
    noise = learned(true)
    assert np.flatnonzero(noise.excess).tolist() == [4]
    assert noise.excess[4] / excess == pytest.approx(1, abs=0.25)
    assert_close(noise, true)


def test_missing_errors_are_learned_from_the_fluxes():
    survey = scene()[0].survey
    unknown = replace(survey.detections, ellipse=survey.detections.ellipse * np.nan)
    true = stated_variance() * np.where(is_detection(), 4, 1)
    assert_close(learned(true, problem=Problem(replace(survey, detections=unknown))), true)


def test_errors_do_not_shrink_where_they_may_not():
    noise = learned(stated_variance() / 9, may_shrink=False)
    assert (mean_variance(noise.ellipse) >= stated_variance()).all()


def test_errors_that_are_to_be_kept_are_kept():
    assert learned(9 * stated_variance(), keep_given=True).is_as_given
