"""Residuals by their place on the detector."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from ..core.arrays import Mask
from ..core.quiet import isolate_warnings
from ..core.segments import total
from ..core.sphere import ARCSEC, Array, dot, east_north, norm
from ..inputs.kinds import FrameChoice
from ..result import Refinement
from ..wcs.adapters import wrap_wcs
from .common import (
    GREY,
    RED,
    arrow_key,
    legend_on_top,
    match_rows,
    offsets,
    prepare,
    round_down,
    say_instead,
)

_PER_CELL = 12  # sources, where there are few
_MOST_CELLS = 14  # along a side
_SIGNIFICANT = 11.8  # the chi-square of 3 sigma in two dimensions
_STEP = 0.01  # pixels


@isolate_warnings
def plot_detector_residuals(
    result: Refinement, ax: Axes | None = None, *, frames: FrameChoice | None = None
) -> Axes:
    """The mean residual in each part of the detector, which shows distortion that is left.

    The frames are stacked in pixel coordinates, whatever their orientation on the sky. An arrow
    points from where the counterparts fall to where the sources were measured.

    Parameters
    ----------
    result : `~astro_ptgrefine.Refinement`
    ax : `~matplotlib.axes.Axes`, optional
        By default, those of a new figure.
    frames : int, sequence of int, slice or boolean array, optional
        Use only these frames. For a camera with several chips, give the frames of one chip.

    Returns
    -------
    `~matplotlib.axes.Axes`

    Examples
    --------
    >>> from astro_ptgrefine import plot, refine_pointing
    >>> from astro_ptgrefine.simulate import simulate_mosaic
    >>> mosaic = simulate_mosaic(2, 2, chips=2)
    >>> result = refine_pointing(mosaic.catalogs, mosaic.wcs, groups=mosaic.groups)
    >>> ax = plot.plot_detector_residuals(result, frames=mosaic.detectors == 0)
    >>> ax.figure.savefig("chip0.png")
    """
    ax, chosen = prepare(result, ax, frames, "Mean residual across the detector")
    pixel, residual, weight = _in_pixels(result, match_rows(result, chosen))
    if not len(pixel):
        return say_instead(ax, "No matches")
    low, size = pixel.min(axis=0) - 0.5, np.ptp(pixel, axis=0) + 1
    along = np.clip(np.sqrt(len(pixel) / _PER_CELL), 3, _MOST_CELLS)
    shape = np.ceil(int(along) * size / size.max()).astype(int)
    place = ((pixel - low) / size * shape).astype(int)
    used, cell = np.unique(np.ravel_multi_index(place.T, shape), return_inverse=True)
    middle = low + (np.transpose(np.unravel_index(used, shape)) + 0.5) * size / shape
    error = total(cell, weight) ** -0.5
    mean = total(cell, residual * weight[:, None]) * error[:, None] ** 2
    significant = dot(mean, mean) > _SIGNIFICANT * error**2

    # Noise stays short, so that it is not taken for a pattern.
    longest = max(np.quantile(norm(mean), 0.98), 3 * np.median(error))
    arrows = ax.quiver(
        *middle.T,
        *mean.T,
        color=np.where(significant, RED, GREY),
        angles="xy",
        scale_units="xy",
        scale=longest * max(along, 8) / size.max(),
        pivot="middle",
        units="inches",
        width=0.018,
    )
    arrow_key(ax, arrows, round_down(longest), f"{round_down(longest):g} pixel")
    keys = [Patch(color=GREY, label="noise"), Patch(color=RED, label="over 3 sigma")]
    legend_on_top(ax, handles=keys, ncols=2)
    margin = size.max() * np.array([0.04, 0.13])
    ax.update_datalim([low - margin, low + size + margin])
    ax.margins(0)
    ax.set_aspect("equal", adjustable="datalim")
    ax.set(xlabel="x (pixel)", ylabel="y (pixel)")
    return ax


def _in_pixels(result: Refinement, rows: Mask) -> tuple[Array, Array, Array]:
    """The position, residual and inverse variance of these measurements, along x and y."""
    frame = np.asarray(result.matches["frame"])
    order = np.flatnonzero(rows)[np.argsort(frame[rows], kind="stable")]
    pixel = result._match_pixels[order]
    points = pixel[:, None] + _STEP * np.array([[0, 0], [1, 0], [0, 1]])
    sky = np.empty((len(pixel), 3, 3))
    for i, first, count in zip(
        *np.unique(frame[order], return_index=True, return_counts=True), strict=True
    ):
        own = slice(first, first + count)
        wcs = wrap_wcs(result.wcs[i], f"frame {i}")
        sky[own] = wcs.to_icrs(*points[own].reshape(-1, 2).T).reshape(-1, 3, 3)
    known = np.isfinite(sky).all(axis=(1, 2))
    order, pixel, sky = order[known], pixel[known], sky[known]

    # North is taken at each star, since it turns across a frame that is near a pole.
    steps = (sky[:, 1:] - sky[:, :1]) / (_STEP * ARCSEC)
    jacobian = np.stack([dot(steps, axis[:, None]) for axis in east_north(sky[:, 0])], axis=1)
    residual = np.linalg.solve(jacobian, offsets(result, "after")[order, :, None])[..., 0]
    weight = np.abs(np.linalg.det(jacobian)) / result.matches["error"].value[order] ** 2
    return pixel, residual.astype(float), weight
