"""Which frames share a distortion: those of one detector, unless their own stars say otherwise.

Each frame's stars give a likelihood ``exp(h.c - c.A.c / 2)`` for the coefficients c of second and
third order. Frames that share c add their A and h, and then explain a chi-square of ``h.inv(A).h``.
A detector is cut in two, again and again, for as long as that explains significantly more.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, entr

from ...core.arrays import Index, Mask
from ...core.segments import by_appearance, members, total
from ...core.sphere import Array
from ...core.survey import BLOCK_ORDER
from ..problem import Problem
from ..solve.blocks import Points
from ..solve.distortion import detector_shapes, monomials
from ..solve.steps import residuals_of
from ..state import State

_DEGREE, _N_LINEAR, _N_CURVED = 3, 3, 7  # and its monomials up to the first order, and after it
_CHANCE = 1e-3  # that frames with one distortion are cut apart
_STEPS = 5  # of moving each frame to the side that suits it
_VAGUE = 1e-4  # per square pixel: keeps the matrices of frames with few stars invertible
_PRIOR_DOF = 10  # the weight of the errors in use, against the frames' own scatter


class _Likelihoods(NamedTuple):
    information: Array  # A: (frames, 7, 7)
    pull: Array  # h: (frames, 7, 2), for x and y


def shared_distortions(problem: Problem, state: State, given: Index) -> Index:
    """Return new (frames,) detector labels, which never join two of the ``given`` detectors."""
    found, label = _likelihoods(problem, state, given), np.empty_like(given)
    waiting = members(given)
    while waiting:
        frames = waiting.pop()
        if (side := _cut(found.information[frames], found.pull[frames])) is None:
            label[frames] = frames[0]
        else:
            waiting += [frames[side], frames[~side]]
    return by_appearance(label)


def label_cost(label: Index, given: Index) -> float:
    """Return the log of the number of ways to deal each given detector's frames to such labels."""
    return float(np.log(np.bincount(given)[given] / np.bincount(label)[label]).sum())


def _likelihoods(problem: Problem, state: State, given: Index) -> _Likelihoods:
    """Return each frame's likelihood, from where the other sources of each star put that star.

    Each frame keeps an affine map of its own.
    """
    survey, model = problem.survey, state.model
    residuals = residuals_of(problem, state, state.matches)
    rows, n = np.flatnonzero(residuals.matches.source < problem.n_detections), len(survey.frames)
    star, source = residuals.matches.star[rows], residuals.matches.source[rows]
    frame, pixel = survey.detections.frame[source], survey.detections.pixel[source]
    misfit = (residuals.offset / residuals.freedom)[:, rows]
    step = -model.in_pixels(frame, residuals.east[star], residuals.north[star], misfit)
    if lens := model.distortion:
        up_to_cubic = lens.with_values(lens.values * (BLOCK_ORDER[lens.block_of_term] <= _DEGREE))
        step += up_to_cubic.displacement(Points(frame, pixel, residuals.position[star]))
    root = np.sqrt(residuals.freedom / residuals.variance)[rows] * survey.frames.pixel_scale[frame]
    middle, half_width = (array[given[frame]] for array in detector_shapes(survey.frames, given))
    u, v = (pixel - middle).T / half_width
    columns = np.hstack([monomials(u, v, _DEGREE), step]).T * root

    # The Cholesky factor of the products of all columns holds each marginal that is wanted.
    products = np.zeros((n, len(columns), len(columns)))
    for i, j in zip(*np.tril_indices(len(columns)), strict=True):
        products[:, i, j] = total(frame, columns[i] * columns[j], n)
    least = _VAGUE + 1e-12 * np.einsum("fii->fi", products)
    factor = np.linalg.cholesky(products + least[:, :, None] * np.eye(len(columns)))
    curved, of_step = factor[:, _N_LINEAR:-2, _N_LINEAR:-2], factor[:, -2:, _N_LINEAR:-2]
    dof = 2 * np.maximum(np.bincount(frame, minlength=n) - _N_LINEAR - _N_CURVED, 0).sum()
    scatter = ((factor[:, -2:, -2:] ** 2).sum() + _PRIOR_DOF) / (dof + _PRIOR_DOF)
    return _Likelihoods(
        curved @ curved.transpose(0, 2, 1) / scatter, curved @ of_step.transpose(0, 2, 1) / scatter
    )


def _cut(information: Array, pull: Array) -> Mask | None:
    """Return the frames on one side of the best cut, if that is significant."""
    n = len(pull)
    if n < 2:
        return None
    # About the shared solution, so that large distortions do not cost digits.
    pull = pull - information @ np.linalg.solve(information.sum(axis=0), pull.sum(axis=0))
    # The tries start across the direction in which the frames pull apart most, and from the one
    # frame that fits worst.
    white = np.linalg.solve(np.linalg.cholesky(information.mean(axis=0)), pull).reshape(n, -1)
    along = white @ np.linalg.eigh(white.T @ white)[1][:, -1]
    order, count = np.argsort(along), np.arange(1, n)
    size = (np.cumsum(along[order])[:-1] ** 2 / (count * (n - count))).argmax() + 1
    worst = np.einsum("fia,fia->f", pull, np.linalg.solve(information, pull)).argmax()
    starts = np.argsort(order) < size, np.arange(n) == worst
    gain, side = max((_improved(information, pull, s) for s in starts), key=lambda cut: cut[0])
    return side if chdtrc(2 * _N_CURVED, max(gain, 0)) < _CHANCE else None


def _improved(information: Array, pull: Array, side: Mask) -> tuple[float, Mask]:
    """Move frames to the side of a cut that suits them, and return the gain and the new cut.

    The gain is the chi-square that the cut explains beyond what a choice of sides would by chance.
    """

    def explained(these: Mask) -> Array:
        """Return the (frames,) chi-square that the solution of these frames takes from each."""
        own = np.linalg.solve(information[these].sum(axis=0), pull[these].sum(axis=0))
        return np.einsum("fia,ia->f", 2 * pull - information @ own, own)

    for _ in range(_STEPS):
        odds = np.log(side.sum() / (~side).sum()) + (explained(side) - explained(~side)) / 2
        if (odds > 0).all() or (odds <= 0).all():
            break
        side = odds > 0
    gain = explained(side)[side].sum() + explained(~side)[~side].sum()
    for_sides = 2 * side.size * (entr(side.mean()) + entr(1 - side.mean()))
    return float(gain - for_sides), side
