"""A small run of tests/benchmarks/paper.py."""

import numpy as np
import pytest

from tests.benchmarks import paper


@pytest.fixture(scope="module")
def survey():
    return paper.observe(8, seed=0)  # 192 frames, which measure an rms to 4%


def test_equation_13_has_the_limits_that_the_paper_states():
    assert paper.equation_13(0, 1) == pytest.approx(np.hypot(150, 60))
    assert paper.equation_13(8, 0) == pytest.approx(150 * np.sqrt(2 / 8))


@pytest.mark.parametrize(("relative", "absolute", "published"), [(10, 20, 65), (2, 3, 110)])
def test_counted_matches(survey, relative, absolute, published):
    pairs = np.reshape(paper.counted_pairs(survey, relative, absolute, 0)["frame"], (-1, 2))
    listed = pairs[:, 1] < 0
    assert listed.sum() / 192 == pytest.approx(absolute, rel=0.03)
    assert 2 * (~listed).sum() / 192 == pytest.approx(relative, rel=0.03)

    outcome = paper.with_counted_pairs(survey, relative, absolute, 0)
    assert outcome.refined == 1
    assert outcome.error < 1.12 * published
    assert outcome.error == pytest.approx(outcome.error_bar, rel=0.12)
    radial = np.sqrt(2) * paper.equation_13(relative, absolute)
    assert outcome.error_bar == pytest.approx(radial, rel=0.05)
    assert outcome.reduced_chi2 == pytest.approx(outcome.expected_chi2, rel=0.12)


def test_automatic_matching(survey):
    outcome = paper.with_brightest(survey, 20)
    assert outcome.refined == 1
    assert outcome.error < 65
    assert outcome.reduced_chi2 == pytest.approx(1, abs=0.08)


def test_the_table_has_the_published_values():
    rows = [line.split() for line in paper.table(3, [0]).splitlines()[3:5]]
    assert [(row[0], row[3]) for row in rows] == [("10/20", "65"), ("2/3", "110")]
