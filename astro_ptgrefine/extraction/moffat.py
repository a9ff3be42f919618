"""The smooth model of a PSF, and its fit to some stars."""

from dataclasses import dataclass

import numpy as np

from ..core.sphere import Array
from .convolution import Separable, correlate
from .equations import HEIGHT, damped_inverse, linearise, normal_equations
from .psf import PSF, Grid, unstretch
from .scene import Scene, Sources
from .teachers import misfit_of, without_shape

USUAL_WINGS, _WINGS_SIGMA = 0.25, 0.15  # a prior, for stars whose wings are lost in the sky
_WINGS_RANGE = 0.002, 0.7  # from a Gaussian to beta = 1.4
_LONGEST_STEP = 0.3
_NARROWEST = 0.2  # pixels, from the peak to its half


@dataclass(frozen=True)
class Smooth:
    """The parameters of `moffat`."""

    shape: Array
    wings: float

    def psf(self, grid: Grid) -> PSF:
        return PSF(grid, moffat(grid, self.shape, self.wings))


def moffat(grid: Grid, shape: Array, wings: float) -> Array:
    """The smooth model, averaged over a pixel's area and lowered to meet zero at the grid's radius.

    It is ``(1 + (2**wings - 1) * r**2) ** (-1 / wings)``, where ``shape`` stretches the circle
    r = 1 to the contour at half the peak. ``wings`` is 1 / beta, and near 0 gives a Gaussian.
    """
    xx, yy, xy = unstretch(shape)
    x, y = grid.offsets.astype(np.float32), grid.offsets.astype(np.float32)[:, None]
    form = np.array([xx**2 + xy**2, 2 * xy * (xx + yy), yy**2 + xy**2]) * (2**wings - 1)
    a, b, c = form.astype(np.float32)
    values = np.exp(np.log1p(a * x * x + b * x * y + c * y * y) * np.float32(-1 / wings))
    values, box = np.pad(values, half := grid.oversampling // 2, "edge"), np.ones((1, 2 * half + 1))
    correlate(values, Separable(box, box))
    values = (
        values[half : len(values) - half, half : len(values) - half].astype(float) / box.size**2
    )
    rim = values[grid.distance >= grid.radius - 0.5].max()
    return np.maximum(values - rim, 0) / max(values.max() - rim, 1e-9)


def smooth_step(scene: Scene, stars: Sources, smooth: Smooth) -> tuple[Smooth, float, float]:
    """A Gauss-Newton step with each star's own unknowns eliminated; its size; and the misfit."""
    equations, grid, nudge = linearise(scene, stars), scene.psf.grid, 0.02
    values = np.append(smooth.shape, smooth.wings)
    slopes, per_nudge = [], (stars.height[:, None] / nudge).astype(np.float32)
    for nudged in values + nudge * np.eye(4):
        other = Smooth(nudged[:3], nudged[3]).psf(grid).at(equations.x, equations.y)[0]
        slopes.append((other * equations.tint - equations.columns[:, HEIGHT]) * per_nudge)
    columns = np.concatenate([np.stack(slopes, 1, dtype=np.float32), without_shape(equations)], 1)
    matrix, rhs = normal_equations(columns, equations.weight, equations.residual)
    through = matrix[:, :4, 4:] @ damped_inverse(matrix[:, 4:, 4:])
    rhs = rhs[:, :4] - (through @ rhs[:, 4:, None])[..., 0]
    matrix = matrix[:, :4, :4] - through @ matrix[:, 4:, :4]

    # A galaxy or a blend asks for a step of its own, and is weighed down by how far off that is.
    step, vote, damping = np.zeros(4), np.ones(len(stars)), np.diag([10, 10, 10, _WINGS_SIGMA**-2])
    from_prior = damping[3] * (USUAL_WINGS - smooth.wings)
    for _ in range(3):
        summed = np.einsum("n,nij->ij", vote, matrix) + damping
        step = np.linalg.solve(summed, vote @ rhs + from_prior)
        if not _WINGS_RANGE[0] <= smooth.wings + step[3] <= _WINGS_RANGE[1]:
            step[3] = np.clip(smooth.wings + step[3], *_WINGS_RANGE) - smooth.wings
            step[:3] = np.linalg.solve(summed[:3, :3], (vote @ rhs - summed[3] * step[3])[:3])
        wish = rhs - matrix @ step
        chi2 = np.einsum("ni,nij,nj->n", wish, np.linalg.inv(matrix + damping), wish)
        vote = 1 / (1 + np.abs(chi2) / (2 * max(np.median(chi2), 4)))
    step /= max(np.abs(step).max() / _LONGEST_STEP, 1)
    values += step
    values[0] = np.clip(values[0], np.log(_NARROWEST), np.log(grid.radius / 2))
    return (
        Smooth(values[:3], float(values[3])),
        float(np.abs(step).max()),
        misfit_of(scene, equations),
    )
