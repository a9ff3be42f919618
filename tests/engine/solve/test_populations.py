"""The mixture of motions, against draws from known populations."""

import numpy as np
import pytest

from astro_ptgrefine.core.tracks import MAS
from astro_ptgrefine.engine.solve.populations import Estimates, Populations, learn_populations

BROAD = np.array([20, 20, 3]) ** 2 * MAS**2
START = Populations(
    np.array([0, 1, 0]),
    np.zeros(3),
    np.array([25, 25, 1]) * MAS**2,
    np.zeros(3),
    BROAD,
    np.ones(1),
    np.zeros((1, 3)),
    BROAD[None],
)


def drawn(seed, *populations):
    """Each population is a count, a mean and a spread, in mas. Errors differ from star to star."""
    rng = np.random.default_rng(seed)
    true = np.vstack([rng.normal(mean, spread, (n, 3)) for n, mean, spread in populations])
    error = rng.uniform(0.2, 2, (len(true), 1)) * np.ones(3)
    return Estimates(rng.normal(true, error) * MAS, (error * MAS) ** 2)


@pytest.mark.parametrize("seed", range(3))
def test_a_cluster_a_field_and_fast_stars_are_learned(seed):
    field, cluster = (900, (-3, 2, 1), (6, 6, 1)), (400, (20, -45, 7), (1, 1, 0.5))
    stars = drawn(seed, field, cluster, (30, (0, 0, 50), (200, 200, 20)))
    found = learn_populations(learn_populations(START, stars), stars)
    order = np.argsort(-found.share)
    np.testing.assert_allclose(found.share[order], [9 / 13, 4 / 13], atol=0.02)
    np.testing.assert_allclose(found.mean[order] / MAS, [field[1], cluster[1]], atol=0.7)
    np.testing.assert_allclose(np.sqrt(found.variance[order, 0]) / MAS, [6, 1], rtol=0.2)
    priors = found.priors_for(stars)
    assert (priors.population[:1300] == np.repeat(order, [900, 400])).all()
    assert np.median(np.sqrt(priors.variance[1300:, 0])) > 100 * MAS


def test_one_population_is_not_split():
    for seed in range(5):
        assert learn_populations(START, drawn(seed, (500, 0, (6, 6, 1)))).share.size == 1


def test_a_few_stars_cannot_show_that_nothing_moves():
    still = Estimates(np.zeros((4, 3)), np.full((4, 3), (0.1 * MAS) ** 2))
    assert learn_populations(START, still).variance[0, 0] > (2 * MAS) ** 2


def test_a_marginal_population_stays_as_it_was():
    """As its members dwindle, it is kept for longer than it would be found afresh."""
    field = 500, 0, (6, 6, 1)
    two = learn_populations(START, drawn(0, field, (150, (6, 0, 0), 0.5)))
    samples = [drawn(0, field, (n, (6, 0, 0), 0.5)) for n in range(10, 60, 2)]
    kept, afresh = (
        sum(learn_populations(start, stars).share.size > 1 for stars in samples)
        for start in (two, START)
    )
    assert kept >= afresh + 3
