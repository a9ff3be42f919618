"""The state is explicit: no step changes what it is given, or remembers an earlier call."""

from dataclasses import fields, is_dataclass, replace
from enum import Enum
from functools import cache, cached_property

import astropy.units as u
import numpy as np
import pytest
from astropy.time import Time
from scipy.spatial import KDTree

from astro_ptgrefine.engine import candidate
from astro_ptgrefine.engine.conclusion import conclude
from astro_ptgrefine.engine.hypothesis import Hypothesis
from astro_ptgrefine.engine.outcome import is_refined
from astro_ptgrefine.engine.state import initial_state
from astro_ptgrefine.engine.verify.rejections import without_rejected
from astro_ptgrefine.engine.verify.status_codes import diagnose, status_codes
from astro_ptgrefine.simulate import simulate_mosaic
from tests.end_to_end.scenes import (
    nudged,
    stack,
    with_comet,
    with_frames,
    with_rows,
    with_tables,
    with_things,
)
from tests.engine.problems import problem_of


def frozen(value):
    """A copy of all that a value holds, as plain data. Its arrays are left read-only.

    Cached properties are worked out first, so that they are covered too.
    """
    if isinstance(value, np.ndarray):
        value.flags.writeable = False
        return value.dtype.str, value.shape, value.tobytes()
    if isinstance(value, KDTree):
        return value.data.tobytes()
    if isinstance(value, dict):
        return {key: frozen(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [frozen(item) for item in value]
    if isinstance(value, Enum) or not hasattr(value, "__dict__"):
        return repr(value)
    names = [field.name for field in fields(value)] if is_dataclass(value) else list(vars(value))
    names += [name for name, v in vars(type(value)).items() if isinstance(v, cached_property)]
    return {name: frozen(getattr(value, name)) for name in names}


def with_a_lost_frame():
    mosaic = simulate_mosaic(3, 2)
    mosaic = with_frames(mosaic, "wcs", {4: nudged(mosaic.wcs[4], twist=30)})
    return problem_of(with_tables(mosaic, lambda table: table["x", "y", "flux"]))


def with_hot_pixels():
    mosaic, hot = stack(4, 0, references=0), np.random.default_rng(0).uniform(0, 255, (2, 15))
    mosaic = with_tables(mosaic, lambda table: with_rows(table, *hot, 1e4))
    return problem_of(mosaic, fit="similarity", pointing_sigma=1 * u.arcsec)


def with_a_competitor():
    rng, mosaic = np.random.default_rng(0), stack(3, 0, dither=4, references=0)
    stars = rng.uniform(30, 225, (2, 8))
    mosaic = with_things(with_tables(mosaic, lambda table: table[:0]), lambda i: stars, rng)
    return problem_of(with_comet(mosaic, 8, rng, (9, -5)))


def with_chips_and_distortion():
    mosaic = simulate_mosaic(2, 1, chips=2, distortion=0.5, distortion_degree=2)
    return problem_of(mosaic, groups=mosaic.groups, distortion=2)


def with_motions():
    mosaic = simulate_mosaic(2, 2)
    reference = mosaic.reference.copy()
    motion = np.random.default_rng(0).normal(0, 5, (2, len(reference))) * u.mas / u.yr
    reference["pmra"], reference["pmdec"], reference["ref_epoch"] = *motion, 2016.0
    wcs = [w.deepcopy() for w in mosaic.wcs]
    for year, one in enumerate(wcs, 2015):
        one.wcs.mjdobs = Time(year, format="jyear").mjd
    problem = problem_of(replace(mosaic, reference=reference, wcs=wcs), reference_only=True)
    assert problem.motions.is_known.all()
    assert problem.motions.years.any()
    return problem


SCENES = [
    with_a_lost_frame,
    with_hot_pixels,
    with_a_competitor,
    with_chips_and_distortion,
    with_motions,
]


@cache
def calls(scene):
    """Each step of a round and of the checks, with its arguments in this scene."""
    problem = scene()
    start, hypothesis = initial_state(problem), Hypothesis.first(problem.survey)
    excluded = hypothesis.exclusions.detections
    pairs = candidate.find_pairs(problem, start, excluded)
    paired = candidate.add_pairs(problem, start, pairs)
    matched, _ = candidate.rematch(problem, paired)
    best = candidate.match_and_solve(hypothesis)
    final, found = best.state, best.verification
    status_code = status_codes(problem, final, hypothesis.exclusions)
    assert is_refined(status_code).any()
    assert bool(found.rejections) == (scene is with_a_competitor)
    diagnoses = diagnose(problem, final, hypothesis.exclusions, status_code)
    assert bool(diagnoses) == (scene is with_a_lost_frame)
    return {
        candidate.confirm_hot_pixels: (problem, paired),
        candidate.find_pairs: (problem, final, excluded),
        candidate.add_pairs: (problem, start, pairs),
        candidate.rematch: (problem, paired),
        candidate.solve: (problem, matched),
        candidate.verify: (problem, final),
        candidate.frame_scores: (problem, final),
        candidate.match_and_solve: (hypothesis,),
        without_rejected: (problem, final, found, hypothesis),
        status_codes: (problem, final, hypothesis.exclusions),
        diagnose: (problem, final, hypothesis.exclusions, status_code),
        conclude: (best, problem.survey.options.group),
    }


@pytest.mark.parametrize("step", range(12))
@pytest.mark.parametrize("scene", SCENES)
def test_a_step_changes_nothing_and_gives_the_same_twice(scene, step):
    function, arguments = list(calls(scene).items())[step]
    before = frozen(arguments)

    first = frozen(function(*arguments))
    second = frozen(function(*arguments))

    assert frozen(arguments) == before, function.__name__
    assert second == first, function.__name__
