"""Ways to spoil a simulated mosaic, and to judge a result against its truth."""

from dataclasses import replace

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table, vstack

from astro_ptgrefine import refine_pointing


def refine(mosaic, **options):
    return refine_pointing(mosaic.catalogs, mosaic.wcs, mosaic.reference, **options)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def centres(wcs):
    middles = [w.pixel_to_world_values(*(np.array(w.pixel_shape) - 1) / 2) for w in wcs]
    return SkyCoord(*np.array(middles).T, unit="deg")


def z_scores(mosaic, result):
    """True error over reported error, east and north, for the refined frames."""
    east, north = centres(mosaic.true_wcs).spherical_offsets_to(centres(result.wcs))
    done = np.asarray(result.frames["refined"])
    pairs = [(east, result.frames["ra_err"]), (north, result.frames["dec_err"])]
    return np.array([(offset[done] / error[done]).to_value(u.one) for offset, error in pairs])


def assert_right(mosaic, result, mas=150, frames=slice(None)):
    """These frames are refined and near the truth, and no error bar is far too small."""
    assert result.frames["refined"][frames].all()
    relative = mosaic.reference is None
    done = result.frames["refined"]
    wcs = [w if ok else None for w, ok in zip(result.wcs, done, strict=True)]
    assert mosaic.errors(wcs, relative=relative)[frames].max() < mas * u.mas
    if not relative:
        assert np.abs(z_scores(mosaic, result)).max() < 5


def nudged(wcs, dx=0, dy=0, twist=0):
    """Off by some pixels, and by some degrees about the reference pixel."""
    wcs = wcs.deepcopy()
    wcs.wcs.crval = np.ravel(wcs.wcs_pix2world([wcs.wcs.crpix + np.array([dx, dy])], 1))
    cos, sin = np.cos(np.radians(twist)), np.sin(np.radians(twist))
    wcs.wcs.cd = wcs.wcs.cd @ [[cos, -sin], [sin, cos]]
    wcs.wcs.set()
    return wcs


def with_frames(mosaic, name, changes):
    """The mosaic with some items of one of its lists replaced."""
    items = [changes.get(i, item) for i, item in enumerate(getattr(mosaic, name))]
    return replace(mosaic, **{name: items})


def with_tables(mosaic, change):
    return replace(mosaic, catalogs=[change(table.copy()) for table in mosaic.catalogs])


def with_rows(table, x, y, flux, error=0.1):
    n = len(x)
    extra = {"x": x, "y": y, "x_err": np.full(n, error), "y_err": np.full(n, error)}
    return vstack([table, Table({**extra, "flux": np.broadcast_to(flux, n)})])


def scattered(table, rng, size=256):
    """The same sources, at places that have nothing to do with the sky."""
    table["x"], table["y"] = rng.uniform(0, size - 1, (2, len(table)))
    return table


def joined(*mosaics):
    lists = {
        name: [item for mosaic in mosaics for item in getattr(mosaic, name)]
        for name in ("catalogs", "wcs", "true_wcs", "star_ids")
    }
    references = [m.reference for m in mosaics if m.reference is not None]
    return replace(mosaics[0], **lists, reference=vstack(references) if references else None)


def true_matches(mosaic):
    """The table of matches that the true identities give."""
    lists = dict(enumerate(mosaic.star_ids))
    if mosaic.reference is not None:
        lists[-1] = mosaic.reference_ids
    rows = [
        (star, frame, row)
        for frame, stars in lists.items()
        for row, star in enumerate(stars)
        if star >= 0
    ]
    return Table(np.array(rows), names=["star", "frame", "row"])
