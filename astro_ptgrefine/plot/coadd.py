"""The demonstration's picture: a coadd by the headers before and after."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy.wcs import WCS
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from scipy import ndimage

from ..core.sphere import Array, norm, to_vectors
from .common import BLUE, GREY, ORANGE

_STAMP = 7  # pixels: the half width of the close-up
_FINE = 0.2  # pixels between its samples


def draw_coadds(
    page: Figure, images: Sequence[Array], before: Sequence[WCS], after: Sequence[WCS]
) -> None:
    """Over the middle frame, and close up on its brightest star."""
    centres = np.array([to_vectors(*wcs.wcs.crval) for wcs in after])
    middle = after[int(norm(centres - centres.mean(axis=0)).argmin())]
    scale = middle.proj_plane_pixel_scales()[0].to_value("arcsec")

    def both(x: Array, y: Array) -> list[Array]:
        sky = middle.pixel_to_world_values(*np.meshgrid(x, y))
        return [_coadd(images, wcs, *sky) for wcs in (before, after)]

    wide = both(*(np.arange(float(length)) for length in middle.pixel_shape))
    inner = ndimage.median_filter(wide[1], 3)[_STAMP:-_STAMP, _STAMP:-_STAMP]  # no cosmic rays
    row, column = np.add(np.unravel_index(inner.argmax(), inner.shape), _STAMP)
    around = np.arange(-_STAMP, _STAMP + _FINE / 2, _FINE)
    stars = both(column + around, row + around)
    peak, noise = stars[1].max(), np.median(np.abs(wide[1]))

    grid = page.add_gridspec(2, 6, height_ratios=[1.7, 1])
    profile = page.add_subplot(grid[1, 4:], title="A cut through the star", xlabel="arcsec")
    shades: dict[str, Any] = {"cmap": "gray_r", "origin": "lower"}
    for i, (when, colour) in enumerate([("Before", GREY), ("After", BLUE)]):
        ax = page.add_subplot(grid[0, 3 * i : 3 * i + 3], xticks=[], yticks=[], title=when)
        ax.imshow(wide[i], norm=AsinhNorm(20 * noise, vmin=0, vmax=200 * noise), **shades)
        corner = (column - _STAMP, row - _STAMP)
        ax.add_patch(Rectangle(corner, 2 * _STAMP, 2 * _STAMP, fill=False, color=ORANGE))

        star = stars[i]
        width = 2 * _FINE * scale * np.sqrt(np.sum(star > star.max() / 2) / np.pi)
        ax = page.add_subplot(grid[1, 2 * i : 2 * i + 2], xticks=[], yticks=[])
        ax.imshow(star, vmin=0, vmax=peak, **shades)
        ax.set_title(f"{when}: FWHM {width:.1f} arcsec")
        cut = star[np.unravel_index(star.argmax(), star.shape)[0]]
        profile.plot(scale * around, cut / peak, color=colour, label=when)
    profile.legend(frameon=False)


def _coadd(images: Sequence[Array], wcs: Sequence[WCS], ra: Array, dec: Array) -> Array:
    """The mean of the images at these places, less their sky. Zero where there is none."""
    light, depth = np.zeros((2, *ra.shape))
    for image, frame in zip(images, wcs, strict=True):
        x, y = frame.world_to_pixel_values(ra, dec)
        on = (x >= 0) & (y >= 0) & (x <= image.shape[1] - 1) & (y <= image.shape[0] - 1)
        light[on] += ndimage.map_coordinates(image - np.median(image), [y[on], x[on]], order=1)
        depth += on
    return light / np.maximum(depth, 1)
