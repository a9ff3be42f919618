"""The engine's inputs, made from simulated mosaics."""

import numpy as np

from astro_ptgrefine.core.matches import Matches
from astro_ptgrefine.engine.mosaics import split
from astro_ptgrefine.engine.prepare import canonical
from astro_ptgrefine.engine.problem import Problem
from astro_ptgrefine.engine.state import initial_state
from astro_ptgrefine.inputs.frames import read_observations
from astro_ptgrefine.inputs.keywords import with_defaults
from astro_ptgrefine.inputs.reference import read_reference
from astro_ptgrefine.inputs.request import make_survey


def survey_of(mosaic, **options):
    """With the frames and rows in the mosaic's order. Options are those of ``refine_pointing``."""
    reference = None if mosaic.reference is None else read_reference(mosaic.reference)
    observations = read_observations(mosaic.catalogs, mosaic.wcs)
    return make_survey(with_defaults(options), observations, reference)


def problem_of(mosaic, **options):
    """As the pipeline hands it to the engine."""
    (survey,) = split(canonical(survey_of(mosaic, **options), None))
    return Problem(survey)


def true_stars(mosaic, survey):
    """(sources,): the simulated star that each is, or -1."""
    seen = survey.detections
    frames = survey.options.index[seen.frame]
    stars = [mosaic.star_ids[frame][row] for frame, row in zip(frames, seen.row, strict=True)]
    return np.append(stars, mosaic.reference_ids[survey.reference.row])


def truly_matched(mosaic, problem):
    """The first state, with the matches that the true identities give."""
    star = true_stars(mosaic, problem.survey)
    source = np.flatnonzero(star >= 0)
    return initial_state(problem).with_matches(problem, Matches.of(star[source], source))
