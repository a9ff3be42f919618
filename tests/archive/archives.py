"""A small archive of disjoint mosaics, in memory and as files."""

from types import SimpleNamespace

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import vstack

from astro_ptgrefine.simulate import simulate_mosaic


def simulate_archive(sizes=(3, 1, 4, 2), **options):
    mosaics = [
        simulate_mosaic(n, 1, centre=SkyCoord(20 * k, 20, unit="deg"), seed=k, **options)
        for k, n in enumerate(sizes)
    ]
    lists = {
        name: [item for mosaic in mosaics for item in getattr(mosaic, name)]
        for name in ("catalogs", "wcs", "true_wcs")
    }
    star_ids = [
        np.where(ids < 0, -1, ids + 10**6 * k) for k, m in enumerate(mosaics) for ids in m.star_ids
    ]
    reference = vstack([mosaic.reference for mosaic in mosaics])
    return SimpleNamespace(mosaics=mosaics, star_ids=star_ids, reference=reference, **lists)


def header_of(wcs, **cards):
    header = wcs.to_header()
    header.update(IMAGEW=wcs.pixel_shape[0], IMAGEH=wcs.pixel_shape[1], **cards)
    return header


def write_lists(folder, tables, headers):
    """Source lists that carry their own WCS."""
    paths = [str(folder / f"list{k:02}.fits") for k in range(len(tables))]
    for path, table, header in zip(paths, tables, headers, strict=True):
        fits.HDUList([fits.PrimaryHDU(header=header), fits.table_to_hdu(table)]).writeto(path)
    return paths


def write_images(folder, archive):
    hdus = [hdu for mosaic in archive.mosaics for hdu in mosaic.render()]
    paths = [str(folder / f"image{k:02}.fits") for k in range(len(hdus))]
    for path, hdu in zip(paths, hdus, strict=True):
        hdu.writeto(path)
    return paths
