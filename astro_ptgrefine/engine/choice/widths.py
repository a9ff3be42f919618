"""The best widths for the priors of some terms, with all else held as it is.

Along the eigenvectors of a cavity, with information a and pull h, a prior of variance s adds

    gain = sum(h**2 s / (1 + a s) - ln(1 + a s)) / 2

to the evidence (Tipping & Faul 2003, Proc. AISTATS 9). A part is kept if that exceeds its cost.
"""

import numpy as np

from ...core.sphere import Array, dot
from ..solve.distortion import PART_OF_TERM, WIDEST_PRIOR
from .coverage import PART_COST, Coverage
from .evidence import LEFT_OUT, Cavities, scaled_inverse

_LEAST_WIDTH = 0.004  # pixels at the edge: a smaller term is not worth changing a header for
_SPREAD_COST = 5.0  # more than a part costs, since it gives every group new terms
_GRID_STEP = 1.3  # between the widths that are tried
_MOST_MOVES, _WORTH_A_MOVE = 24, 0.2  # three for each part


def better_part_widths(
    cavities: Cavities, width: Array, cover: Coverage, noise: float, *, anew: bool
) -> tuple[Array, Array]:
    """New (detectors, parts) widths, and the (detectors,) evidence that each would gain alone.

    Some parts only help together, as a cubic does with a scale. So with ``anew``, they are also
    sought by starting from all, and leaving out one after another.
    """
    grid = _grid(noise, WIDEST_PRIOR * cover.half_width.max())
    found = [width]
    for start in (width, np.full_like(width, grid[-1]))[: 1 + anew]:
        new = _ascended(cavities, start * np.isfinite(cover.cost), cover.cost, grid)
        while cover.bar_wild(new, _posterior(cavities, new)[1]):
            new = _ascended(cavities, new * np.isfinite(cover.cost), cover.cost, grid)
        found.append(new)
    options = np.array(found) * np.isfinite(cover.cost)
    gain = np.array([_worth(cavities, option, cover.cost) for option in options])
    gain = np.where(gain > gain[0] + _WORTH_A_MOVE, gain - gain[0], 0)
    return options[gain.argmax(axis=0), np.arange(len(width))], gain.max(axis=0)


def _posterior(cavities: Cavities, width: Array) -> tuple[Array, Array, Array]:
    """The (n, k) prior weights, and the (n, k) mean and (n, k, k) covariance under them."""
    weight = np.maximum(width[:, PART_OF_TERM[: cavities.pull.shape[1]]], LEFT_OUT) ** -2.0
    covariance = scaled_inverse(cavities.information + weight[:, :, None] * np.eye(weight.shape[1]))
    return weight, np.einsum("dij,dj->di", covariance, cavities.pull), covariance


def _worth(cavities: Cavities, width: Array, cost: Array) -> Array:
    """(detectors,): the evidence, less the costs."""
    weight, mean, covariance = _posterior(cavities, width)
    narrowing = np.linalg.slogdet(covariance * weight[:, :, None])[1]
    evidence = (dot(cavities.pull, mean) + narrowing) / 2
    return evidence - np.where(width, cost, 0).sum(axis=1)


def _ascended(cavities: Cavities, width: Array, cost: Array, grid: Array) -> Array:
    """At each move, every detector changes the width of the one part that gains it most."""
    part, width, rows = PART_OF_TERM[: cavities.pull.shape[1]], width.copy(), np.arange(len(width))
    for _ in range(_MOST_MOVES):
        weight, mean, covariance = _posterior(cavities.take(rows), width[rows])
        best, gain = np.zeros((2, rows.size, part[-1] + 1))
        for k in range(part[-1] + 1):
            block, now, price = (
                slice(*np.searchsorted(part, [k, k + 1])),
                width[rows, k],
                cost[rows, k],
            )
            variance, axes = np.linalg.eigh(covariance[:, block, block])
            pull = np.einsum("dij,di->dj", axes, mean[:, block]) / variance
            information = 1 / variance - weight[:, block]
            best[:, k], worth = _best_of(grid, _gain(information, pull, grid[:, None]), price)
            gain[:, k] = worth - _gain(information, pull, now) + np.where(now, price, 0)
        k, moves = gain.argmax(axis=1), gain.max(axis=1) > _WORTH_A_MOVE
        width[rows[moves], k[moves]] = best[moves, k[moves]]
        if not (rows := rows[moves]).size:
            break
    return width


def better_term_widths(cavities: Cavities, pixel_turn: Array, noise: float) -> Array:
    """(groups, 2): one width for all scales and one for all skews, but for groups that stand out.

    ``pixel_turn`` is the (groups,) scale that moves a corner by a pixel.
    """
    information, pull = cavities.information.reshape(-1, 3), cavities.pull.reshape(-1, 3)
    n_groups, unit = len(pull), np.median(pixel_turn)
    grid, width = unit * _grid(noise, WIDEST_PRIOR / unit), np.zeros((n_groups, 2))
    for column, terms in enumerate((slice(0, 1), slice(1, 3))):
        gain = _gain(information[:, terms], pull[:, terms], grid[:, None])
        own, alone = _best_of(grid, gain, np.full(n_groups, _odd_one_cost(n_groups)))
        together = np.maximum(gain, np.where(own, alone, -np.inf)).sum(axis=1) - alone.sum()
        (shared,), _ = _best_of(grid, together[:, None], np.array([_SPREAD_COST]))
        stands_out = (own > 0) & (alone > _gain(information[:, terms], pull[:, terms], shared))
        width[:, column] = np.where(stands_out, own, shared)
    return width


def better_shared_widths(cavities: Cavities, pixel_turn: Array, noise: float) -> Array:
    """(2,): those of the scale and of the skews that all groups share."""
    unit = np.median(pixel_turn)
    grid = unit * _grid(noise, WIDEST_PRIOR / unit)
    each = _gain(cavities.information[:, 0], cavities.pull, grid[:, None])
    gain = np.column_stack([each[:, 0], each[:, 1:].sum(axis=1)])
    return _best_of(grid, gain, np.full(2, PART_COST))[0]


def term_cost(width: Array) -> float:
    """Of a form's: the shared ones, the commonest of the groups', and every exception to that."""
    cost = PART_COST * np.count_nonzero(width[-1])
    for column in width[:-1].T:
        values, count = np.unique(column, return_counts=True)
        cost += _SPREAD_COST * (values[count.argmax()] > 0)
        cost += _odd_one_cost(column.size) * (column.size - count.max())
    return cost


def _odd_one_cost(n_groups: int) -> float:
    return _SPREAD_COST + float(np.log(n_groups))


def _grid(noise: float, widest: float) -> Array:
    """The widths to try, from pixels into the unit of the errors' factor."""
    return np.exp(np.arange(np.log(_LEAST_WIDTH), np.log(widest), np.log(_GRID_STEP))) / noise


def _gain(information: Array, pull: Array, width: Array | float) -> Array:
    """(..., n), for (n, k) cavities along their eigenvectors, and widths of shape (..., n)."""
    variance = np.square(width)[..., None]
    narrowing = 1 + np.maximum(information, 0) * variance
    return (pull**2 * variance / narrowing - np.log(narrowing)).sum(axis=-1) / 2


def _best_of(grid: Array, gain: Array, cost: Array) -> tuple[Array, Array]:
    """The (n,) widths of greatest (grid, n) gain, and their worth; zero if that is not positive."""
    best, worth = gain.argmax(axis=0), gain.max(axis=0) - cost
    is_kept = (worth > 0) & (best > 0)
    return grid[best] * is_kept, np.where(is_kept, worth, 0)
