"""Which frames were taken with one detector, where the user does not say."""

import numpy as np
from scipy.spatial import KDTree

from ..core.arrays import Frames, Index
from ..core.segments import linked_sets, place_in_run
from ..core.sphere import dot
from ..core.survey import group_centres

_SAME_PLACE = 0.15  # of a chip's side, within its camera
_SAME_SCALE = 0.05  # the difference of log pixel scales


def _seats(frames: Frames, group: Index) -> Index:
    """Each chip's place in its camera: by where it lies if that tells, or else by its order."""
    order = np.argsort(group, kind="stable")
    by_order = place_in_run(group[order])[np.argsort(order)]
    away = frames.centre - group_centres(frames, group)[group]
    place = (
        dot(frames.jacobian, away[:, None]) / dot(frames.jacobian, frames.jacobian) / frames.size
    )
    if not np.isfinite(place).all():
        return by_order
    spots, spot = np.unique(np.round(place, 1) + 0, axis=0, return_inverse=True)
    near = KDTree(spots).query_pairs(_SAME_PLACE, output_type="ndarray")
    by_place = linked_sets(near[:, 0], near[:, 1], len(spots))[spot]
    tells = (
        by_place.max() == by_order.max()
        and len(set(zip(group, by_place, strict=True))) == group.size
    )
    return by_place if tells else by_order


def guess_detectors(frames: Frames, group: Index) -> Index:
    """Chips with the same place in their groups are one detector, unless sizes or scales differ."""
    seat = _seats(frames, group)
    scale = np.nan_to_num(np.log(frames.pixel_scale))
    ordered = np.sort(scale)
    camera = np.searchsorted(ordered[1:][np.diff(ordered) > _SAME_SCALE], scale, "right")
    # Bounds that only span the sources differ from frame to frame.
    size = np.where(frames.size % 1 == 0, frames.size, 0)
    return np.unique(np.column_stack([seat, camera, size]), axis=0, return_inverse=True)[1]
