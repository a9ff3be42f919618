from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import block_diag

from astro_ptgrefine.engine.solve.priors import (
    Priors,
    equivalent_variance,
    learn_priors,
    spread_posterior,
)
from astro_ptgrefine.engine.solve.solution import Solution

N_GROUPS, WIDEST = 30, 100.0


@dataclass
class System:
    """Linear measurements, of unit error, of three terms for each group."""

    information: np.ndarray
    rhs: np.ndarray

    @classmethod
    def measuring(cls, truth, rng):
        """Each group is measured by itself, and against the next."""
        alone = block_diag(*rng.normal(0, 1.5, (N_GROUPS, 5, 3)))
        between = block_diag(*rng.normal(0, 1.5, (N_GROUPS, 4, 3)))
        design = np.vstack([alone, between - np.roll(between, 3, axis=1)])
        return cls(design.T @ design, design.T @ rng.normal(design @ truth.ravel()))

    def solved(self, mean, weight):
        """The (groups, 3) terms and their whole covariance, under priors of these weights."""
        covariance = np.linalg.inv(self.information + np.diag(weight.ravel()))
        return (covariance @ (self.rhs + (weight * mean).ravel())).reshape(-1, 3), covariance

    def cavities(self, mean, weight):
        """Each term less the mean, and its variance, when it is solved without its prior."""
        cavity, variance = np.zeros((2, N_GROUPS, 3))
        for k, index in enumerate(np.ndindex(N_GROUPS, 3)):
            without = weight.copy()
            without[index] = 0
            terms, covariance = self.solved(mean, without)
            cavity[index], variance[index] = (terms - mean)[index], covariance[k, k]
        return cavity, variance

    def learn(self, priors, is_tied=True):
        def blocks(matrix):
            return np.einsum("gigj->gij", matrix.reshape(N_GROUPS, 3, N_GROUPS, 3))

        weight = 1 / priors.variance
        terms, covariance = self.solved(priors.mean, weight)
        moved = [self.solved(priors.mean + step, weight)[0] - terms for step in np.eye(3)]
        active = np.ones(N_GROUPS, bool)
        solution = Solution(None, active, weight, blocks(covariance), blocks(self.information))
        return learn_priors(priors, terms, solution, np.stack(moved, -1), is_tied=is_tied)


def priors_of(sigma, *, is_given, mean=(0.0, 0.0, 0.0)):
    sigma, wide = np.broadcast_to(sigma, (N_GROUPS, 3)), np.full((N_GROUPS, 3), WIDEST)
    stated, shared = np.where(is_given, sigma, np.nan), (np.array(mean), np.zeros((3, 3)))
    return Priors(
        stated,
        wide,
        wide,
        sigma,
        sigma**2,
        *shared,
        in_tail=wide < 0,
        held=wide < 0,
        refitted=False,
    )


@pytest.mark.parametrize("offset", [0, 5])
def test_a_learned_prior_follows_from_the_cavity(offset):
    rng = np.random.default_rng(0)
    truth = rng.normal(offset, 1, (N_GROUPS, 3))
    truth[:3] += np.diag([4, -6, 12])
    system = System.measuring(truth, rng)
    old = priors_of(rng.uniform(0.5, 2, (N_GROUPS, 3)), is_given=False, mean=(0.3, -0.2, 0.1))

    new, _ = system.learn(old)

    cavity, variance = system.cavities(new.shared_mean, 1 / old.variance)
    expected = equivalent_variance(cavity, variance, new.spread**2, new.widest**2)
    np.testing.assert_allclose(new.own_variance, expected, rtol=1e-8)
    assert new.own_variance[2, 2] > 10 * new.spread[2, 2] ** 2


def test_a_given_prior_stays_unless_the_cavity_overrules_it():
    rng = np.random.default_rng(0)
    truth = rng.normal(0, 1, (N_GROUPS, 3))
    truth[7, 1] = -9
    system, old = System.measuring(truth, rng), priors_of(1.0, is_given=True)

    new, _ = system.learn(old)

    expected = np.ones((N_GROUPS, 3))
    expected[7, 1] = system.cavities(0, 1 / old.variance)[0][7, 1] ** 2
    np.testing.assert_allclose(new.own_variance, expected, rtol=1e-8)
    assert not new.shared_covariance.any()


def test_given_priors_that_are_far_too_tight_are_widened():
    rng = np.random.default_rng(0)
    system = System.measuring(rng.normal(0, 4, (N_GROUPS, 3)), rng)
    priors = priors_of(1.0, is_given=True)
    for _ in range(3):
        priors, _ = system.learn(priors)
    np.testing.assert_allclose(priors.spread, 4, rtol=3 / np.sqrt(2 * N_GROUPS))


