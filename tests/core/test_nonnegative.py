import numpy as np
from scipy.optimize import nnls

from astro_ptgrefine.core.nonnegative import nonnegative_solution


def test_it_agrees_with_scipy_whatever_the_scales():
    rng = np.random.default_rng(0)
    for _ in range(200):
        n = rng.integers(1, 6)
        design, values = rng.normal(0.5, 1, (12, n)), rng.normal(0.3, 1, 12)
        scaled = design * (scale := 10.0 ** rng.uniform(-15, 15, n))
        found = nonnegative_solution(scaled.T @ scaled, scaled.T @ values)
        np.testing.assert_allclose(found * scale, nnls(design, values)[0], atol=1e-8)


def test_an_unknown_that_nothing_measures_is_zero():
    np.testing.assert_allclose(nonnegative_solution(np.diag([2.0, 0]), np.array([4.0, 0])), [2, 0])
