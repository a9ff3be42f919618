import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import chi2, multivariate_normal

from astro_ptgrefine.engine.match.gates import are_likely_true, fluxes_differ, gate, is_sharp


@pytest.mark.parametrize(("variance", "density"), [(0.02, 6e-4), (1, 1e-3), (1e-12, 1e8)])
def test_the_gate_is_where_a_chance_neighbour_is_as_likely(variance, density):
    def excess(sigmas):
        return multivariate_normal.pdf([sigmas, 0], [0, 0]) / variance - density

    assert gate(variance, density) == pytest.approx(brentq(excess, 0, 10) ** 2)


def test_the_gate_keeps_from_95_percent_to_all_but_1_in_20_000():
    lost = chi2.sf(gate(np.geomspace(1e-20, 1e20, 200), 1.0), 2)
    assert (np.diff(lost) >= 0).all()
    assert 1 / 25_000 < lost[0] < 1 / 20_000
    assert 0.04 < lost[-1] < 0.05


def test_a_sharp_position_has_the_right_nearest_neighbour_19_times_in_20():
    variances, rng = np.geomspace(1e-4, 1, 400), np.random.default_rng(0)
    worst = variances[is_sharp(variances, 1.0)].max()
    own = np.hypot(*rng.normal(0, np.sqrt(worst), (2, 20_000)))
    nearest_stranger = np.hypot(*rng.uniform(-2, 2, (2, 16, 20_000))).min(axis=0)
    assert np.mean(nearest_stranger < own) == pytest.approx(0.05, abs=0.007)


@pytest.mark.parametrize(
    ("a", "b", "differ"),
    [
        (91, 109, False),
        (89, 111, True),
        (-91, -109, False),
        (5, -5, True),
        (0, 0, False),
        (np.nan, 1, False),
    ],
)
def test_fluxes_differ_by_a_share_of_their_mean(a, b, differ):
    assert fluxes_differ(a, b, 0.2) == fluxes_differ(b, a, 0.2) == differ


@pytest.mark.parametrize("n_true", [0, 30, 1000])
def test_pairs_are_kept_where_the_true_ones_outnumber_chance(n_true):
    rng, radius, by_chance = np.random.default_rng(0), 5.0, 6.0
    n_chance = int(by_chance * np.pi * radius**2)
    chi2 = np.append(rng.chisquare(2, n_true), rng.uniform(0, radius**2, n_chance))
    ones = np.ones(chi2.size)

    kept = are_likely_true(np.zeros(chi2.size, int), chi2, ones, by_chance * ones)

    even_odds = 2 * np.log(max(n_true, 1e-9) / (2 * np.pi * by_chance))
    assert chi2[kept].max(initial=0) == pytest.approx(max(even_odds, 0), abs=0.5)
