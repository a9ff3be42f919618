import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from astro_ptgrefine.engine.search.offsets import SHARES, fit_offsets, log_likelihood_ratio
from tests.engine.search.star_lists import noise, scatter, scope_of, votes_of

rngs = st.integers(0, 2**32).map(np.random.default_rng)

TWIST, RADIUS = 0.02, 40.0
TURN_SIGMA = {"flat": TWIST / 1.5, "normal": TWIST / 3}


def design_of(z):
    """Return the derivatives of the offsets' x, then y, by the parts of the shift and turn."""
    columns = np.column_stack([np.ones(z.size), np.full(z.size, 1j), z, 1j * z])
    return np.concatenate([columns.real, columns.imag])


@given(rngs, st.sampled_from(["flat", "normal"]))
def test_fit_offsets_against_dense_least_squares(rng, prior):
    trial = np.repeat([0, 1, 3], [1, 2, 15])
    z, offset, weight = scatter(rng, 18) + 70, scatter(rng, 18, 3), rng.uniform(0.1, 50, 18)
    scope = scope_of(4, twist=TWIST, shift_variance=np.nan if prior == "flat" else 4)

    fit = fit_offsets(votes_of(z, offset, trial), weight, scope)

    for k in (0, 1, 3):
        rows = trial == k
        root = np.tile(np.sqrt(weight[rows]), 2)
        priors = np.repeat([0 if prior == "flat" else 1 / 2, 1 / TURN_SIGMA[prior]], 2)
        design = np.vstack([root[:, None] * design_of(z[rows]), np.diag(priors)])
        data = np.append(root * np.append(offset[rows].real, offset[rows].imag), np.zeros(4))
        turn = np.linalg.lstsq(design, data)[0].view(complex)[1]
        shift = np.average(offset[rows] - turn * z[rows], weights=weight[rows])
        np.testing.assert_allclose([fit.shift[k], fit.turn[k]], [shift, turn], atol=1e-9)
    assert fit.shift[2] == fit.turn[2] == 0


def integrated_penalty(z, offset, weight, fit, shift_density, turn_sigma):
    """Return -ln of the likelihood's prior mean over its value at the fit, from a 4-D grid."""
    design, data = design_of(z), np.append(offset.real, offset.imag)
    weight, best = np.tile(weight, 2), np.array([fit.shift[0], fit.turn[0]]).view(float)
    curvature = design.T * weight @ design + np.diag([0, 0, 1, 1]) / turn_sigma**2
    cell = 0.8 * np.linalg.cholesky(np.linalg.inv(curvature))
    grid = best + (np.indices((17,) * 4).reshape(4, -1).T - 8) @ cell.T
    gain = (data - design @ best) ** 2 @ weight - (data - grid @ design.T) ** 2 @ weight
    prior = shift_density(grid[:, :2]) * norm.pdf(grid[:, 2:], 0, turn_sigma).prod(axis=1)
    return -np.log(np.exp(gain / 2) @ prior * np.linalg.det(cell))


def true_pairs(count, turn):
    rng = np.random.default_rng(count)
    z, weight = scatter(rng, count), rng.uniform(20, 100, count)
    return z, 1.5 - 1j + turn * z + noise(rng, count), weight


@pytest.mark.parametrize("count", [1, 2, 8])
def test_the_occam_factor_of_a_flat_range(count):
    z, offset, weight = true_pairs(count, 0.003 + 0.015j)

    fit = fit_offsets(votes_of(z, offset), weight, scope_of(1, radius=RADIUS, twist=TWIST))

    def in_disc(shift):
        return (np.hypot(*shift.T) < RADIUS) / (np.pi * RADIUS**2)

    expected = integrated_penalty(z, offset, weight, fit, in_disc, TURN_SIGMA["flat"])
    assert fit.occam_penalty[0] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("count", "is_centred"), [(1, True), (2, True), (8, True), (1, False), (3, False)]
)
def test_the_occam_factor_of_a_normal_prior(count, is_centred):
    """The probes are off centre where two frames overlap along an edge."""
    z, offset, weight = true_pairs(count, 0)
    z = z - np.average(z, weights=weight) if is_centred else 110 + 0.1 * z.real + 1j * z.imag
    offset = offset + 0.015j * z

    fit = fit_offsets(votes_of(z, offset), weight, scope_of(1, twist=TWIST, shift_variance=0.7**2))

    def normal(shift):
        return norm.pdf(shift, 0, 0.7).prod(axis=1)

    expected = integrated_penalty(z, offset, weight, fit, normal, TURN_SIGMA["normal"])
    assert fit.occam_penalty[0] == pytest.approx(expected, abs=1e-3)


@given(rngs)
def test_log_likelihood_ratio_against_the_product(rng):
    n_tries = rng.integers(0, 20, 5)
    n_pairs = rng.integers(n_tries + 1)
    trial = np.repeat(np.arange(5), n_pairs)
    ratio = 10 ** rng.uniform(-3, 5, trial.size) * (rng.random(trial.size) < 0.8)

    found = log_likelihood_ratio(trial, ratio, n_tries)

    for k in range(5):
        ratios = np.append(ratio[trial == k], np.zeros(n_tries[k] - n_pairs[k]))
        expected = np.mean([np.prod(1 - p + p * ratios) for p in SHARES])
        assert found[k] == pytest.approx(np.log(expected), abs=1e-10)


def test_log_likelihood_ratio_of_a_product_that_would_overflow():
    found = log_likelihood_ratio(np.zeros(5000, np.intp), np.full(5000, 1e6), np.array([5000]))
    best = SHARES.max()
    assert found[0] == pytest.approx(5000 * np.log(1 - best + best * 1e6) - np.log(SHARES.size))
