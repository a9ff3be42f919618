"""A coadd by the WCS before and after: over the middle of the frames, and close up on one star."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from scipy import ndimage

from ..core.arrays import Index
from ..core.segments import total
from ..core.sphere import ARCSEC, Array, norm, normalized
from ..result import Refinement
from ..wcs.adapters import FrameWCS, wrap_wcs
from .common import BLUE, GREY, ORANGE

_MOST_FRAMES = 16  # whose pixels are read
_WIDE = 300  # pixels on a side
_LEAST_STAMP, _STAMP_WIDTHS = 7, 2.5  # the half width of the close-up, in pixels and in FWHM
_FINE = 71  # samples across it
_CANDIDATES = 12  # the best measured stars, of which the middle one is shown: some are saturated
_WHOLE = 0.65  # of a star's light, that its highest patch has unless its images lie apart
_SKY_STRIDE = 5


class Coadds(NamedTuple):
    """Each pair is before and after, on the pixels of one frame."""

    wide: Array  # (2, rows, columns)
    close: Array  # (2, _FINE, _FINE)
    star: Array  # (2,): its x and y in `wide`
    half: float  # of the close-up, in pixels
    arcsec: float  # to a pixel
    n_frames: int


def make_coadds(result: Refinement) -> Coadds | None:
    """None if no two images share a star, or their pixels cannot be read."""
    if result._images is None or (chosen := _deepest_star(result)) is None:
        return None
    frames, centre = np.asarray(result.matches["frame"])[chosen], result._match_pixels[chosen[0]]
    grid = wrap_wcs(result.wcs[frames[0]], "")
    low, high = np.ceil(grid.extent()).astype(int)
    low = np.maximum(np.minimum(centre.astype(int) - _WIDE // 2, high - _WIDE), low)
    half = float(np.fmax(_STAMP_WIDTHS * result._rows["fwhm"].value[frames[0]], _LEAST_STAMP))
    wide = np.meshgrid(*map(np.arange, low, np.minimum(low + _WIDE, high)))
    close = np.meshgrid(*(middle + np.linspace(-half, half, _FINE) for middle in centre))
    pixel = np.hstack([np.reshape(wide, (2, -1)), np.reshape(close, (2, -1))]).astype(float)

    sky, layers = grid.to_icrs(*pixel), []
    for frame in frames:
        with suppress(OSError, ValueError):
            layers.append(_resampled(result, frame, sky, pixel))
    if len(layers) < 2:
        return None
    light = np.nansum(layers, axis=0) / np.maximum(np.isfinite(layers).sum(axis=0), 1)
    wide_light, close_light = np.split(light, [wide[0].size], axis=1)
    step = grid.to_icrs(*(centre[:, None] + np.array([[0, 1], [0, 0]])))
    return Coadds(
        wide_light.reshape(2, *wide[0].shape),
        close_light.reshape(2, _FINE, _FINE),
        centre - low,
        half,
        float(norm(step[1] - step[0]) / ARCSEC),
        len(layers),
    )


def _deepest_star(result: Refinement) -> Index | None:
    """Rows of the matches of a bright star that many frames see, the most central frame first."""
    star, frame = np.asarray(result.matches["star"]), np.asarray(result.matches["frame"])
    depth = total(star, frame >= 0)
    if depth.max(initial=0) < 2:
        return None
    error = total(star, result.matches["error"].value * (frame >= 0)) / np.maximum(depth, 1)
    deep = np.flatnonzero(depth >= max(0.9 * depth.max(), 2))
    best = deep[np.argsort(error[deep])[:_CANDIDATES]]
    rows = np.flatnonzero((star == best[best.size // 2]) & (frame >= 0))
    rows = rows[np.unique(np.linspace(0, rows.size - 1, _MOST_FRAMES).astype(int))]
    middles = normalized(result._corners[frame[rows]].mean(axis=1))
    return rows[np.argsort(norm(middles - middles.mean(axis=0)), kind="stable")]


def _resampled(result: Refinement, frame: int, sky: Array, pixel: Array) -> Array:
    """(2, n): a frame less its sky, at these directions by its old WCS and its new; or NaN.

    One that had no WCS is at first laid on the others pixel for pixel.
    """
    assert result._images is not None
    pixels = result._images[frame].load()
    image = pixels.data if pixels.mask is None else np.where(pixels.mask, np.nan, pixels.data)
    level, found = np.nanmedian(image[::_SKY_STRIDE, ::_SKY_STRIDE]), []
    for wcs in (result._inputs and result._inputs[frame], result.wcs[frame]):
        x, y = pixel if wcs is None else _pixels_of(wrap_wcs(wcs, ""), sky)
        found.append(ndimage.map_coordinates(image, [y, x], float, order=1, cval=np.nan) - level)
    return np.array(found)


def _pixels_of(wcs: FrameWCS, sky: Array) -> Array:
    return np.nan_to_num(wcs.from_icrs(sky), nan=-1.0)


def draw_wide(axes: Any, coadds: Coadds) -> None:
    """On two axes, with one scale of greys."""
    noise = np.median(np.abs(coadds.wide[1])) or coadds.wide.max() / 1000 or 1.0
    shades = AsinhNorm(10 * noise, vmin=-2 * noise, vmax=150 * noise)
    for ax, image, when in zip(axes, coadds.wide, ("Before", "After"), strict=True):
        ax.imshow(image, norm=shades, cmap="gray_r", origin="lower")
        ax.set(xticks=[], yticks=[], title=when)


def draw_coadds(page: Figure, coadds: Coadds) -> None:
    grid, half = page.add_gridspec(2, 6, height_ratios=[1.7, 1]), coadds.half
    draw_wide(wide := [page.add_subplot(grid[0, i : i + 3]) for i in (0, 3)], coadds)
    profile = page.add_subplot(grid[1, 4:], title="A cut through the star", xlabel="arcsec")
    along = coadds.arcsec * np.linspace(-half, half, _FINE)
    peak = coadds.close[1].max()
    for i, (when, colour) in enumerate([("Before", GREY), ("After", BLUE)]):
        corner = tuple(coadds.star - half)
        wide[i].add_patch(Rectangle(corner, 2 * half, 2 * half, fill=False, color=ORANGE))
        star, ax = (
            coadds.close[i],
            page.add_subplot(grid[1, 2 * i : 2 * i + 2], xticks=[], yticks=[]),
        )
        ax.imshow(star, vmin=0, vmax=peak, cmap="gray_r", origin="lower")
        ax.set_title(f"{when}: {_width(star, coadds.close[1], along[1] - along[0])}")
        profile.plot(along, star[star.argmax() // _FINE] / peak, color=colour, label=when)
    profile.legend(frameon=False)


def _width(star: Array, refined: Array, step: float) -> str:
    """From the area over half its height. One that is lower and no wider is only a part."""
    area, sharpest = (np.sum(image > image.max() / 2) for image in (star, refined))
    if star.max() * area < _WHOLE * refined.max() * sharpest:
        return "its images lie apart"
    return f"FWHM {2 * step * np.sqrt(area / np.pi):.2g} arcsec"
