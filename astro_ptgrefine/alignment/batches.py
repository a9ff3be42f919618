"""A large survey is cut into batches of whole mosaics, each of which a worker can solve.

The cut depends on the survey alone, so the result does not depend on who does the work.
"""

import numpy as np
from scipy.spatial import KDTree

from ..core.arrays import Index
from ..core.overlaps import label_mosaics
from ..core.pairs import quick_tree
from ..core.segments import chunks, linked_sets, total
from .survey import Survey, reference_nearby

_BATCH_COST = 300_000  # detections
_FRAME_COST = 20


def split(survey: Survey) -> list[Survey]:
    tree: KDTree = quick_tree(survey.reference.vector)
    cost = survey.counts + _FRAME_COST
    is_whole = survey.matches is not None or survey.settings.distortion is not None
    if is_whole or cost.sum() < 1.5 * _BATCH_COST:
        return [reference_nearby(survey, tree)]
    mosaic = _mosaics(survey)
    batch = np.zeros(mosaic.max() + 1, np.intp)
    for number, part in enumerate(chunks(total(mosaic, cost), _BATCH_COST)):
        batch[part] = number
    if not batch.any():
        return [reference_nearby(survey, tree)]
    members = (np.flatnonzero(batch[mosaic] == number) for number in range(batch.max() + 1))
    return [reference_nearby(survey.subset(frames), tree) for frames in members]


def _mosaics(survey: Survey) -> Index:
    touching = label_mosaics(survey.frames, margin=survey.search_radius / 2)
    n = touching.max() + 1
    return linked_sets(touching, n + survey.options.unit, n + survey.n_units)[touching]
