import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from astro_ptgrefine.core.matches import Matches
from astro_ptgrefine.engine.solve.residuals import Residuals
from tests.engine.matrices import as_matrices, directions, random_ellipses

rngs = st.integers(0, 2**32).map(np.random.default_rng)

SIGMA = 1e-7
STAR = np.repeat([0, 1, 2], [2, 3, 9])
MATCHES = Matches(STAR, np.arange(STAR.size))


@given(rngs)
def test_against_each_star_by_itself(rng):
    place = rng.normal(0, SIGMA, (STAR.size, 2))
    ellipse = random_ellipses(rng, SIGMA**2 * 10 ** rng.uniform(-1, 1, STAR.size))

    vector, other_errors = directions(*place.T), ellipse[::-1]
    found = Residuals.of(MATCHES, vector, other_errors).reweighed(ellipse)

    weight = np.linalg.inv(as_matrices(ellipse))
    for row, star in enumerate(STAR):
        covariance = np.linalg.inv(weight[star == STAR].sum(axis=0))
        mean = covariance @ sum(weight[k] @ place[k] for k in np.flatnonzero(star == STAR))
        offset = place[row] - mean
        np.testing.assert_allclose(found.star_vector[star, 1:], mean, atol=1e-6 * SIGMA)
        np.testing.assert_allclose(as_matrices(found.star_ellipse.T)[star], covariance)
        np.testing.assert_allclose(found.offset[:, row], offset, atol=1e-6 * SIGMA)
        np.testing.assert_allclose(found.pull[:, row], weight[row] @ offset, atol=1e-4 / SIGMA)
        assert found.chi2[row] == pytest.approx(offset @ weight[row] @ offset, rel=1e-4)
        assert found.freedom[row] == pytest.approx(1 - np.trace(weight[row] @ covariance) / 2)


@pytest.mark.parametrize("ratio", [1, 1e4, 1e8, 1e12])
def test_surprise_is_the_chi_square_against_the_other_rows(ratio):
    """The last row of each star outweighs the rest by ``ratio``, as Gaia does a wide camera."""
    rng, variance = np.random.default_rng(0), np.full(STAR.size, SIGMA**2)
    variance[MATCHES.last] /= ratio
    place = rng.normal(0, np.sqrt(variance), (2, STAR.size))

    found = Residuals.of(MATCHES, directions(*place), np.outer(variance, [1, 1, 0]))

    for row, star in enumerate(STAR):
        others = (star == STAR) & (np.arange(STAR.size) != row)
        mean, summed = np.average(place[:, others], 1, 1 / variance[others], returned=True)
        expected = ((place[:, row] - mean) ** 2 / (variance[row] + 1 / summed)).sum()
        assert found.surprise[row] == pytest.approx(expected, rel=0.01)
