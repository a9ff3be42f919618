"""Without a reference, each set of frames is held to one of them."""

import numpy as np

from ..core.arrays import Index
from ..core.segments import total, where_highest
from ..solving.model import SCALE
from .aligner import Aligner


def choose_anchors(aligner: Aligner) -> Index:
    """For each unit, the anchor of its set: the user's choice, or else the best connected."""
    survey, matches, label = aligner.survey, aligner.matches, aligner.label
    partners = matches.size[matches.star] - 1.0
    links = total(aligner.solver.unit[matches.source], partners, survey.n_units)
    links[survey.options.unit[survey.options.is_anchor]] = np.inf
    return where_highest(label, links, label.max() + 1)[label]


def hold(aligner: Aligner, anchor: Index) -> Index | None:
    """Bring the anchors back to their input WCS.

    An anchor's own error is no smaller than that of the rest. So a rigid mosaic is solved freely
    and then turned as a whole, and the anchors are returned: errors are relative to them. Given
    priors are read as in Masci et al., as errors against an anchor that is exact.
    """
    solver, model = aligner.solver, aligner.solver.model
    if model.terms.shape[1] >= SCALE:
        back = model.rotation[anchor].transpose(0, 2, 1)
        model.set_rotation(back @ model.rotation)
        solver.replace_sources()
    if model.terms.shape[1] == SCALE and not model.distortion and not solver.priors.is_given.any():
        return anchor
    assert aligner.solution
    solver.priors.held[anchor] = True
    solver.priors.loosen(aligner.solution.active)
    aligner.settle()
    return None
