"""Files whose stars are given as tables, so that no test waits for an extraction."""

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import Table

from astro_ptgrefine import refine_images
from astro_ptgrefine.simulate import simulate_mosaic
from tests.wcs.kinds import grid, read, sky, worst_mas

SIZE = 128


def small_mosaic(nx=2, ny=1, **options):
    return simulate_mosaic(nx, ny, size=SIZE, pointing_sigma=2 * u.arcsec, **options)


def blank(wcs, shape=None, **cards):
    hdu = fits.PrimaryHDU(np.ones(shape or wcs.array_shape, "f4"), wcs.to_header(relax=True))
    hdu.header.update(cards)
    return hdu


def save_exposures(mosaic, folder, kind="flc", **cards):
    """One file for each frame, ten minutes apart."""
    folder.mkdir(exist_ok=True)
    paths = [folder / f"x{i}_{kind}.fits" for i in range(len(mosaic.wcs))]
    for i, (path, wcs) in enumerate(zip(paths, mosaic.wcs, strict=True)):
        blank(wcs, **{"MJD-OBS": 60000.3 + i / 144} | cards).writeto(path)
    return paths


def refined(mosaic, images, **options):
    return refine_images(images, mosaic.reference, catalogs=mosaic.catalogs, **options)


def header_wcs(path, extension=0):
    return read(fits.getheader(path, extension))


def apart(found, wanted):
    """In mas, at worst over the frame."""
    return worst_mas(sky(found, *grid(wanted)), sky(wanted, *grid(wanted)))


def region_of(wcs):
    corners = wcs.pixel_to_world(*grid(wcs, 2)).icrs[[0, 1, 3, 2]]
    return "POLYGON ICRS " + " ".join(f"{c.ra.deg:.9f} {c.dec.deg:.9f}" for c in corners)


def regions_apart(found, wanted):
    """In mas, or a little more."""
    found, wanted = (np.array(text.split()[2:], float) for text in (found, wanted))
    return np.abs(found - wanted).max() * 3.6e6


def displaced_stars(wcs, north=200 * u.mas, count=60):
    """A source table, and a reference that lies this far from where ``wcs`` puts it."""
    x, y = grid(wcs, 2)
    pixels = np.random.default_rng(0).uniform((x[0], y[0]), (x[-1], y[-1]), (count, 2))
    stars = wcs.pixel_to_world(*pixels.T).icrs.directional_offset_by(0 * u.deg, north)
    return Table(pixels, names=["x", "y"]), stars


def halved(wcs):
    """Binned 2 by 2, in its matrix. Astropy 7 would change CDELT instead, even beside CD."""
    wcs, form = wcs.deepcopy(), "cd" if wcs.wcs.has_cd() else "pc"
    assert wcs.sip is None
    setattr(wcs.wcs, form, 2 * getattr(wcs.wcs, form))
    wcs.wcs.crpix = wcs.wcs.crpix / 2 + 0.25
    wcs.pixel_shape = wcs.pixel_shape and [length // 2 for length in wcs.pixel_shape]
    return wcs
