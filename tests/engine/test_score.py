"""The score, against the same likelihood written out for one frame and a reference."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from astro_ptgrefine.core.ellipses import mean_variance
from astro_ptgrefine.core.matches import Matches
from astro_ptgrefine.core.sphere import east_north
from astro_ptgrefine.engine.candidate import match_and_solve
from astro_ptgrefine.engine.hypothesis import Hypothesis
from astro_ptgrefine.engine.score import frame_scores
from astro_ptgrefine.engine.select.spec import ModelSpec
from astro_ptgrefine.engine.solve.steps import settle
from astro_ptgrefine.simulate import simulate_mosaic
from tests.engine.problems import problem_of, truly_matched
from tests.engine.solve.dense import slopes


def test_one_frame_against_the_density_of_its_offsets():
    """The offsets are normal, with the covariance of their errors plus that of the pointing."""
    mosaic = simulate_mosaic(1, 1, stars=40, references=15)
    problem = problem_of(mosaic)
    state = settle(problem, truly_matched(mosaic, problem))
    seen, (detection, entry) = problem.survey.detections, state.matches.source.reshape(-1, 2).T
    start = state.model.with_values(0 * state.model.values)
    plane = np.stack(east_north(seen.vector[detection]), axis=1)
    step = problem.input_vectors[entry] - seen.vector[detection]
    offsets = np.einsum("nij,nj->ni", plane, step).ravel()
    design = plane @ slopes(
        start, seen.frame[detection], seen.pixel[detection], seen.vector[detection]
    )
    design = design.reshape(-1, 3) * state.priors.widest[0]
    variance = mean_variance(state.noise.ellipse)
    covariance = np.diag(np.repeat(variance[detection] + variance[entry], 2)) + design @ design.T
    unit = np.sqrt(variance.mean())
    log_density = multivariate_normal(cov=covariance / unit**2).logpdf(offsets / unit)
    n, n_listed = detection.size, max(problem.references_near[0], detection.size)
    of_chance = n * np.log(problem.detection_density[0] * unit**2)
    of_share = n * np.log(n / n_listed) + (n_listed - n) * np.log(max(1 - n / n_listed, 1e-300))

    # The engine takes the pointing's information as if the reference were exact.
    assert frame_scores(problem, state).sum() == pytest.approx(
        log_density - of_chance + of_share, abs=1.5
    )
    assert log_density - of_chance > 50


def test_chance_pairs_lower_it_however_wide_the_errors_grow():
    mosaic = simulate_mosaic(1, 1, repeats=2, references=0, stars=10, cosmic_rays=300)
    problem = problem_of(mosaic)
    true = settle(problem, truly_matched(mosaic, problem))
    spare = [np.flatnonzero(~true.is_matched & (problem.source_frame == k)) for k in (0, 1)]
    distance = np.linalg.norm(true.vectors[spare[0], None] - true.vectors[spare[1]], axis=2)
    rows = np.unique(distance.argmin(axis=1), return_index=True)[1]
    source = np.concatenate(
        [true.matches.source, spare[0][rows], spare[1][distance.argmin(1)[rows]]]
    )
    star = np.concatenate([true.matches.star, *[true.matches.n_stars + np.arange(rows.size)] * 2])
    greedy = settle(problem, true.with_matches(problem, Matches.of(star, source)))
    assert greedy.matches.n_stars > 10 * true.matches.n_stars
    assert frame_scores(problem, greedy).sum() < frame_scores(problem, true).sum() - 20


@pytest.mark.parametrize("distortion", [0, 1])
def test_a_fuller_model_wins_only_if_it_is_needed(distortion):
    survey = problem_of(simulate_mosaic(2, 2, distortion=distortion, references=40)).survey
    rigid = Hypothesis.first(survey)
    general = replace(rigid, spec=ModelSpec.general(survey, is_tied=True))
    assert (match_and_solve(general).score > match_and_solve(rigid).score) == bool(distortion)
