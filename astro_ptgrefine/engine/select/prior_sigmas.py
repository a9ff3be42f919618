"""The best prior sigmas for some terms, with all else held as it is.

Along the eigenvectors of a cavity, with information a and pull h, a prior of variance s adds

    gain = sum(h**2 s / (1 + a s) - ln(1 + a s)) / 2

to the evidence (Tipping & Faul 2003, Proc. AISTATS 9). A block is kept if that exceeds its cost.

`Coverage` sets that cost, from how well the stars cover each detector.
"""

import numpy as np

from ...core.arrays import Index
from ...core.segments import members, total
from ...core.sphere import Array, dot
from ...core.survey import BLOCK_ORDER, RADIAL, SCALE
from ..problem import Problem
from ..solve.distortion import BLOCK_OF_TERM, WIDEST_PRIOR, Distortion, frame_grid
from ..state import State
from .evidence import LEFT_OUT, Cavities, scaled_inverse

BLOCK_COST = 3.0  # prior odds of 1 to 20 on each block, which chance overcomes once in 500
# The reach of a polynomial is its rms over the detector, for an rms of 1 at the stars. An order
# costs more in proportion once its reach exceeds the first. A fitted distortion may not exceed the
# second, since it may be a local defect. A true cubic that is seen on half a detector reaches 12.
_USUAL_REACH, _FURTHEST_REACH = 2.0, 15.0
_GRID_POINTS = 12  # along each side of a detector
_N_LINEAR = 3  # monomials up to the first order
_LEAST_SIGMA = 0.004  # pixels at the edge: a smaller term is not worth changing a header for
_SPREAD_COST = 5.0  # more than a block costs, since it gives every group new terms
_GRID_STEP = 1.3  # between the sigmas that are tried
_MOST_MOVES, _WORTH_A_MOVE = 24, 0.2  # three for each block


class Coverage:
    """How well the stars cover each detector, which limits the polynomials that it may have.

    With ``L L.T`` the moments of the monomials at the stars, ``inv(L)`` makes them orthonormal.

    Attributes
    ----------
    cost : (detectors, blocks) ndarray
        The log of the prior odds against each block; infinite if it is barred.
    """

    def __init__(self, problem: Problem, state: State, lens: Distortion) -> None:
        survey, seen = problem.survey, problem.survey.detections
        source = np.flatnonzero(state.is_matched[: problem.n_detections])
        example = np.unique(lens.owner, return_index=True)[1]
        grid = frame_grid(survey.frames.take(example), _GRID_POINTS)
        at_stars = _moments(lens, seen.frame[source], seen.pixel[source])
        on_grid = _moments(lens, np.repeat(example, grid.shape[1]), grid.reshape(-1, 2))
        self.half_width, self._term_polynomials = lens.half_width, lens.term_polynomials
        self._root = np.linalg.cholesky(at_stars + 1e-12 * np.eye(at_stars.shape[1]))
        whiten = np.linalg.inv(self._root)
        self._on_grid = whiten @ on_grid @ whiten.transpose(0, 2, 1)

        order = np.repeat(np.arange(lens.degree + 1), np.arange(lens.degree + 1) + 1)
        mean_square = (
            total(order, np.einsum("dii->id", self._on_grid)) / np.bincount(order)[:, None]
        )
        reach = np.full((BLOCK_ORDER.max() + 1, len(lens.values)), np.inf)
        reach[: lens.degree + 1] = np.sqrt(mean_square)
        self.cost: Array = BLOCK_COST * np.maximum(reach[BLOCK_ORDER].T / _USUAL_REACH, 1)
        self.cost[:, RADIAL] = BLOCK_COST if lens.degree >= BLOCK_ORDER[RADIAL] else np.inf
        self.cost[survey.options.most_degree[example, None] < BLOCK_ORDER] = np.inf
        # Only stars that it shares with something else show where a chip lies.
        self.cost[_n_outside_stars(problem, state, lens.owner) == 0, 0] = np.inf
        if not state.is_tied:  # only the curve of the sky would then tell the scale of the whole
            self.cost[np.bincount(lens.owner).argmax(), BLOCK_OF_TERM[SCALE]] = np.inf

    def bar_wild(self, sigma: Array, coefficients: Array) -> bool:
        """Bar the highest order of each polynomial that reaches too far; return if any does.

        The reach is that of its curved part: what remains beside the affine map that fits best at
        the stars. ``sigma`` is (detectors, blocks), and ``coefficients`` is (detectors, k).
        """
        is_free_form = np.arange(BLOCK_ORDER.size) != RADIAL  # a radial term holds everywhere
        coefficients = coefficients * is_free_form[BLOCK_OF_TERM[: coefficients.shape[1]]]
        curved = np.tensordot(coefficients, self._term_polynomials[:, _N_LINEAR:], 1)
        white = self._root[:, _N_LINEAR:, _N_LINEAR:].transpose(0, 2, 1) @ curved
        on_grid = np.einsum(
            "dia,dij,dja->d", white, self._on_grid[:, _N_LINEAR:, _N_LINEAR:], white
        )
        highest = ((sigma > 0) * is_free_form * BLOCK_ORDER).max(axis=1)
        is_wild = (highest > 1) & (on_grid > _FURTHEST_REACH**2 * (white**2).sum(axis=(1, 2)))
        self.cost[is_wild[:, None] & (highest[:, None] <= BLOCK_ORDER) & is_free_form] = np.inf
        return bool(is_wild.any())


