"""A rough WCS from hints, for images that have none."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.time import Time
from astropy.wcs import WCS

from ..core.quiet import isolate_warnings
from ..core.sphere import ARCSEC
from ..io.images.hints import Hints, read_hints
from ..io.images.keywords import Keywords
from ..io.images.listing import sky_axes
from ..wcs.marks import GUESS, NOMINAL
from ..wcs.reading import image_shape
from ..wcs.times import header_epoch
from .options import per_frame, to_radians

__all__ = ["guess_wcs"]

# Where nothing is known: on the equator, and far from where the right ascension wraps round.
_NOWHERE = Hints((180.0, 0.0), ARCSEC)


@isolate_warnings
def guess_wcs(
    header_or_shape: fits.Header | Mapping[str, object] | Sequence[int],
    *,
    near: SkyCoord | None = None,
    pixel_scale: u.Quantity | None = None,
) -> WCS:
    """Make a rough WCS for an image that has none, for `refine_pointing` to start from.

    It has north up and east to the left. The refinement then finds the true roll and parity, a
    scale from half to twice this one, and a place up to a frame's width away. `refine_images`
    does all this by itself.

    Parameters
    ----------
    header_or_shape : `~astropy.io.fits.Header` or tuple of int
        The image's header, with the hints that :doc:`/raw-frames` lists; or its array's shape.
    near : `~astropy.coordinates.SkyCoord`, optional
        About where its centre is. This overrides the header.
    pixel_scale : `~astropy.units.Quantity`, optional
        About the angle that a pixel spans, with any binning. This overrides the header.

    Returns
    -------
    `~astropy.wcs.WCS`
        Its name is ``"GUESS"``. If the position or the scale is not known, its name is
        ``"NOMINAL"``: it then serves to register frames to each other, but not to a reference.

    Examples
    --------
    >>> from astropy.io import fits
    >>> from astro_ptgrefine import guess_wcs
    >>> header = fits.Header({"NAXIS": 2, "NAXIS1": 3000, "NAXIS2": 2000, "FOCALLEN": 750,
    ...                       "XPIXSZ": 3.76, "OBJCTRA": "05 35 17", "OBJCTDEC": "-05 23 28"})
    >>> wcs = guess_wcs(header)
    >>> print(wcs.wcs.crval.round(2), wcs.proj_plane_pixel_scales()[0].to("arcsec").round(2))
    [83.82 -5.39] 1.03 arcsec
    """
    hints, epoch = Hints(), np.nan
    if isinstance(header_or_shape, fits.Header | Mapping):
        keywords = Keywords(header_or_shape)
        shape: Any = image_shape(keywords.headers[0])[::-1]
        hints, epoch = read_hints(keywords), header_epoch(keywords)
    else:
        shape = tuple(header_or_shape) if np.iterable(header_or_shape) else ()
    if len(shape) < 2 or not all(isinstance(n, Integral) and int(n) > 0 for n in shape):
        raise ValueError(
            "header_or_shape must be the header of an image, with NAXIS1 and NAXIS2, or the shape "
            "of its array, such as (2000, 3000)."
        )
    (hints,) = overridden([hints], near, pixel_scale)
    wcs = hinted_wcs(tuple(shape[axis] for axis in sky_axes(shape, None)), hints)
    if np.isfinite(epoch):
        wcs.wcs.mjdavg = Time(epoch, format="jyear").mjd
    return wcs


def overridden(hints: list[Hints], near: Any, pixel_scale: Any) -> list[Hints]:
    """With the user's own, which are one for all frames or one for each."""
    if near is not None:
        if not isinstance(near, SkyCoord):
            raise TypeError(
                "near must be a SkyCoord, such as SkyCoord('05h35m17s', '-05d23m28s'); got "
                f"{near!r}."
            )
        place = near.icrs.spherical
        ra, dec = (per_frame(a.deg, len(hints), "near").tolist() for a in (place.lon, place.lat))
        if not np.isfinite([ra, dec]).all():
            raise ValueError(f"near must be a place on the sky; got {near}.")
        hints = [own._replace(position=(x, y)) for own, x, y in zip(hints, ra, dec, strict=True)]
    if pixel_scale is not None:
        if getattr(pixel_scale, "unit", u.one).is_equivalent(u.rad / u.pix):
            pixel_scale = pixel_scale * u.pix
        scale = per_frame(to_radians(pixel_scale, "pixel_scale"), len(hints), "pixel_scale")
        if not (scale < np.radians(1)).all():
            raise ValueError(
                f"pixel_scale must be that of one pixel, under 1 deg; got {pixel_scale}."
            )
        hints = [own._replace(pixel_scale=s) for own, s in zip(hints, scale.tolist(), strict=True)]
    return hints


def hinted_wcs(shape: tuple[int, ...], hints: Hints) -> WCS:
    """For an image of this (height, width)."""
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.radesys = ["RA---TAN", "DEC--TAN"], "ICRS"
    wcs.wcs.crval, wcs.wcs.crpix = hints.position or _NOWHERE.position, np.add(shape[::-1], 1) / 2
    wcs.wcs.cd = np.degrees(hints.pixel_scale or ARCSEC) * np.diag([-1.0, 1.0])
    wcs.wcs.name, wcs.wcs.lonpole = GUESS if all(hints) else NOMINAL, 180
    wcs.pixel_shape = shape[::-1]
    wcs.wcs.set()
    return wcs
