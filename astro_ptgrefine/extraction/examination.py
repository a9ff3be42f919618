"""A last step for each source, and what else its pixels tell about its errors."""

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Rows
from ..core.sphere import Array
from . import kernels
from .equations import HEIGHT, POSITION, Equations, linearise
from .fitting import N_ESTIMATES, Estimates, compiled_rows, compiled_setting, solve, stepped
from .kernels import layouts
from .psf import PSF
from .scene import Scene, Sources, batches
from .shapes import ShapePrior

N_SKEWS = 4

_VAGUE_SKEW = 100.0  # the variance of a skew's prior, over the square of the height
_WIDTHS = 2, 1, 1, 2, 1, 1, 4, 2  # of the fields of `Examined`


@dataclass(frozen=True)
class Examined(Rows):
    position: Array  # (n, 2): after the step
    lean: Array  # the covariance of x and y, over the variance of x
    skew_chi2: Array  # of its third moments
    pull: Array  # (n, 2): the move that its neighbours' light would give it, times its height
    cut: Array  # the PSF's highest value off the frame
    lost: Array  # and on any pixel that has no data
    response: Array  # (n, 2, 2): of `guided` to a move in x and in y
    guided: Array  # (n, 2): its light, times the slopes of the PSF's guide


def examine(scene: Scene, sources: Sources, prior: ShapePrior) -> tuple[Examined, Estimates]:
    """The scene is left as it is."""
    guides, rest = _guide_slopes(scene.psf), np.arange(len(sources))
    rows, parts = [], []
    if kernels.are_built:
        rows, rest = [compiled_rows(sources)], np.flatnonzero(sources.nebula > 0)
        parts = [_compiled(scene, sources.take(rows[0]), prior, guides)]
    for batch in batches(sources.take(rest)):
        rows.append(rest[batch])
        parts.append(_examine(scene, sources.take(rest[batch]), prior, guides))
    order, (seen, estimates) = np.argsort(np.concatenate(rows)), zip(*parts, strict=True)
    return Examined.stacked(seen).take(order), Estimates.stacked(estimates).take(order)


def _guide_slopes(psf: PSF) -> list[PSF]:
    """In x and y. The table's own slopes are those of the nearest node, which would move it."""
    return [PSF(psf.grid, slope) for slope in np.gradient(psf.guide.values)[::-1]]


def _examine(
    scene: Scene, sources: Sources, prior: ShapePrior, guides: list[PSF]
) -> tuple[Examined, Estimates]:
    equations = linearise(scene, sources)
    step, covariance, estimates = solve(scene, sources, prior, equations)
    profile, slopes = equations.columns[:, HEIGHT], equations.columns[:, POSITION]
    weighted, others = slopes * equations.weight[:, None], equations.light - equations.own
    has_data = equations.sky_variance < np.inf
    guide = np.stack([one.at(equations.x, equations.y)[0] * has_data for one in guides], axis=1)
    return Examined(
        stepped(scene, sources, step, estimates.overlap).position,
        covariance[:, 1, 2] / np.abs(covariance[:, 1, 1]),
        _skew_chi2(scene, sources, prior, equations),
        (weighted @ others[..., None])[..., 0] / ((weighted * slopes).sum(axis=2) + 1e-30),
        (profile * (1 - equations.inside)).max(axis=1, initial=0),
        (profile * ~has_data).max(axis=1, initial=0),
        guide @ slopes.swapaxes(1, 2) * sources.height[:, None, None],
        (guide @ (equations.own + equations.residual)[..., None])[..., 0],
    ), estimates


def _skew_chi2(scene: Scene, sources: Sources, prior: ShapePrior, equations: Equations) -> Array:
    """Of four more unknowns: each slope of the PSF, times the square of each offset."""
    slopes = equations.slope_x, equations.slope_y
    skews = [offset**2 * slope for offset in (equations.x, equations.y) for slope in slopes]
    vague = np.outer(sources.height**2 + 1e-20, np.full(N_SKEWS, _VAGUE_SKEW))
    equations = equations._replace(
        columns=np.concatenate([equations.columns, np.stack(skews, axis=1)], axis=1),
        extra_variance=np.hstack([equations.extra_variance, vague]),
    )
    step, covariance, _ = solve(scene, sources, prior, equations)
    skew, spread = step[:, -N_SKEWS:, None], covariance[:, -N_SKEWS:, -N_SKEWS:]
    return (skew * np.linalg.solve(spread, skew)).sum(axis=(1, 2))


def _compiled(
    scene: Scene, sources: Sources, prior: ShapePrior, guides: list[PSF]
) -> tuple[Examined, Estimates]:
    n, tables = len(sources), (layouts.Table * 2)(*map(layouts.table_of, guides))
    estimates, seen = np.zeros((n, N_ESTIMATES)), np.zeros((n, sum(_WIDTHS)))
    setting = compiled_setting(scene, sources, prior, None)
    kernels.call("examine", *setting, tables, layouts.packed(sources), n, estimates, seen)
    fields = layouts.columns_of(seen, *_WIDTHS)
    fields[-2] = fields[-2].reshape(n, 2, 2)
    return Examined(*fields), Estimates.of_table(estimates)
