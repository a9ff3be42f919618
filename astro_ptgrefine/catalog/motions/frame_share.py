"""What the errors of the frames add to the errors of the objects' parameters.

A frame's shift and twist move its detections, and so the parameters of their objects: by ``G x``,
for the errors ``x`` of all frames. The variance is the diagonal of ``G Cov(x) G.T``. The whole
covariance is needed, since frames that share stars err together, and a drift of them all in time
is an error in every proper motion.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from ...core.arrays import Frames, Index
from ...core.segments import chunks, renumbered
from ...core.sphere import Array, dot, east_north
from ...core.tracks import N_PARAMETERS
from ..objects import Members
from .astrometry import Astrometry

# From (n,) frames to the (3 n, 3 n) covariance of their east, north and twist; NaN if not known.
FrameCovariance = Callable[[Index], Array]

# These only bound the work. Objects are taken in patches of the sky, which are halved until they
# have this many frames or halving no longer sheds this share of them.
_FRAMES_AT_ONCE, _LEAST_SHED = 300, 0.1
_MOST_FRAMES = 1000  # in a deeper stack, each frame stands for those next to it in time
_NUMBERS_AT_ONCE = 10_000_000


def frames_share(
    fit: Astrometry, members: Members, frames: Frames, covariance_of: FrameCovariance
) -> Array:
    """(objects, 5): the variance, for the fit to these members."""
    variance = np.zeros((len(fit.vector), N_PARAMETERS))
    for rows in _patches(fit.vector, members, np.argsort(members.object_id, kind="stable")):
        used, column = np.unique(members.frame[rows], return_inverse=True)
        if (every := -(-used.size // _MOST_FRAMES)) > 1:
            by_date = np.argsort(frames.epoch[used], kind="stable")
            used, column = used[by_date[::every]], (np.argsort(by_date) // every)[column]
        covariance = np.nan_to_num(covariance_of(used))
        slopes = fit.influence[rows] @ _by_pointing(
            members.vector[rows], frames.centre[used[column]]
        )
        objects, size = np.unique(members.object_id[rows], return_counts=True)
        ends = np.append(0, np.cumsum(size))
        cost = np.full(objects.size, N_PARAMETERS * len(covariance))
        for part in chunks(cost, _NUMBERS_AT_ONCE):
            own, count = slice(ends[part.start], ends[part.stop]), part.stop - part.start
            blocks = slopes[own], column[own], ends[part.start : part.stop + 1] - own.start
            matrix = sparse.bsr_array(blocks, (N_PARAMETERS * count, len(covariance))).tocsr()
            summed = matrix.multiply(matrix @ covariance).sum(axis=1)
            variance[objects[part]] = np.maximum(summed, 0).reshape(count, N_PARAMETERS)
    return variance


def _by_pointing(vector: Array, centre: Array) -> Array:
    """(n, 2, 3): how points move east and north with the shifts and twist of their frames.

    A turn about an axis ``a`` moves a point by ``a . north`` to the east and ``-a . east`` to the
    north. The three axes are the frame's north, minus its east and minus its centre.
    """
    (east, north), (own_east, own_north) = east_north(vector), east_north(centre)
    axes = np.stack([own_north, -own_east, -centre], axis=1)
    return np.stack([dot(axes, north[:, None]), -dot(axes, east[:, None])], axis=1)


def _patches(vector: Array, members: Members, rows: Index) -> Iterator[Index]:
    """These rows of ``members``, in their order, in parts that keep each object whole."""

    def n_frames(part: Index) -> int:
        return int(renumbered(members.frame[part]).max()) + 1 if part.size else 0

    if (count := n_frames(rows)) > _FRAMES_AT_ONCE:
        place = vector[members.object_id[rows]]
        along = place[:, np.ptp(place, axis=0).argmax()]
        halves = rows[along < np.median(along)], rows[along >= np.median(along)]
        if max(map(n_frames, halves)) < (1 - _LEAST_SHED) * count:
            for half in halves:
                yield from _patches(vector, members, half)
            return
    if rows.size:
        yield rows
