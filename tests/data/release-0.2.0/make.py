"""Wrote the file beside it, when run in this folder with commit e871442 installed."""

from astro_ptgrefine import refine_pointing
from astro_ptgrefine.simulate import simulate_mosaic


def main():
    mosaic = simulate_mosaic(2, 1, size=64, stars=15)
    refine_pointing(mosaic.catalogs, mosaic.wcs, mosaic.reference).write("solution.fits")


if __name__ == "__main__":
    main()
