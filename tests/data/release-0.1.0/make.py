"""Wrote the files beside it, when run in this folder with commit 4303b7f installed."""

import astropy.units as u
import numpy as np
from astropy.io import fits

from astro_ptgrefine import refine_images, write_images
from astro_ptgrefine.simulate import simulate_mosaic


def main():
    mosaic = simulate_mosaic(2, 1, size=64, pointing_sigma=2 * u.arcsec)
    names = ["a_flt.fits.gz", "b_flt.fits.gz"]
    for name, wcs in zip(names, mosaic.wcs, strict=True):
        header = wcs.to_header()
        header["WCSNAME"] = "IDC_example"
        hdus = [fits.ImageHDU(np.ones((64, 64), "f4"), header, kind) for kind in ("SCI", "ERR")]
        corners = " ".join(f"{angle:.9f}" for angle in wcs.calc_footprint().ravel())
        hdus[0].header["S_REGION"] = f"POLYGON ICRS {corners}"
        fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(name)
    result = refine_images(names, mosaic.reference, catalogs=mosaic.catalogs)
    write_images(result, "refined")
    result.frames.write("refined/frames.ecsv")
    result.matches[:20].write("refined/matches.ecsv")


if __name__ == "__main__":
    main()
