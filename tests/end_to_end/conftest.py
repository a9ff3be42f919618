import os

import numpy as np
import pytest


@pytest.fixture(params=range(int(os.environ.get("PTGREFINE_SEEDS", "1"))), ids="seed {}".format)
def seed(request):
    """Set PTGREFINE_SEEDS to try each scene on more seeds."""
    return request.param


@pytest.fixture
def rng(seed):
    return np.random.default_rng([seed, 1])
