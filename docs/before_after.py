"""Make the README's picture: a simulated stack, by its headers before and after refinement.

Usage: python docs/before_after.py
"""

from pathlib import Path

import astropy.units as u
from matplotlib.figure import Figure

from astro_ptgrefine import refine_images
from astro_ptgrefine.plot.coadd import draw_wide, make_coadds
from astro_ptgrefine.simulate import simulate_mosaic

if __name__ == "__main__":
    errors = {"pointing_sigma": 3.5 * u.arcsec, "twist_sigma": 0.3 * u.deg}
    night = simulate_mosaic(1, 1, repeats=8, size=160, stars=90, dither=0.01, seed=2, **errors)
    figure = Figure(figsize=(8, 4.4), layout="constrained")
    draw_wide(figure.subplots(1, 2), make_coadds(refine_images(night.render(), night.reference)))
    figure.savefig(
        Path(__file__).with_name("before-after.png"), dpi=90, metadata={"Software": None}
    )