@pytest.mark.parametrize("start", [(0.0, 0.0, 0.0), (3.0, 9.0, -2.0)])
@pytest.mark.parametrize("is_tied", [True, False])
def test_the_shared_offset_is_the_peak_of_the_marginal_likelihood(is_tied, start):
    """If no group is tied, that is the peak among the offsets that have no shift."""
    rng, first = np.random.default_rng(1), 0 if is_tied else 2
    offset = np.array([6 * is_tied, -8 * is_tied, 5])
    sigma = rng.uniform(0.5, 2, (N_GROUPS, 3))
    system = System.measuring(rng.normal(offset, sigma), rng)

    new, _ = system.learn(priors_of(sigma, is_given=True, mean=start), is_tied)

    measured = np.linalg.solve(system.information, system.rhs)
    weight = np.linalg.inv(np.linalg.inv(system.information) + np.diag(sigma.ravel() ** 2))
    design = np.tile(np.eye(3), (N_GROUPS, 1))[:, first:]
    covariance = np.linalg.inv(design.T @ weight @ design)
    peak, error = covariance @ design.T @ weight @ measured, np.sqrt(np.diag(covariance)).min()
    assert not new.shared_mean[:first].any()
    np.testing.assert_allclose(new.shared_mean[first:], peak, atol=0.01 * error)
    np.testing.assert_allclose(
        new.shared_covariance[first:, first:], covariance, atol=0.01 * error**2
    )


def test_learning_comes_to_rest_at_the_true_spread_despite_a_lost_guide_star():
    rng, sigma = np.random.default_rng(0), [2, 2, 0.7]
    truth = rng.normal(0, sigma, (N_GROUPS, 3))
    truth[0] = 50, -30, 12
    system = System.measuring(truth, rng)
    priors = priors_of(WIDEST, is_given=False)
    for _ in range(8):
        priors, move = system.learn(priors)
    assert move < 0.01
    assert not priors.shared_mean.any()
    np.testing.assert_allclose(priors.spread[0], sigma, rtol=3 / np.sqrt(2 * N_GROUPS))


@pytest.mark.parametrize("is_given", [False, True])
def test_learning_comes_to_rest_for_two_groups_that_see_only_each_other(is_given):
    """Their stars put them 20 sigma apart, and cannot tell which of them is the one astray."""
    rng = np.random.default_rng(0)
    truth = rng.normal(0, 1, (N_GROUPS, 3))
    truth[0, 2] = 20
    design = 3 * np.eye(3 * N_GROUPS)[3:]
    design[:3, :3] = -3 * np.eye(3)
    system = System(design.T @ design, design.T @ rng.normal(design @ truth.ravel()))

    priors, apart = priors_of(1.0, is_given=is_given), []
    for _ in range(12):
        priors, _ = system.learn(priors)
        terms = system.solved(priors.mean, 1 / priors.variance)[0]
        apart.append(terms[0, 2] - terms[1, 2])

    assert apart[-1] == pytest.approx(apart[-2], abs=0.03)
    assert apart[-1] == pytest.approx(truth[0, 2] - truth[1, 2], abs=1)


def core_and_tail(cavity, variance, core):
    normal = stats.norm.pdf(cavity, 0, np.sqrt(variance + core))
    return normal, stats.cauchy.pdf(cavity, 0, np.sqrt(variance + 16 * core))


@pytest.mark.parametrize(
    ("count", "spread", "n_wild"),
    [(2, 3, 0), (6, 3, 0), (40, 0, 0), (40, 1, 0), (40, 3, 2), (500, 30, 0), (500, 0.1, 5)],
)
def test_spread_posterior_against_a_fine_grid(count, spread, n_wild):
    rng, usual = np.random.default_rng(count), 200.0
    variance = rng.uniform(0.3, 3, count)
    cavity = rng.normal(0, np.sqrt(variance + spread**2))
    cavity[:n_wild] = 60

    sigma, chance = spread_posterior(cavity, variance, usual)

    fine = np.geomspace(1e-4, usual, 2000)
    core, tail = core_and_tail(cavity, variance, fine[:, None] ** 2)
    fits = [np.log((1 - p) * core + p * tail).sum(axis=1) for p in (0.0005, 0.02)]
    density = np.exp(fits - np.max(fits)).sum(axis=0)
    mean_square = np.trapezoid(density * fine**2, fine) / np.trapezoid(density, fine)
    assert chance.sum() == pytest.approx(1)
    assert np.sqrt(chance @ sigma**2) == pytest.approx(np.sqrt(mean_square), rel=0.1)


def test_the_spread_of_very_many_groups_is_drawn_from_both_axes():
    cavity = np.random.default_rng(0).normal(0, [2.5, 3.5], (10_000, 2)).ravel()
    sigma, chance = spread_posterior(cavity, np.full(cavity.size, 1e-4), 100.0)
    assert np.sqrt(chance @ sigma**2) == pytest.approx(cavity.std(), rel=0.04)


@given(st.floats(-30, 30), st.floats(0.01, 100), st.floats(0.01, 100))
def test_equivalent_variance_shrinks_as_core_and_tail_do_on_average(cavity, variance, core):
    in_core, in_tail = core_and_tail(cavity, variance, core)
    widths = np.array([core, 16 * core + max(cavity**2 - 4 * variance, 0)])
    expected = np.average(widths / (widths + variance), weights=[in_core, 0.02 * in_tail])
    found = equivalent_variance(*np.array([cavity, variance, core, 1e4]))
    assert found / (found + variance) == pytest.approx(expected, rel=1e-9)


@given(st.floats(0.01, 100), st.floats(10, 1000))
def test_a_cavity_far_in_the_tail_is_pulled_by_under_a_fifth_of_its_error(core, sigmas):
    cavity = sigmas * np.sqrt(1 + core)
    found = equivalent_variance(*np.array([cavity, 1, core, 1e8]))
    assert cavity / (found + 1) < 0.2
