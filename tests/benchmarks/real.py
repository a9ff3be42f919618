"""How well real frames agree with each other and with Gaia, by the independent centroids of SEP.

FOLDER has the public files that docs/performance.rst lists, in irac/ and wircam/.
"""

import argparse
import re
import warnings
from itertools import combinations
from pathlib import Path

import astropy.units as u
import numpy as np
import peers
import sep
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import QTable, Table
from astropy.time import Time
from astropy.wcs import WCS

from astro_ptgrefine import refine_images
from astro_ptgrefine.spitzer import refined_wcs

SAME_STAR, FEWEST_STARS = 2 * u.arcsec, 10


def sources_of(image, window):
    image = np.where(np.isfinite(image), image, np.nanmedian(image)).astype(float)
    sky = sep.Background(image)
    found = sep.extract(image - sky, 5, err=sky.globalrms)
    return Table(sep.winpos(image - sky, found["x"], found["y"], window)[:2], names=["x", "y"])


def stars_when(gaia, header):
    stars = SkyCoord(gaia["ra"], gaia["dec"])
    if "pmra" not in gaia.colnames:
        return stars
    years = (Time(header["MJD-OBS"], format="mjd").jyear - gaia["ref_epoch"]) * u.yr
    return stars.spherical_offsets_by(*(np.nan_to_num(gaia[k]) * years for k in ("pmra", "pmdec")))


def disagreement(pairs):
    """In mas: the median distance of matched stars, and the rms of each pair's median offset."""
    steps = []
    for these, those in pairs:
        nearest, apart, _ = these.match_to_catalog_sky(those)
        if (is_same := apart < SAME_STAR).sum() >= FEWEST_STARS:
            east, north = these[is_same].spherical_offsets_to(those[nearest[is_same]])
            steps.append(np.array([east.mas, north.mas]))
    offsets = np.array([np.median(step, axis=1) for step in steps])
    return np.median(np.hypot(*np.hstack(steps))), np.sqrt((offsets**2).sum(axis=1).mean())


def compare(name, paths, gaia, window, **for_tweakwcs):
    images, headers = zip(*(fits.getdata(path, header=True) for path in paths), strict=True)
    tables, given = [sources_of(image, window) for image in images], [WCS(h) for h in headers]
    stars = [stars_when(gaia, header) for header in headers]
    methods = {"as given": given}
    if "RARFND" in headers[0]:
        methods["Spitzer's pipeline"] = [refined_wcs(header) for header in headers]
    if peers.has("tweakwcs"):  # it gets the centroids that it is judged by, which favours it
        methods["tweakwcs"] = [
            peers.tweakwcs([table], [wcs], (own.ra.deg, own.dec.deg), **for_tweakwcs)[0]
            for table, wcs, own in zip(tables, given, stars, strict=True)
        ]
    methods["astro_ptgrefine"] = refine_images(paths, gaia).wcs
    for method, solved in methods.items():
        sky = [
            SkyCoord(wcs.pixel_to_world(t["x"], t["y"]).icrs.frame)
            for t, wcs in zip(tables, solved, strict=True)
        ]
        figures = *disagreement(combinations(sky, 2)), *disagreement(zip(sky, stars, strict=True))
        print("{:8}{:20}{:9.0f}{:9.0f}{:17.0f}{:16.0f}".format(name, method, *figures), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    irac, wircam = (parser.parse_args().folder / name for name in ("irac", "wircam"))
    warnings.simplefilter("ignore")
    print(f"{'':28}{'scatter':>9}{'offset':>9}{'scatter to Gaia':>17}{'offset to Gaia':>16}")

    places = re.findall(
        r"annulus\(([\d.]+)d, *([-+\d.]+)d", (irac / "gaia_wise1828.reg").read_text()
    )
    gaia = QTable(np.array(places, float), names=["ra", "dec"], units=[u.deg] * 2)
    compare("IRAC", sorted(irac.glob("*_clean.fits")), gaia, 0.8, radius=4, tolerance=1)

    rows = np.loadtxt(wircam / "gaia_dr2_calib1.txt")[:, 1:5]
    rows[~rows[:, 2:].any(axis=1), 2:] = np.nan
    gaia = QTable(
        rows, names=["ra", "dec", "pmra", "pmdec"], units=[u.deg] * 2 + [u.mas / u.yr] * 2
    )
    gaia["ref_epoch"] = 2015.5
    loose = {"radius": 20, "tolerance": 4, "geometry": "general"}
    compare("WIRCam", sorted(wircam.glob("*.fits.fz")), gaia, 1.3, **loose)


if __name__ == "__main__":
    main()