def better_block_sigmas(
    cavities: Cavities, sigma: Array, cover: Coverage, noise: float, *, anew: bool
) -> tuple[Array, Array]:
    """Return new (detectors, blocks) sigmas, and the (detectors,) evidence each gains alone.

    Some blocks only help together, as a cubic does with a scale. So with ``anew``, they are also
    sought by starting from all, and leaving out one after another.
    """
    grid = _grid(noise, WIDEST_PRIOR * cover.half_width.max())
    found = [sigma]
    for start in (sigma, np.full_like(sigma, grid[-1]))[: 1 + anew]:
        new = _ascended(cavities, start * np.isfinite(cover.cost), cover.cost, grid)
        while cover.bar_wild(new, _posterior(cavities, new)[1]):
            new = _ascended(cavities, new * np.isfinite(cover.cost), cover.cost, grid)
        found.append(new)
    options = np.array(found) * np.isfinite(cover.cost)
    gain = np.array([_worth(cavities, option, cover.cost) for option in options])
    gain = np.where(gain > gain[0] + _WORTH_A_MOVE, gain - gain[0], 0)
    return options[gain.argmax(axis=0), np.arange(len(sigma))], gain.max(axis=0)


def _n_outside_stars(problem: Problem, state: State, detector: Index) -> Array:
    """Return how many matches each detector has with the reference or with other detectors."""
    matches = state.matches
    label = np.append(detector, detector.max() + 1)[problem.source_frame[matches.source]]
    is_shared = total(matches.star, label != label[matches.first][matches.star]) > 0
    return total(label, is_shared[matches.star], detector.max() + 2)[:-1]


def _moments(lens: Distortion, frame: Index, pixel: Array) -> Array:
    """Return the (detectors, monomials, monomials) mean products of monomials at these pixels."""
    every = lens.powers(frame, pixel)
    powers = (every[rows] for rows in members(lens.owner[frame], len(lens.values)))
    return np.array([own.T @ own / max(len(own), 1) for own in powers])


def _posterior(cavities: Cavities, sigma: Array) -> tuple[Array, Array, Array]:
    """Return the (n, k) prior weights, and the (n, k) mean and (n, k, k) covariance under them."""
    weight = np.maximum(sigma[:, BLOCK_OF_TERM[: cavities.pull.shape[1]]], LEFT_OUT) ** -2.0
    covariance = scaled_inverse(cavities.information + weight[:, :, None] * np.eye(weight.shape[1]))
    return weight, np.einsum("dij,dj->di", covariance, cavities.pull), covariance


def _worth(cavities: Cavities, sigma: Array, cost: Array) -> Array:
    """Return the (detectors,) evidence, less the costs."""
    weight, mean, covariance = _posterior(cavities, sigma)
    narrowing = np.linalg.slogdet(covariance * weight[:, :, None])[1]
    evidence = (dot(cavities.pull, mean) + narrowing) / 2
    return evidence - np.where(sigma, cost, 0).sum(axis=1)


