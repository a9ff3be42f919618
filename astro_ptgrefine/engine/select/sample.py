"""Choosing the model of a very large mosaic on a part of it.

A choice takes some dozens of solutions of the fullest model, and a few thousand exposures show
what a camera does as well as all of them. Millions of stars would also show patterns of under a
thousandth of a pixel, which are only the bias of their noise.
"""

import numpy as np

from ...core.arrays import Index
from ...core.segments import place_in_run
from ...core.sphere import dot
from ...core.survey import TERMS, Survey
from .spec import ModelSpec

SAMPLE_GROUPS = 2000  # on which a choice takes a few tens of seconds
_USUAL_SHARE = 0.95  # of a detector's frames: among thousands, a few always stand out


def is_too_large(survey: Survey) -> bool:
    """Return whether a sample would save much."""
    return survey.n_groups > 2 * SAMPLE_GROUPS


def sample_frames(survey: Survey) -> Index:
    """Return the frames of whole groups: for each detector, those nearest to one of its frames."""
    detector = ModelSpec.first(survey).detector
    group, centre = survey.options.group, survey.frames.centre
    count = np.bincount(detector)
    middle = np.argsort(detector, kind="stable")[np.cumsum(count) - (count + 1) // 2]
    order = np.lexsort((-dot(centre, centre[middle[detector]]), detector))
    # The detectors take turns to name the group of their nearest frame, then of their next.
    in_turn = group[order[np.argsort(place_in_run(detector[order]), kind="stable")]]
    first_turn = np.sort(np.unique(in_turn, return_index=True)[1])
    return np.flatnonzero(np.isin(group, in_turn[first_turn[:SAMPLE_GROUPS]]))


def extended(survey: Survey, frames: Index, chosen: Survey) -> ModelSpec | None:
    """Return the model for all of ``survey``, from ``frames`` solved as ``chosen``; None if rigid.

    A detector gets a polynomial only if nearly all of its frames there share one. Nothing tells
    which of several the other frames would take.
    """
    first, n_terms = ModelSpec.first(survey), chosen.settings.n_terms
    term_sigma, sigma = first.term_sigma.copy(), first.block_sigma.copy()
    term_sigma[-1] = n_terms >= TERMS["similarity"], n_terms >= TERMS["affine"]
    if chosen.has_chosen_polynomial:
        given, label = first.detector[frames], chosen.options.detector
        is_usual = np.bincount(label)[label] > _USUAL_SHARE * np.bincount(given)[given]
        sigma[given[is_usual]] = chosen.options.block_sigma[is_usual]
    spec = ModelSpec(first.detector, sigma, term_sigma)
    return None if spec.is_like(first) else spec
