"""How well the stars cover each detector, which limits the polynomials that it may have."""

import numpy as np

from ...core.arrays import Index
from ...core.segments import members, total
from ...core.sphere import Array
from ...core.survey import PART_ORDER, SCALE
from ..problem import Problem
from ..solve.distortion import PART_OF_TERM, Distortion, frame_grid
from ..state import State

PART_COST = 3.0  # prior odds of 1 to 20 on each part, which chance overcomes once in 500
# The reach of a polynomial is its rms over the detector, for an rms of 1 at the stars. An order
# costs more in proportion once its reach exceeds the first. A fitted distortion may not exceed the
# second, since it may be a local blemish. A true cubic that is seen on half a detector reaches 12.
_USUAL_REACH, _FURTHEST_REACH = 2.0, 15.0
_GRID_POINTS = 12  # along each side of a detector
_N_LINEAR = 3  # monomials up to the first order


class Coverage:
    """With ``L L.T`` the moments of the monomials at the stars, ``inv(L)`` makes them orthonormal.

    Attributes
    ----------
    cost : (detectors, parts) ndarray
        The log of the prior odds against each part; infinite if it is barred.
    """

    def __init__(self, problem: Problem, state: State, lens: Distortion) -> None:
        survey, seen = problem.survey, problem.survey.detections
        source = np.flatnonzero(state.is_matched[: problem.n_detections])
        example = np.unique(lens.detector, return_index=True)[1]
        grid = frame_grid(survey.frames.take(example), _GRID_POINTS)
        at_stars = _moments(lens, seen.frame[source], seen.pixel[source])
        on_grid = _moments(lens, np.repeat(example, grid.shape[1]), grid.reshape(-1, 2))
        self.half_width = lens.half_width
        self._root = np.linalg.cholesky(at_stars + 1e-12 * np.eye(at_stars.shape[1]))
        whiten = np.linalg.inv(self._root)
        self._on_grid = whiten @ on_grid @ whiten.transpose(0, 2, 1)

        order = np.repeat(np.arange(lens.degree + 1), np.arange(lens.degree + 1) + 1)
        mean_square = (
            total(order, np.einsum("dii->id", self._on_grid)) / np.bincount(order)[:, None]
        )
        reach = np.full((PART_ORDER.max() + 1, lens.n_detectors), np.inf)
        reach[: lens.degree + 1] = np.sqrt(mean_square)
        self.cost: Array = PART_COST * np.maximum(reach[PART_ORDER].T / _USUAL_REACH, 1)
        self.cost[survey.options.most_degree[example, None] < PART_ORDER] = np.inf
        if not state.is_tied:  # only the curve of the sky would then tell the scale of the whole
            self.cost[np.bincount(lens.detector).argmax(), PART_OF_TERM[SCALE]] = np.inf

    def bar_wild(self, width: Array, coefficients: Array) -> bool:
        """Bar the highest order of each polynomial that reaches too far; say if any does.

        The reach is that of its curved part: what remains beside the affine map that fits best at
        the stars. ``width`` is (detectors, parts), and ``coefficients`` is (detectors, k).
        """
        curved = coefficients[:, 2 * _N_LINEAR :].reshape(len(coefficients), -1, 2)
        white = self._root[:, _N_LINEAR:, _N_LINEAR:].transpose(0, 2, 1) @ curved
        on_grid = np.einsum(
            "dia,dij,dja->d", white, self._on_grid[:, _N_LINEAR:, _N_LINEAR:], white
        )
        highest = ((width > 0) * PART_ORDER).max(axis=1)
        is_wild = (highest > 1) & (on_grid > _FURTHEST_REACH**2 * (white**2).sum(axis=(1, 2)))
        self.cost[is_wild[:, None] & (highest[:, None] <= PART_ORDER)] = np.inf
        return bool(is_wild.any())


def _moments(lens: Distortion, frame: Index, pixel: Array) -> Array:
    """(detectors, monomials, monomials): the means of their products at these pixels."""
    every = lens.powers(frame, pixel)
    powers = (every[rows] for rows in members(lens.detector[frame], lens.n_detectors))
    return np.array([own.T @ own / max(len(own), 1) for own in powers])
