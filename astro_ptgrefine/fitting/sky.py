"""A gnomonic WCS from stars whose pixels and sky positions are known."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS
from numpy.typing import ArrayLike

from ..core.quiet import isolate_warnings
from ..core.sphere import Array, dot, east_north, normalized, to_angles, to_vectors
from .similarity import as_floats, as_pixels, checked_weights, choose_parity, fit_similarity

_LEAST_COSINE = 0.1  # of a star's distance from the tangent point


class FittedWCS(WCS):
    """What `fit_wcs` returns: an astropy WCS that also describes its fit.

    The descriptions are of the WCS as it is now, so they stay true of a refined copy.
    """

    _stars: tuple[Array, Array] | None = None  # pixels from CRPIX, so that they survive slicing

    @property
    def scale(self) -> u.Quantity:
        """The angle that a pixel spans."""
        return (np.sqrt(abs(np.linalg.det(self.pixel_scale_matrix))) * u.deg).to(u.arcsec)

    @property
    def angle(self) -> u.Quantity:
        """The position angle of the y axis, from north through east, at the tangent point."""
        turn = np.degrees(np.arctan2(*self.pixel_scale_matrix[:, 1])) + 180 - self.wcs.lonpole
        return ((turn + 180) % 360 - 180) * u.deg

    @property
    def parity(self) -> int:
        """-1 if east is to the left when north is up, as on the sky; 1 if mirrored."""
        return int(np.sign(np.linalg.det(self.pixel_scale_matrix)))

    @property
    def residuals(self) -> u.Quantity:
        """For each star, its given position less that of its pixel, east and north: (n, 2)."""
        if self._stars is None:
            raise AttributeError("This WCS has lost its stars. Use the one that fit_wcs returned.")
        pixels, given = self._stars
        miss = given - to_vectors(*self.all_pix2world(pixels + self.wcs.crpix, 1).T)
        return (np.column_stack([dot(miss, a) for a in east_north(given)]) * u.rad).to(u.arcsec)

    @property
    def rms(self) -> u.Quantity:
        """The root mean square length of the residuals, without weights."""
        return np.sqrt(np.mean(np.sum(self.residuals**2, axis=1)))


@isolate_warnings
def fit_wcs(
    x: ArrayLike,
    y: ArrayLike,
    sky: SkyCoord,
    *,
    weights: ArrayLike | None = None,
    parity: int | None = None,
    shape: tuple[int, int] | None = None,
    origin: int = 0,
) -> FittedWCS:
    """Fit a TAN WCS with square pixels to two or more identified stars.

    Parameters
    ----------
    x, y : array
        The stars' pixels.
    sky : `~astropy.coordinates.SkyCoord`
        The same stars on the sky, in any frame.
    weights : array, optional
        One for each star, such as one over its variance.
    parity : {-1, 1}, optional
        -1 if east is to the left when north is up, as on the sky, and 1 if the image is mirrored.
        By default it is found from three stars or more; two fit either way, and get -1.
    shape : (int, int), optional
        The image's ``data.shape``. The WCS then knows its footprint, and has its tangent point in
        the middle of the image and not of the stars, which is better for a wide field.
    origin : {0, 1}, optional
        The value of ``x`` and ``y`` at the middle of the first pixel. DS9 shows 1.

    Returns
    -------
    `FittedWCS`
        An ICRS `~astropy.wcs.WCS` with ``scale``, ``angle``, ``parity`` and ``residuals``.

    Warns
    -----
    InputWarning
        The fit is poor, or the stars are on one line and cannot show the parity.

    Notes
    -----
    This is the closed form of Estalella (2011), "Astrometry of an image", applied to gnomonic
    coordinates in place of differences in RA and Dec, so that it holds anywhere on the sky.

    Examples
    --------
    >>> from astropy.coordinates import SkyCoord
    >>> from astro_ptgrefine import fit_wcs
    >>> sky = SkyCoord([0.05, 359.95, 0], [0, 0, 0.05], unit="deg")
    >>> wcs = fit_wcs([10, 190, 100], [50, 50, 140], sky)
    >>> print(f"{wcs.scale:.3f}", wcs.parity)
    2.000 arcsec -1
    """
    if origin not in (0, 1):
        raise ValueError(f"origin must be 0 or 1, the number of the first pixel; got {origin!r}.")
    pixels, vectors = _pixels(x, y) - origin, _directions(sky)
    weight = checked_weights(weights, **{"x, y": pixels, "sky": vectors})
    middle = np.average(pixels, axis=0, weights=weight) if shape is None else _middle(shape)
    pixels -= middle

    tangent = weight @ vectors / weight.sum()
    _project(vectors, tangent)  # a short mean vector shows that the stars are all round the sky
    tangent = normalized(tangent)
    parity = choose_parity(
        pixels, _project(vectors, tangent), weight, parity, usual=-1, stacklevel=4
    )
    # Move the tangent point to the middle pixel's place, which the fit itself gives.
    for _ in range(50):
        offset = fit_similarity(pixels, _project(vectors, tangent), weight, parity).offset
        tangent = normalized(tangent + offset @ np.array(east_north(tangent)))
        if np.hypot(*offset) < 1e-14:
            break
    matrix = fit_similarity(pixels, _project(vectors, tangent), weight, parity).matrix

    wcs = FittedWCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cunit = ["RA---TAN", "DEC--TAN"], ["deg", "deg"]
    wcs.wcs.crpix, wcs.wcs.crval, wcs.wcs.cd = middle + 1, to_angles(tangent), np.degrees(matrix)
    wcs.wcs.radesys, wcs.wcs.lonpole = "ICRS", 180  # the default differs at the north pole
    wcs.wcs.set()
    wcs.array_shape, wcs._stars = shape, (pixels, vectors)
    return wcs


def _pixels(x: ArrayLike, y: ArrayLike) -> Array:
    columns = [np.atleast_1d(as_pixels(x, "x")), np.atleast_1d(as_pixels(y, "y"))]
    if columns[0].ndim != 1 or columns[0].shape != columns[1].shape:
        shapes = " and ".join(str(column.shape) for column in columns)
        raise ValueError(f"x and y must each have one value for each star; got shapes {shapes}.")
    return np.column_stack(columns)


def _directions(sky: Any) -> Array:
    try:
        icrs = SkyCoord(sky).icrs.spherical
    except (TypeError, ValueError, u.UnitsError):
        raise TypeError(
            f"sky must be a SkyCoord, such as SkyCoord(ra, dec, unit='deg'); got {sky!r:.60}."
        ) from None
    lon, lat = (as_floats(angle.to_value(u.deg), "sky") for angle in (icrs.lon, icrs.lat))
    return to_vectors(lon, lat).reshape(-1, 3)


def _middle(shape: tuple[int, int]) -> Array:
    size = np.asarray(shape)
    if size.shape != (2,) or size.dtype.kind not in "iu" or size.min() < 1:
        raise ValueError(f"shape must be (rows, columns), as data.shape is; got {shape!r}.")
    return (size[::-1] - 1) / 2


def _project(vectors: Array, tangent: Array) -> Array:
    """Gnomonic coordinates, east and north."""
    depth = vectors @ tangent
    if depth.min() < _LEAST_COSINE:
        raise ValueError(
            "The stars are too far apart on the sky for one TAN projection. Check their "
            "identities, and that RA in hours was not read as degrees."
        )
    return vectors @ np.array(east_north(tangent)).T / depth[:, None]
