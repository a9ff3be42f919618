"""The error over the whole of each frame: how large it gets, and where it is small."""

from itertools import combinations, product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..core.arrays import Index, Mask
from ..core.sphere import Array
from .candidate import Candidate
from .select.unsettled import unsettled_terms
from .solve.allowance import Allowance
from .solve.distortion import frame_grid
from .solve.uncertainty import variance_on_frames
from .state import State
from .verify.census import CELLS

# A place is poor if its error is over these pixels, and this many times that of the best place.
# The errors of a frame with stars all over it vary by less than that factor.
_POOR_PIXELS, _POOR_FACTOR = 0.5, 3.0


def worst_errors(
    best: Candidate, state: State, anchor: Index | None, allowance: Allowance, moves: Mask
) -> tuple[Array, Array]:
    """Return each frame's largest variance, and the pixels that are good if not all of them are.

    Parameters
    ----------
    state, anchor, allowance
        As for `frame_covariance`.
    moves : (frames,) ndarray
        The frames to which the solution gives errors, unlike an anchor.

    Returns
    -------
    max_variance : (frames,) ndarray
        Over both axes.
    good_part : (frames, 2, 2) ndarray
        The lowest and highest (x, y) of the largest good rectangle. NaN if all is good.
    """
    problem, hypothesis = best.problem, best.hypothesis
    frames, is_unmatched = problem.survey.frames, best.census.is_unmatched
    unsettled = unsettled_terms(hypothesis.survey, problem, state, hypothesis.spec)

    def variance_on_grid(side: int) -> Array:
        """Return the (frames, side, side) variances, by y and x."""
        rows = []
        for pixel in np.split(frame_grid(frames, side), side, axis=1):
            of_solution = variance_on_frames(state, anchor, allowance, pixel)
            rows.append(of_solution + (unsettled.variance(pixel) if unsettled else 0))
        return np.stack(rows, axis=1) * moves[:, None, None]

    # An error that is linear in the place is largest at a corner, so most mosaics need no map.
    is_linear = not (state.model.corrections or unsettled)
    variance = variance_on_grid(2 if is_linear else CELLS + 1)
    least_poor, is_poor = (_POOR_PIXELS * frames.pixel_scale) ** 2, is_unmatched
    if (variance.max(axis=(1, 2)) > least_poor).any():
        variance = variance_on_grid(CELLS + 1) if is_linear else variance
        least_poor = np.maximum(least_poor, _POOR_FACTOR**2 * variance.min(axis=(1, 2)))
        of_cell = sliding_window_view(variance, (2, 2), axis=(1, 2)).max(axis=(3, 4))
        is_poor = is_poor | (of_cell > least_poor[:, None, None])

    # Where stars fail to match, the error may be anything. It is taken as the distance between
    # sources, beyond which a counterpart could not be told from a neighbour.
    unknown = is_unmatched.any(axis=(1, 2)) / problem.detection_density
    # A chip that matches nowhere was not found within the whole range of the search.
    is_lost = np.bincount(problem.source_frame[state.matches.source], minlength=len(frames) + 1) < 2
    unknown = np.where((unknown > 0) & is_lost[:-1], problem.survey.search_radius**2, unknown)
    max_variance = np.maximum(variance.max(axis=(1, 2)), unknown)
    good_part = np.full((len(frames), 2, 2), np.nan)
    for frame in np.flatnonzero(is_poor.any(axis=(1, 2))):
        place = _largest_rectangle(~is_poor[frame]) / CELLS
        good_part[frame] = frames.bounds[frame, 0] + place * frames.size[frame]
    return max_variance, good_part


def _largest_rectangle(is_good: Mask) -> Array:
    """Return the (2, 2) lowest and highest (x, y) of the largest rectangle of good cells.

    The cells are given by y and x. With no good cell, the rectangle is empty.
    """
    spans = list(combinations(range(len(is_good) + 1), 2))
    area, x, y = max(
        ((x[1] - x[0]) * (y[1] - y[0]) * is_good[slice(*y), slice(*x)].all(), x, y)
        for x, y in product(spans, spans)
    )
    return np.column_stack([x, y]) * float(area > 0)
