"""Weighted least squares for each source, with its neighbours' light taken off.

The unknowns are its height, position and shape, a plane for the sky, and under colour filters its
tint. The shape has a prior with two parts: a narrow one for stars, and a wide one for all else. So
a star keeps the PSF's shape, while a galaxy, a blend or a cosmic ray finds its own.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import expit

from ..core.arrays import Index, Rows
from ..core.sphere import Array
from . import kernels
from .equations import HEIGHT, POSITION, SHAPE, SKY, TINT, Equations, linearise, normal_equations
from .kernels import layouts
from .scene import RADII, Scene, Sources, batches
from .shapes import WIDE_PRIOR, ShapePrior

_TINT_SIGMA, _MOST_TINT = 0.2, 0.6  # stars' colours differ by about the first
# The longest step, for which the model is still about linear: in details, shape and lost height.
_LONGEST_MOVE, _LARGEST_STRETCH, _LARGEST_FADING = 0.4, 0.3, 0.7
_SIZE_RANGE, _MOST_ELLIPTICITY = (np.log(0.4), np.log(6)), np.log(8) / 2
_SETTLED_CHI2, _SETTLED_CHANGE = 0.2, 2e-3  # a step is small by either
_OVERLAP = 0.05  # a source with this share of other light must wait for its neighbours to settle
_NEIGHBOUR_STEPS = 3
_WIDTHS = 3, 1, 3, 3, 1, 1, 1  # of the fields of `Estimates`
N_ESTIMATES = sum(_WIDTHS)


@dataclass(frozen=True)
class Estimates(Rows):
    """What a step tells besides the new values."""

    variance: Array  # (n, 3): of the height, x and y
    significance: Array  # the height over the noise that the sky gives it
    free_shape: Array  # (n, 3): under the wide prior, less the stars' shape at that place
    shape_variance: Array  # (n, 3): of that
    unlike: Array  # the probability that it has not the stars' shape
    overlap: Array  # the share of the light on it that is its neighbours'
    change: Array  # the size of the step, over that of a settled one

    @classmethod
    def of_table(cls, table: Array) -> Self:
        """From the (n, `N_ESTIMATES`) numbers in order."""
        return cls(*layouts.columns_of(table, *_WIDTHS))


def solve(
    scene: Scene,
    sources: Sources,
    prior: ShapePrior,
    equations: Equations,
) -> tuple[Array, Array, Estimates]:
    """The (n, k) step in the unknowns of the columns, its (n, k, k) covariance, and the rest.

    The fit is made under the wide prior on the shape, which gives the shape a mean m and a
    covariance C. Under the stars' prior, of covariance T, the result is that conditioned on a
    measurement of zero with the error T. The odds of the two are the Savage-Dickey ratio,
    ``N(m; C + T) / N(0; wide)``, and the results are mixed by them.
    """
    matrix, rhs = normal_equations(equations.columns, equations.weight, equations.residual)
    n, every = len(sources), np.arange(rhs.shape[1])
    height2 = sources.height**2 + 1 / (matrix[:, HEIGHT, HEIGHT] + 1e-30)
    height = np.sqrt(height2)[:, None]
    # A little damping keeps the matrix regular in single precision, whatever pixels are missing.
    precision = 1e-6 * matrix[:, every, every] + 1e-30
    precision[:, POSITION] += (2 * scene.psf.grid.detail * height) ** -2.0
    away = sources.shape - prior.at(sources.position)
    precision[:, SHAPE] += (WIDE_PRIOR * height) ** -2.0
    rhs[:, SHAPE] -= away / (WIDE_PRIOR**2 * height)
    if scene.is_bayer:
        precision[:, TINT] += (_TINT_SIGMA * height) ** -2.0
        rhs[:, TINT] -= sources.tint / (_TINT_SIGMA**2 * height)
    precision[:, every.size - equations.extra_variance.shape[1] :] += 1 / equations.extra_variance
    matrix[:, every, every] += precision
    covariance = np.linalg.inv(matrix)
    step = (covariance @ rhs[..., None])[..., 0]

    free_shape = away + step[:, SHAPE] / height
    spread = covariance[:, SHAPE, SHAPE] / height2[:, None, None]
    inverse = np.linalg.inv(spread + np.diag(prior.scatter**2))
    pull = (inverse @ free_shape[..., None])[..., 0]
    narrowing = np.log(np.abs(np.linalg.det(inverse))) / 2 + np.log(WIDE_PRIOR).sum()
    unlike = expit(prior.log_odds + (pull * free_shape).sum(axis=1) / 2 - narrowing)
    lever = covariance[:, :, SHAPE] / height[..., None]
    step -= (1 - unlike)[:, None] * (lever @ pull[..., None])[..., 0]
    covariance -= (1 - unlike)[:, None, None] * (lever @ inverse @ lever.swapaxes(1, 2))

    variance = np.abs(covariance[:, every, every])
    first = slice(0, SHAPE.stop)
    chi2 = (step[:, first] ** 2 * matrix[:, every, every][:, first]).sum(axis=1)
    relative = np.abs(step[:, first] / height).max(axis=1)
    estimates = Estimates(
        np.column_stack([variance[:, HEIGHT], variance[:, POSITION] / height2[:, None]]),
        _significance(sources, equations),
        free_shape,
        spread[:, range(3), range(3)].reshape(n, 3),
        unlike,
        _overlap(equations),
        np.minimum(chi2 / _SETTLED_CHI2, relative / _SETTLED_CHANGE),
    )
    return step, covariance.astype(float, copy=False), estimates


def _significance(sources: Sources, equations: Equations) -> Array:
    """``height * sqrt(sum(w (p - mean p)**2))``, with the weights w of the sky alone."""
    profile, weight = equations.columns[:, HEIGHT], 1 / equations.sky_variance
    weighted = weight * profile
    information = np.einsum("np,np->n", weighted, profile)
    information -= weighted.sum(axis=1) ** 2 / (weight.sum(axis=1) + 1e-30)
    return sources.height * np.sqrt(information.clip(0))


def _overlap(equations: Equations) -> Array:
    weighted = equations.weight * np.abs(equations.columns[:, HEIGHT])
    own, every = (np.einsum("np,np->n", weighted, a) for a in (equations.own, equations.light))
    return np.clip(1 - own / (np.abs(every) + 1e-30), 0, 1).astype(float)


def stepped(scene: Scene, sources: Sources, step: Array, overlap: Array) -> Sources:
    """After as much of a step as is safe. Those that overlap all move at once, so each by less."""
    height = np.maximum(sources.height, 1e-20)[:, None]
    detail = scene.psf.grid.detail
    width = min(detail, scene.psf.widths[1])
    longest = _LONGEST_MOVE * width * np.exp(sources.shape[:, 0].clip(0))
    length = np.maximum.reduce(
        [
            np.hypot(*(step[:, POSITION] / height).T) / longest,
            np.abs(step[:, SHAPE] / height).max(axis=1) / _LARGEST_STRETCH,
            -step[:, HEIGHT] / height[:, 0] / _LARGEST_FADING,
            1 + overlap / 2,
        ]
    )
    step = step / length[:, None]
    shape = sources.shape + step[:, SHAPE] / height
    narrowest = min(-np.log(detail), -0.01)  # nothing is narrower than a pixel
    shape[:, 0] = shape[:, 0].clip(max(_SIZE_RANGE[0], narrowest / 2), _SIZE_RANGE[1])
    flattest = np.minimum(shape[:, 0] - narrowest, _MOST_ELLIPTICITY)
    shape[:, 1:] /= np.maximum(np.hypot(*shape[:, 1:].T) / flattest, 1)[:, None]
    edge = np.array(scene.signal.shape[::-1]) - 1
    return replace(
        sources,
        position=np.clip(sources.position + step[:, POSITION] / height, -1, edge + 1),
        height=sources.height + step[:, HEIGHT],
        shape=shape,
        sky=sources.sky + step[:, SKY],
        tint=(sources.tint + step[:, TINT] / height).clip(-_MOST_TINT, _MOST_TINT)
        if scene.is_bayer
        else sources.tint,
    )


def fit(
    scene: Scene,
    sources: Sources,
    prior: ShapePrior,
    n_steps: int,
    sky_sigma: float | None = None,
) -> tuple[Sources, Estimates]:
    """Step the sources until they settle. The scene's light is kept in step.

    With a ``sky_sigma``, the discs grow with their sources.
    """
    table, rest = np.zeros((len(sources), N_ESTIMATES)), np.arange(len(sources))
    if kernels.are_built:
        rows, rest = compiled_rows(sources), np.flatnonzero(sources.nebula > 0)
        packed, own = layouts.packed(sources.take(rows)), np.zeros((rows.size, N_ESTIMATES))
        setting = compiled_setting(scene, sources, prior, sky_sigma)
        kernels.call("fit", *setting, packed, rows.size, n_steps, np.zeros(rows.size, bool), own)
        sources = sources.with_rows(rows, layouts.unpacked(packed, sources.take(rows)))
        table[rows] = own
    found, active = Estimates.of_table(table), rest
    for number in range(1, n_steps + 1):
        if not active.size:
            break
        moving, moved = sources.take(active), []
        for batch in (rows_of_batches := list(batches(moving))):
            old = moving.take(batch)
            step, _, estimates = solve(scene, old, prior, linearise(scene, old))
            new = stepped(scene, old, step, estimates.overlap)
            moved.append(scene.with_radii(new, sky_sigma) if sky_sigma else new)
            scene.draw(old, -1)
            scene.draw(moved[-1])
            for name, values in vars(estimates).items():
                getattr(found, name)[active[batch]] = values
        sources = sources.with_rows(active[np.concatenate(rows_of_batches)], Sources.stacked(moved))
        waits = (found.overlap[active] > _OVERLAP) & (number < _NEIGHBOUR_STEPS)
        active = active[waits | (found.change[active] > 1)]
    return sources, found


def compiled_rows(sources: Sources) -> Index:
    """Those that the kernels take, which are not on a nebula; the largest first."""
    rows = np.flatnonzero(~(sources.nebula > 0))
    return rows[np.argsort(-sources.radius[rows], kind="stable")]


def compiled_setting(
    scene: Scene, sources: Sources, prior: ShapePrior, sky_sigma: float | None
) -> tuple[Any, Any]:
    """The scene and the rules, as the kernels take them."""
    largest = max(sources.radius.max(initial=0), RADII[-1] if sky_sigma else 0)
    limits = np.array([*_SIZE_RANGE, _MOST_ELLIPTICITY])
    rules = layouts.rules_of(scene.psf, prior, WIDE_PRIOR, limits, sky_sigma or 0, RADII)
    return layouts.scene_of(scene, largest), rules
