"""A part of a survey has the same matches, between those of its sources that remain."""

from dataclasses import replace
from functools import cache

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from astro_ptgrefine.core.matches import Matches
from astro_ptgrefine.simulate import simulate_mosaic
from tests.engine.matrices import partition
from tests.engine.problems import survey_of, true_stars

rngs = st.integers(0, 2**32).map(np.random.default_rng)
shares = st.sampled_from([0, 0.3, 0.8, 1])


@cache
def whole():
    mosaic = simulate_mosaic(2, 1, chips=2, stars=10, references=5)
    survey = survey_of(mosaic, groups=mosaic.groups)
    star = true_stars(mosaic, survey)
    return replace(survey, matches=Matches.of(star, np.arange(star.size)))


def names(survey):
    """The user's frame and row of each source."""
    seen = survey.detections
    listed = [(-1, row) for row in survey.reference.row]
    return [*zip(survey.options.index[seen.frame], seen.row, strict=True), *listed]


def named_stars(survey):
    name, matches = names(survey), survey.matches
    return {frozenset(name[s] for s in star) for star in partition(matches.star, matches.source)}


def assert_same_matches(part):
    remaining = {star & set(names(part)) for star in named_stars(whole())}
    assert named_stars(part) == {star for star in remaining if len(star) > 1}
    rows = list(zip(part.matches.star, part.matches.source, strict=True))
    assert rows == sorted(rows)
    assert set(part.matches.star) == set(range(part.matches.n_stars))


def some(rng, count, share):
    return rng.permutation(count)[: round(share * count)]


@given(rngs, shares, shares)
def test_with_frames(rng, frame_share, row_share):
    survey = whole()
    frames, keep = some(rng, 8, frame_share), rng.random(len(survey.detections)) < row_share

    part = survey.with_frames(frames, keep)

    kept = [name for name, is_kept in zip(names(survey), keep, strict=False) if is_kept]
    expected = [name for frame in frames for name in kept if name[0] == frame]
    assert names(part)[: len(part.detections)] == expected
    np.testing.assert_array_equal(part.frames.centre, survey.frames.centre[frames])
    assert partition(part.options.group) == partition(survey.options.group[frames])
    assert list(dict.fromkeys(part.options.group)) == list(range(len(set(part.options.group))))
    assert_same_matches(part)


@given(rngs, shares)
def test_with_detections(rng, share):
    rows = some(rng, len(whole().detections), share)
    part = whole().with_detections(rows)
    np.testing.assert_array_equal(part.detections.pixel, whole().detections.pixel[rows])
    assert_same_matches(part)


@given(rngs, shares)
def test_with_reference(rng, share):
    rows = some(rng, len(whole().reference), share)
    part = whole().with_reference(rows)
    np.testing.assert_array_equal(part.reference.vector, whole().reference.vector[rows])
    assert_same_matches(part)


def test_a_part_does_not_inherit_what_was_cached_for_the_whole():
    survey = whole()
    assert (survey.n_groups, survey.counts.size) == (2, 8)
    part = survey.with_frames(np.array([6, 5]))
    assert part.n_groups == 1
    assert part.counts.tolist() == [survey.counts[6], survey.counts[5]]
    assert part.first_detection.tolist() == [0, survey.counts[6]]


def test_group_maximum_passes_over_unknown_values():
    values = np.array([-3, np.nan, -1, -2, *[np.nan] * 4])
    np.testing.assert_array_equal(whole().group_maximum(values), [-1, np.nan])