def _ascended(cavities: Cavities, sigma: Array, cost: Array, grid: Array) -> Array:
    """Return the sigmas after moves in which each detector changes the block that gains most."""
    block_of_term = BLOCK_OF_TERM[: cavities.pull.shape[1]]
    sigma, rows = sigma.copy(), np.arange(len(sigma))
    for _ in range(_MOST_MOVES):
        weight, mean, covariance = _posterior(cavities.take(rows), sigma[rows])
        best, gain = np.zeros((2, rows.size, block_of_term[-1] + 1))
        for k in range(block_of_term[-1] + 1):
            block = slice(*np.searchsorted(block_of_term, [k, k + 1]))
            now, price = sigma[rows, k], cost[rows, k]
            variance, axes = np.linalg.eigh(covariance[:, block, block])
            pull = np.einsum("dij,di->dj", axes, mean[:, block]) / variance
            information = 1 / variance - weight[:, block]
            best[:, k], worth = _best_of(grid, _gain(information, pull, grid[:, None]), price)
            gain[:, k] = worth - _gain(information, pull, now) + np.where(now, price, 0)
        k, moves = gain.argmax(axis=1), gain.max(axis=1) > _WORTH_A_MOVE
        sigma[rows[moves], k[moves]] = best[moves, k[moves]]
        if not (rows := rows[moves]).size:
            break
    return sigma


def better_term_sigmas(cavities: Cavities, pixel_turn: Array, noise: float) -> Array:
    """Return the (groups, 2) sigmas of scale and skew, shared by all groups but the outliers.

    ``pixel_turn`` is the (groups,) scale that moves a corner by a pixel.
    """
    information, pull = cavities.information.reshape(-1, 3), cavities.pull.reshape(-1, 3)
    n_groups, unit = len(pull), np.median(pixel_turn)
    grid, sigma = unit * _grid(noise, WIDEST_PRIOR / unit), np.zeros((n_groups, 2))
    for column, terms in enumerate((slice(0, 1), slice(1, 3))):
        gain = _gain(information[:, terms], pull[:, terms], grid[:, None])
        own, alone = _best_of(grid, gain, np.full(n_groups, _odd_one_cost(n_groups)))
        together = np.maximum(gain, np.where(own, alone, -np.inf)).sum(axis=1) - alone.sum()
        (shared,), _ = _best_of(grid, together[:, None], np.array([_SPREAD_COST]))
        stands_out = (own > 0) & (alone > _gain(information[:, terms], pull[:, terms], shared))
        sigma[:, column] = np.where(stands_out, own, shared)
    return sigma


def better_shared_sigmas(cavities: Cavities, pixel_turn: Array, noise: float) -> Array:
    """Return the (2,) prior sigmas of the scale and of the skews that all groups share."""
    unit = np.median(pixel_turn)
    grid = unit * _grid(noise, WIDEST_PRIOR / unit)
    each = _gain(cavities.information[:, 0], cavities.pull, grid[:, None])
    gain = np.column_stack([each[:, 0], each[:, 1:].sum(axis=1)])
    return _best_of(grid, gain, np.full(2, BLOCK_COST))[0]


def term_cost(sigma: Array) -> float:
    """Return the cost of the shared terms, the groups' commonest sigma, and each exception."""
    cost = BLOCK_COST * np.count_nonzero(sigma[-1])
    for column in sigma[:-1].T:
        values, count = np.unique(column, return_counts=True)
        cost += _SPREAD_COST * (values[count.argmax()] > 0)
        cost += _odd_one_cost(column.size) * (column.size - count.max())
    return cost


def _odd_one_cost(n_groups: int) -> float:
    return _SPREAD_COST + float(np.log(n_groups))


def _grid(noise: float, widest: float) -> Array:
    """Return the sigmas to try, converted from pixels to the unit of the errors' factor."""
    return np.exp(np.arange(np.log(_LEAST_SIGMA), np.log(widest), np.log(_GRID_STEP))) / noise


def _gain(information: Array, pull: Array, sigma: Array | float) -> Array:
    """Return the (..., n) gain of (..., n) sigmas, for (n, k) cavities along their eigenvectors."""
    variance = np.square(sigma)[..., None]
    narrowing = 1 + np.maximum(information, 0) * variance
    return (pull**2 * variance / narrowing - np.log(narrowing)).sum(axis=-1) / 2


def _best_of(grid: Array, gain: Array, cost: Array) -> tuple[Array, Array]:
    """Return the (n,) sigmas of greatest (grid, n) gain and their net gain; 0 if not positive."""
    best, worth = gain.argmax(axis=0), gain.max(axis=0) - cost
    is_kept = (worth > 0) & (best > 0)
    return grid[best] * is_kept, np.where(is_kept, worth, 0)
