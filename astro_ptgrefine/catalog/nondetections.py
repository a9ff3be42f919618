"""The two kinds of non-detection of Budavari & Lubow (2012, section 3.5)."""

import numpy as np
from astropy.table import QTable
from scipy.spatial import KDTree

from ..core.arrays import Index, Mask
from ..core.sphere import Array
from .bayes import is_among, layered
from .footprints import Footprints

NO_OBJECT = -1
_PAIRS_AT_ONCE = 500_000


def find_dropouts(frames: QTable, vectors: Array, object_id: Index, frame: Index) -> QTable:
    """The filters of a visit that cover an object and lack it, though another filter has it.

    ``object_id`` and ``frame`` are those of the detections. There is one row for each object,
    visit and filter, with the covering frame whose centre is nearest.
    """
    visit, band = (_codes(frames[name]) for name in ("visit", "filter"))
    known = (visit >= 0) & (band >= 0)
    found = [np.zeros((2, 0), np.intp)]
    if known.any():
        footprints = Footprints.from_table(frames)
        object_id, frame = object_id[known[frame]], frame[known[frame]]
        visits = visit.max() + 1
        sightings, sighting = np.unique(object_id * visits + visit[frame], return_inverse=True)
        for code in np.unique(band[known]):
            members = np.flatnonzero(known & (band == code) & np.isfinite(footprints.radius))
            lacking = np.isin(sightings % visits, visit[members])
            lacking[sighting[band[frame] == code]] = False
            if lacking.any():
                ids, layer = np.divmod(sightings[lacking], visits)
                cover = _nearest_cover(
                    footprints.take(members), visit[members], vectors[ids], layer
                )
                found.append(np.array([ids, members[cover]])[:, cover >= 0])
    object_id, frame = np.concatenate(found, axis=1)
    return _table(frames, object_id, frame, np.ones(frame.size, bool))


def _codes(labels: Array) -> Index:
    """A number for each distinct label, and -1 for none."""
    labels = np.asarray(labels)
    return np.where(labels == "", -1, np.unique(labels, return_inverse=True)[1])


def _nearest_cover(footprints: Footprints, visit: Index, points: Array, layer: Index) -> Index:
    """For each point a frame of its visit that covers it, or -1. Most need only one try."""
    tree, place = KDTree(layered(footprints.centre, visit)), layered(points, layer)
    cover, reach = np.full(len(points), -1), footprints.radius.max()
    waiting, tried = np.arange(len(points)), 0
    while waiting.size:
        count = max(min(2 * tried, _PAIRS_AT_ONCE // waiting.size), 1)
        ranks = range(tried + 1, tried + count + 1)
        distance, frame = tree.query(place[waiting], ranks, distance_upper_bound=reach)
        hit = np.isfinite(distance)
        hit[hit] = footprints.reach(frame[hit], points[waiting[np.nonzero(hit)[0]]])
        done = hit.any(axis=1)
        cover[waiting[done]] = frame[done, hit[done].argmax(axis=1)]
        waiting, tried = waiting[~done & np.isfinite(distance[:, -1])], tried + count
    return cover


def find_missing(
    frames: QTable,
    footprints: Footprints,
    centre: Array,
    radius: float,
    objects: tuple[Index, Array],
    seen: tuple[Index, Index],
    occupied: Index,
    dropouts: QTable,
) -> QTable:
    """Non-detections in a cone.

    ``objects`` are the ids and positions of the objects in it, ``seen`` the object and frame of
    their detections, and ``occupied`` the frames with a detection in it of any other object.
    """
    count, (ids, vectors) = len(frames), objects
    everywhere = np.broadcast_to(centre, (count, 3))
    touching = np.flatnonzero(footprints.reach(np.arange(count), everywhere, radius))
    tree, keys = KDTree(vectors), [np.zeros(0, np.intp)]
    seen_keys = np.sort(np.r_[seen[0] * count + seen[1], -1])
    for i in touching if ids.size else []:
        k = np.array(tree.query_ball_point(footprints.centre[i], footprints.radius[i]), np.intp)
        k = k[~is_among(ids[k] * count + i, seen_keys)]
        keys.append(ids[k[footprints.reach(np.full(k.size, i), vectors[k])]] * count + i)
    object_id, frame = np.divmod(np.concatenate(keys), count)

    band = np.unique([frames["visit"], frames["filter"]], axis=1, return_inverse=True)[1].ravel()
    dropped = np.asarray(dropouts["object_id"] * count + band[dropouts["frame"]])
    is_dropout = np.isin(object_id * count + band[frame], dropped)
    blank = np.setdiff1d(touching, np.concatenate([frame, seen[1], occupied]))
    return _table(
        frames,
        np.r_[object_id, np.full(blank.size, NO_OBJECT)],
        np.r_[frame, blank],
        np.r_[is_dropout, np.zeros(blank.size, bool)],
    )


def _table(frames: QTable, object_id: Index, frame: Index, is_dropout: Mask) -> QTable:
    order = np.lexsort((frame, object_id))
    columns = {
        "object_id": object_id[order],
        "kind": np.where(is_dropout[order], "filter", "frame"),
        "frame": frame[order],
        **{name: np.asarray(frames[name])[frame[order]] for name in ("visit", "filter", "mjd")},
    }
    return QTable(columns, copy=False)
