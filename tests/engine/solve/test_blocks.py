"""A new kind of term is one class: here, a shift for each exposure in proportion to log flux."""

import warnings
from dataclasses import dataclass

import astropy.units as u
import numpy as np
import pytest

from astro_ptgrefine.core.sphere import east_north
from astro_ptgrefine.engine.solve import model
from astro_ptgrefine.engine.solve.allowance import allowance_for
from astro_ptgrefine.engine.solve.blocks import PixelCorrection, Points
from astro_ptgrefine.engine.solve.steps import normal_equations, solved, take_step
from astro_ptgrefine.engine.solve.uncertainty import position_variance, variance_on_frames
from astro_ptgrefine.simulate import simulate_mosaic
from tests.end_to_end.scenes import refine
from tests.engine.problems import problem_of, truly_matched
from tests.engine.solve.dense import posterior, slopes, whitened_system

USUAL_FLUX = 1500


@dataclass(frozen=True)
class BrightnessShift(PixelCorrection):
    log_flux: np.ndarray

    @classmethod
    def of(cls, survey):
        zeros = np.zeros((survey.n_groups, 2))
        log_flux = np.log(survey.detections.flux / USUAL_FLUX)
        return cls(survey.options.group, zeros, zeros + 0.5, log_flux)

    def basis(self, points):
        if points.detection is None:  # a WCS is that of a star of the usual flux
            return np.zeros((len(points.frame), 2, 2))
        return self.log_flux[points.detection, None, None] * np.eye(2)


@pytest.fixture
def with_new_block(monkeypatch):
    monkeypatch.setattr(model, "CORRECTIONS", [*model.CORRECTIONS, BrightnessShift])


@pytest.mark.usefixtures("with_new_block")
@pytest.mark.parametrize("options", [{}, {"distortion": 2}], ids=str)
def test_its_values_and_errors_against_dense_least_squares(options):
    mosaic = simulate_mosaic(3, 2, stars=15, references=5)
    problem = problem_of(mosaic, **options)
    state, seen = truly_matched(mosaic, problem), problem.survey.detections
    priors = [block.prior(state.priors) for block in state.model.blocks]
    mean, variance = (np.concatenate(part, axis=None) for part in zip(*priors, strict=True))
    values, covariance = posterior(*whitened_system(problem, state), mean, variance)

    after = solved(take_step(problem, state, normal_equations(problem, state)))

    sigma, rows = np.sqrt(np.diag(covariance)), np.arange(len(seen))
    np.testing.assert_allclose(after.model.values / sigma, values / sigma, atol=1e-3)

    def dense_variance(points):
        plane = np.stack(east_north(points.vector), axis=1)
        slope = plane @ slopes(state.model, *points)
        return np.einsum("nik,kl,nil->n", slope, covariance, slope)

    expected = dense_variance(Points(seen.frame, seen.pixel, seen.vector, rows))
    np.testing.assert_allclose(2 * position_variance(problem, after, rows)[0], expected, 0.01)
    first = problem.survey.first_detection
    nothing = np.zeros(6)
    allowance = allowance_for(problem, after, nothing, nothing > 0)
    found = variance_on_frames(after, None, allowance, seen.pixel[first, None])[:, 0]
    expected = dense_variance(Points(np.arange(6), seen.pixel[first], seen.vector[first]))
    np.testing.assert_allclose(found, expected, 0.01)


def test_a_whole_run_takes_out_what_it_describes(request):
    mosaic = simulate_mosaic(2, 2, stars=100, centroid_sigma=0.03, reference_sigma=10 * u.mas)
    for frame, table in enumerate(mosaic.catalogs):
        table["x"] += 0.1 * (frame - 1) * np.log(table["flux"] / USUAL_FLUX)
    with warnings.catch_warnings(action="ignore"):
        without = refine(mosaic, fit="rigid")
    request.getfixturevalue("with_new_block")
    result = refine(mosaic, fit="rigid")
    assert mosaic.errors(result.wcs).max() < 20 * u.mas
    assert mosaic.errors(without.wcs).max() > 60 * u.mas
    assert result.frames["error_scale"].max() < 1.1
